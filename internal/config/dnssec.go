package config

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"dotlocal/internal/dns/wire"
)

const (
	maxAnchorFiles = 64
	// MaxInsecure bounds dnssec.insecure.
	MaxInsecure = 1024
)

// DNSSEC configures the validator.
type DNSSEC struct {
	Validate bool `toml:"validate"`
	// TrustAnchors names files of DS or DNSKEY records. With none, the root's are used.
	TrustAnchors []string `toml:"trust_anchors"`
	// Insecure lists negative trust anchors (RFC 7646).
	Insecure []wire.Name `toml:"insecure"`
}

func (c *Config) checkDNSSEC() error {
	const anchors, insecure = "dnssec.trust_anchors", "dnssec.insecure"
	if len(c.DNSSEC.TrustAnchors) > maxAnchorFiles {
		return c.Errorf(anchors, "has more than %d files", maxAnchorFiles)
	}
	if len(c.DNSSEC.Insecure) > MaxInsecure {
		return c.Errorf(insecure, "has more than %d domains", MaxInsecure)
	}
	var errs []error
	if i := slices.IndexFunc(c.DNSSEC.TrustAnchors, func(path string) bool { return !filepath.IsAbs(path) }); i >= 0 {
		errs = append(errs, c.Errorf(element(anchors, i), "%.80q is not the full path of a file of DS or DNSKEY records", c.DNSSEC.TrustAnchors[i]))
	}
	if i := slices.IndexFunc(c.DNSSEC.Insecure, isPatternOrList); i >= 0 {
		errs = append(errs, c.Errorf(element(insecure, i), `write one domain plainly, such as "corp.example"; it covers all names below it`))
	}
	return errors.Join(errs...)
}

func isPatternOrList(domain wire.Name) bool {
	return !domain.IsRoot() && (domain.First()[0] == '*' || domain.First()[0] == '~' || strings.ContainsAny(domain.String(), ",;"))
}
