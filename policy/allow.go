package policy

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"dotlocal/internal/dns/wire"
)

// Allow is the content of /etc/mdns.allow: the domains whose names the NSS
// modules take, other than the minimal ones.
type Allow struct {
	all     bool
	entries []allowEntry
}

type allowEntry struct {
	domain Name
	origin string
}

// ParseAllow reads the text of the file at path. The error names each entry
// that could not be used; the others are in the result all the same.
func ParseAllow(path, text string) (*Allow, error) {
	allow := &Allow{}
	var errs []error
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		// As in nss-mdns, only a line's first word counts.
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		origin := fmt.Sprintf("%s:%d", path, i+1)
		domain, err := wire.ParseName(strings.TrimPrefix(strings.TrimPrefix(words[0], "*."), "."))
		switch {
		case words[0] == "*":
			allow.all = true
		case err != nil || domain.IsRoot() || strings.ContainsAny(domain.String(), `*",;`):
			errs = append(errs, fmt.Errorf("%s: %q is not a domain such as .local", origin, words[0]))
		default:
			allow.entries = append(allow.entries, allowEntry{domain, origin})
		}
		if len(words) > 1 {
			errs = append(errs, fmt.Errorf("%s: %q is ignored; write one domain on each line", origin, words[1]))
		}
	}
	return allow, errors.Join(errs...)
}

// longest returns the longest entry that name lies below. a may be nil.
func (a *Allow) longest(name Name) (best allowEntry, ok bool) {
	if a == nil {
		return best, false
	}
	for _, e := range a.entries {
		if name.Below(e.domain) && e.domain.Len() > best.domain.Len() {
			best, ok = e, true
		}
	}
	return best, ok
}

// ModuleTakes reports whether an NSS module, minimal or not, answers for name.
// A name that it does not take is left to the next source in nsswitch.conf.
func (c *Config) ModuleTakes(name Name, minimal bool) bool {
	_, listed := c.Allow.longest(name)
	switch {
	case minimal:
		listed = name.Below(wire.Local) && name.Depth() == 2
	case c.Allow == nil:
		listed = name.Below(wire.Local)
	case c.Allow.all:
		listed = true
	}
	if !listed {
		return false
	}
	route := c.Decide(name, wire.TypeA).Route
	return route != Upstream && route != Search
}

// ModuleTakesAddress is ModuleTakes for a reverse lookup.
func (c *Config) ModuleTakesAddress(addr netip.Addr, minimal bool) bool {
	if minimal && !addr.IsLinkLocalUnicast() {
		return false
	}
	d := c.Decide(wire.ReverseName(addr), wire.TypePTR)
	if d.Route == Upstream {
		return d.Fallback.Route != "" && !d.Fallback.OnlyIfUnreachable
	}
	return d.Route != Here || addr.IsLinkLocalUnicast()
}
