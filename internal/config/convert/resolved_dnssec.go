package convert

import (
	"slices"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
)

// anchorParents have dnssec-trust-anchors.d, in order of precedence.
var anchorParents = []string{"/etc", "/run", "/usr/local/lib", "/usr/lib"}

const anchorDir = "dnssec-trust-anchors.d"

// privateDomains are what systemd-resolved exempts while no file names any domain,
// less those that dotlocal never validates.
var privateDomains = []string{"corp", "home", "internal", "intranet", "lan", "private", "test"}

func (r resolved) dnssec(m Machine) error {
	mode := r.modes["DNSSEC"]
	switch mode.is {
	case "allow-downgrade":
		// Turning it on would leave the machine without names where resolved had them.
		r.drop(mode.Setting, "dotlocal downgrades only a link that is set to, so validation stays off; dnssec.validate = true turns it on, and refuses the answers of a server that strips signatures")
		return nil
	case "yes":
		r.require("dnssec.validate", mode.Setting)
	default:
		return nil
	}
	if err := r.positiveAnchors(m, mode.Setting); err != nil {
		return err
	}
	return r.negativeAnchors(m, mode.Setting)
}

// positiveAnchors lists the files where they are. They add to the root's keys in
// systemd-resolved and replace them here, so a file of those is listed too.
func (r resolved) positiveAnchors(m Machine, from Setting) error {
	paths, err := m.layeredFiles(anchorParents, anchorDir, ".positive")
	if err != nil {
		return err
	}
	var files []string
	hasRoot := false
	for _, path := range paths {
		text, err := m.readText(path)
		if err != nil && !isAbsent(err) {
			return err
		}
		switch set, err := anchors.Parse(path, text); {
		case strings.TrimSpace(text) == "": // masked
		case err != nil:
			r.drop(Setting{File: path}, "these trust anchors are not used: %v", err)
		case strings.HasPrefix(path, "/run/"):
			r.drop(Setting{File: path}, "these trust anchors are not used, since the file is gone after a reboot; move it to /etc")
		default:
			files, hasRoot = append(files, path), hasRoot || len(set.Of(wire.Name{})) > 0
		}
	}
	if len(files) > 0 && !hasRoot {
		root := anchors.RootFile(m.readText)
		if root == "" {
			for _, path := range files {
				r.drop(Setting{File: path}, "these trust anchors are not used until dnssec.trust_anchors lists them, with a file of the root's current keys")
			}
			return nil
		}
		files = append(files, root)
	}
	if len(files) > 0 {
		r.set("dnssec.trust_anchors", files, from)
	}
	return nil
}

// negativeAnchors reads one domain from each line, as systemd-resolved does.
func (r resolved) negativeAnchors(m Machine, from Setting) error {
	paths, err := m.layeredFiles(anchorParents, anchorDir, ".negative")
	if err != nil {
		return err
	}
	var domains []string
	for _, path := range paths {
		text, err := m.readText(path)
		if err != nil && !isAbsent(err) {
			return err
		}
		for i, line := range strings.Split(text, "\n") {
			s := Setting{File: path, Line: i + 1, Value: strings.TrimSpace(line)}
			if s.Value == "" || s.Value[0] == '#' || s.Value[0] == ';' {
				continue
			}
			domain, ok := negativeAnchor(s.Value)
			switch {
			case !ok:
				r.drop(s, "it is not one domain name")
			case len(domains) == config.MaxInsecure:
				r.drop(s, "only the %d domains before this one are exempt", config.MaxInsecure)
				r.set("dnssec.insecure", domains, from)
				return nil
			case !slices.Contains(domains, domain):
				domains = append(domains, domain)
			}
		}
	}
	if len(domains) == 0 {
		domains = privateDomains
	}
	r.set("dnssec.insecure", domains, from)
	return nil
}

func negativeAnchor(line string) (domain string, ok bool) {
	items, closed := words(line, `"'`)
	if !closed || len(items) != 1 || strings.ContainsAny(items[0], "*~,;") {
		return "", false
	}
	name, err := wire.ParseName(items[0])
	if name.IsRoot() {
		return ".", err == nil
	}
	return name.Fold().Short(), true
}
