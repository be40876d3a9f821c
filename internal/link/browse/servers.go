package browse

import (
	"net/netip"
	"slices"

	"dotlocal/internal/dns/wire"
)

// maxServers are taken from the link.
const maxServers = 4

// serversName is where a link offers recursive DNS
// (draft-cheshire-dnsext-multicastdns-02, section 12).
var serversName = wire.MustName("_domain._udp.local")

// Servers returns the DNS servers that the link offers, the preferred first. It
// is for the function given to Read.
func (v *View) Servers(linkName func(index int) string) []netip.AddrPort {
	offers, _ := v.Records(serversName, wire.TypeSRV)
	// Among equals the oldest stays first, so a latecomer cannot take its place.
	slices.Reverse(offers)
	slices.SortStableFunc(offers, byPriority)
	var servers []netip.AddrPort
	for _, offer := range offers[:min(len(offers), maxServers)] {
		srv, ok := offer.SRV()
		if !ok || srv.Port == 0 || !srv.Target.Below(wire.Local) {
			continue
		}
		for _, addr := range v.addresses(srv.Target, offer.Link, linkName(offer.Link)) {
			// A neighbour must not aim our queries at this machine's loopback ports.
			server := netip.AddrPortFrom(addr, srv.Port)
			if (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast()) && !addr.Is4In6() && !slices.Contains(servers, server) {
				servers = append(servers, server)
			}
		}
	}
	return servers[:min(len(servers), maxServers)]
}
