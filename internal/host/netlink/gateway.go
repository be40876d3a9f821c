package netlink

import (
	"net"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dns/lookup"
)

// Gateways returns the default router of each family that has one. It asks the
// kernel for the way to a reserved address, which only a default route covers,
// because a dump of the table can run to a million routes. Nothing is sent.
func Gateways() []lookup.HostAddr {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return nil
	}
	defer conn.Close()
	var gateways []lookup.HostAddr
	for _, request := range []rtnetlink.RouteMessage{
		{Family: unix.AF_INET, DstLength: 32, Attributes: rtnetlink.RouteAttributes{Dst: net.IP{240, 0, 0, 1}}},
		{Family: unix.AF_INET6, DstLength: 128, Attributes: rtnetlink.RouteAttributes{Dst: net.ParseIP("4000::1")}},
	} {
		// An error means that there is no route.
		replies, _ := conn.Execute(&request, unix.RTM_GETROUTE, netlink.Request)
		for _, m := range replies {
			if route, ok := m.(*rtnetlink.RouteMessage); ok && route.Attributes.Gateway != nil {
				gateways = append(gateways, lookup.HostAddr{Addr: addrOf(route.Attributes.Gateway), Link: int(route.Attributes.OutIface)})
			}
		}
	}
	return gateways
}
