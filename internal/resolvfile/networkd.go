package resolvfile

import (
	"fmt"
	"net/netip"
	"strings"
)

// ParseNetworkd reads one of systemd-networkd's KEY=value state files. private
// says that its servers are only for its own domains.
func ParseNetworkd(text string) (f *File, private bool) {
	f = &File{}
	number, defaultRoute, down := 0, "", false
	for line := range strings.Lines(text) {
		number++
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		for word := range strings.FieldsSeq(strings.Trim(value, `"`)) {
			switch key {
			case "DNS":
				server, err := parseNetworkdServer(word)
				if err == nil {
					err = f.addServer(server)
				}
				f.report(number, err)
			case "DOMAINS":
				f.report(number, f.addDomain(word))
			case "ROUTE_DOMAINS":
				f.report(number, f.addDomain("~"+word))
			case "DNS_DEFAULT_ROUTE":
				defaultRoute = word
			case "OPER_STATE":
				down = word == "off" || word == "no-carrier" || word == "dormant"
			}
		}
	}
	if down {
		// Static servers stay listed while the cable is out.
		return &File{}, false
	}
	return f, defaultRoute == "no" || defaultRoute == "" && len(f.RouteOnly) > 0
}

// parseNetworkdServer reads ADDRESS[:PORT][%LINK][#TLSNAME].
func parseNetworkdServer(word string) (netip.AddrPort, error) {
	rest, _, _ := strings.Cut(word, "#")
	rest, zone, _ := strings.Cut(rest, "%")
	server, err := netip.ParseAddrPort(rest)
	if err != nil {
		addr, err := netip.ParseAddr(rest)
		if err != nil {
			return server, fmt.Errorf("%.64q is not a server address", word)
		}
		server = netip.AddrPortFrom(addr, Port)
	}
	return netip.AddrPortFrom(withZone(server.Addr(), zone), server.Port()), nil
}
