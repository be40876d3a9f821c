package resolvconf

import (
	"net/netip"
	"slices"

	"dotlocal/internal/host/resolvfile"
)

// A Link has servers and domains that the caller routes by itself.
type Link struct {
	Servers []netip.Addr
	// Search and RouteOnly are in lower case, with no final dot.
	Search, RouteOnly []string
	// Default says that its servers now take the names under no domain, and
	// Tunnel that it may run over another link.
	Default, Tunnel bool
}

func (l *loader) hasDefaultLink() bool {
	return slices.ContainsFunc(l.Links, func(k Link) bool { return k.Default })
}

func (l *loader) linkSearch() (names []string) {
	for _, link := range l.Links {
		names = append(names, link.Search...)
	}
	return names[:min(len(names), resolvfile.MaxDomains)]
}

// yieldToLinks keeps the links' servers and domains from counting once more through
// a file that merely copies them, where they would be for every name.
func (l *loader) yieldToLinks() {
	if len(l.Links) == 0 {
		return
	}
	servers, domains := map[netip.Addr]bool{}, map[string]bool{}
	for _, link := range l.Links {
		for _, addr := range link.Servers {
			servers[addr] = true
		}
		for _, name := range slices.Concat(link.Search, link.RouteOnly) {
			domains[name] = true
		}
	}
	// NetworkManager names the stub when it sends everything over the bus. Its
	// list still serves until that has come.
	text, _ := l.read(networkManagerResolvConf)
	pushes, hasDefault := l.namesUsFirst(text), l.hasDefaultLink()
	for _, s := range l.sources {
		fromManager := s.path == networkManagerUpstreams || s.path == networkManagerResolvConf || s.link == "NetworkManager" || s.isFromDispatcher()
		if fromManager && pushes && hasDefault {
			s.File = &resolvfile.File{Options: s.Options, Sortlist: s.Sortlist, Generated: true}
			continue
		}
		// A file that names only the stub has its search list from the links.
		if !fromManager && s.rank != rankOriginal && (len(s.Servers) > 0 || !s.listsUs) {
			continue
		}
		others := slices.DeleteFunc(slices.Clone(s.Servers), func(server netip.AddrPort) bool { return servers[server.Addr().WithZone("")] })
		// A VPN may name the very server that is this file's only one.
		if len(others) > 0 || pushes || hasDefault || s.Generated && !fromManager {
			s.listsUs = s.listsUs || len(s.Servers) > 0 // so it implies no server on this machine
			s.Servers = others
		}
		s.Search = slices.DeleteFunc(s.Search, func(name string) bool { return domains[name] })
	}
}
