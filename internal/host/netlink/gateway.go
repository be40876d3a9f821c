package netlink

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"dotlocal/internal/dns/lookup"
)

// Gateways returns the default router of each family that has one. It asks the
// kernel for the way to a reserved address, which only a default route covers,
// because a dump of the table can run to a million routes. Nothing is sent.
func Gateways() []lookup.HostAddr {
	var gateways []lookup.HostAddr
	for _, reserved := range []string{"240.0.0.1", "4000::1"} {
		r, ok := destination{addr: netip.MustParseAddr(reserved)}.route(0)
		if gateway := addrOf(r.attributes[unix.RTA_GATEWAY]); ok && gateway.IsValid() {
			gateways = append(gateways, lookup.HostAddr{Addr: gateway, Link: r.index()})
		}
	}
	return gateways
}
