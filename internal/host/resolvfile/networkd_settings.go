package resolvfile

import (
	"fmt"
	"iter"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/wire"
)

// NetworkdLink is all that systemd-resolved takes from a link's file in NetworkdLinks.
type NetworkdLink struct {
	// Settings have networkd's defaults, LLMNR=yes and MDNS=no, where none was chosen.
	linkdns.Settings
	// Managed is false for a link that networkd leaves to others.
	Managed, Down bool
	// Network is the path of its .network file.
	Network  string
	Problems []Problem
}

// ParseNetworkdLink skips and reports what cannot be honoured.
func ParseNetworkdLink(text string) *NetworkdLink {
	l, number := &NetworkdLink{}, 0
	for line := range strings.Lines(text) {
		number++
		line, _ = textfile.CutNUL(line)
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		value = strings.Trim(value, `"`)
		if key == "NETWORK_FILE" {
			l.Network = value
		}
		for word := range strings.FieldsSeq(value) {
			if err := l.take(key, word); err != nil && len(l.Problems) < MaxProblems {
				l.Problems = append(l.Problems, Problem{number, err.Error()})
			}
		}
	}
	l.Settings = linkdns.Change{To: l.Settings}.Apply(linkdns.Settings{})
	return l
}

func (l *NetworkdLink) take(key, word string) error {
	next, mode := l.Settings, linkdns.ParseMode(word)
	switch key {
	case "ADMIN_STATE":
		l.Managed = word != "pending" && word != "initialized" && word != "unmanaged"
		return nil
	case "OPER_STATE":
		l.Down = isDown(word)
		return nil
	case "DNS":
		server, tls, err := parseLinkServer(word)
		if err != nil {
			return err
		}
		next.Servers = append(next.Servers, linkdns.Server{Addr: server.Addr(), Port: server.Port(), TLSName: tls.Name})
	case "DOMAINS", "ROUTE_DOMAINS", "DNSSEC_NTA":
		name, err := wire.ParseName(word)
		if err != nil {
			return fmt.Errorf("%.64q is not a domain name", word)
		}
		if key == "DNSSEC_NTA" {
			next.NegativeAnchors = append(next.NegativeAnchors, name)
		} else {
			next.Domains = append(next.Domains, linkdns.Domain{Name: name, RouteOnly: key == "ROUTE_DOMAINS"})
		}
	case "DNS_DEFAULT_ROUTE":
		next.DefaultRoute = mode
	case "LLMNR":
		next.LLMNR = mode
	case "MDNS":
		next.MDNS = mode
	case "DNS_OVER_TLS":
		l.TLS, next.TLS = linkdns.Yes, mode // a mode that is not known must not mean the clear
	case "DNSSEC":
		next.DNSSEC = mode
	default:
		return nil
	}
	if err := next.Check(); err != nil {
		return err
	}
	l.Settings = next
	return nil
}

// networkDirs hold .network files and their drop-ins.
var networkDirs = []string{"/etc/systemd/network", "/run/systemd/network", "/usr/local/lib/systemd/network", "/usr/lib/systemd/network"}

// NetworkKeys returns the keys that a .network file or its drop-ins give a value.
func NetworkKeys(root, network string) map[string]bool {
	keys := map[string]bool{}
	for key := range NetworkSettings(root, network) {
		keys[key] = true
	}
	return keys
}

// NetworkSettings yields the keys and values of a .network file and its drop-ins, in
// the order in which networkd reads them. A file that cannot be read has none.
func NetworkSettings(root, network string) iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		for _, path := range networkFiles(root, network) {
			text, _ := textfile.Read(path, MaxSize)
			for line := range strings.Lines(text) {
				key, value, _ := strings.Cut(line, "=")
				if value := strings.TrimSpace(value); value != "" && !yield(strings.TrimSpace(key), value) {
					return
				}
			}
		}
	}
}

func networkFiles(root, network string) []string {
	if network == "" {
		return nil
	}
	byName := map[string]string{}
	for _, dir := range slices.Backward(networkDirs) {
		dropIns, _ := filepath.Glob(filepath.Join(root, dir, filepath.Base(network)+".d", "*.conf"))
		for _, path := range dropIns {
			byName[filepath.Base(path)] = path
		}
	}
	paths := []string{filepath.Join(root, network)}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		paths = append(paths, byName[name])
	}
	return paths
}
