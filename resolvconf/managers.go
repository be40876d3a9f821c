package resolvconf

import (
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/host/resolvfile"
)

const (
	networkManagerUpstreams  = "/run/NetworkManager/no-stub-resolv.conf"
	networkManagerResolvConf = "/run/NetworkManager/resolv.conf"
	networkdState            = "/run/systemd/netif/state"
)

// loadNetworkManager reads its one list of all connections' servers. It must
// come after the fragments, of which our dispatcher script names its own
// "[DEVICE.]nm-UUID".
func (l *loader) loadNetworkManager() {
	// The second file may name only a local cache, but old versions have no other.
	const why = "NetworkManager lists them"
	if !l.loadFile(networkManagerUpstreams, rankLink, why) && !l.loadFile(networkManagerResolvConf, rankLink, why) {
		return
	}
	// The list starts with the servers of a connection that asked, with "~",
	// for some domains only.
	merged := l.sources[len(l.sources)-1]
	others := slices.DeleteFunc(slices.Clone(merged.Servers), func(server netip.AddrPort) bool {
		return slices.ContainsFunc(l.sources, func(s *source) bool {
			return s.isFromDispatcher() && len(s.RouteOnly) > 0 && slices.Contains(s.Servers, server)
		})
	})
	if len(others) > 0 {
		merged.Servers = others
	}
}

func (s *source) isFromDispatcher() bool { return s.handed && strings.Contains("."+s.link, ".nm-") }

func (l *loader) loadNetworkd() {
	found := false
	load := func(path, index string) {
		text, _ := l.read(path)
		link := resolvfile.ParseLink(text)
		link.OnLink(index)
		// Even while the link is down, since other files may list its servers.
		for i, tls := range link.TLS {
			l.encrypt(link.Servers[i], tls)
		}
		if link.Down || len(link.Servers)+len(link.Search)+len(link.Problems) == 0 {
			return
		}
		found = true
		s := &source{File: &link.File, path: path, rank: rankLink, why: "systemd-networkd lists them"}
		s.Private = link.Private
		s.index, _ = strconv.Atoi(index)
		l.add(s)
	}
	for _, entry := range l.list(resolvfile.NetworkdLinks) {
		load(filepath.Join(resolvfile.NetworkdLinks, entry.Name()), entry.Name())
	}
	if !found {
		load(networkdState, "") // all links merged, so no split DNS
	}
}

func (l *loader) encrypt(server netip.AddrPort, tls resolvfile.TLSServer) {
	if l.tls == nil {
		l.tls = map[netip.AddrPort]TLSServer{}
	}
	if _, known := l.tls[server]; !known {
		l.tls[server] = TLSServer{Addr: netip.AddrPortFrom(server.Addr(), tls.Port), Name: tls.Name}
	}
}
