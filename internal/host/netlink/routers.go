package netlink

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// RoutersVia returns the gateways of the routes out of one interface, in any table.
func RoutersVia(index int) ([]netip.Addr, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	_ = conn.SetOption(netlink.GetStrictCheck, true) // as in RoutesVia
	messages, err := conn.Execute(request(unix.RTM_GETROUTE, netlink.Dump, make([]byte, unix.SizeofRtMsg), func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.RTA_OIF, uint32(index))
	}))
	if err != nil {
		return nil, fmt.Errorf("list routes: %w", err)
	}
	var routers []netip.Addr
	for _, m := range messages {
		r, _ := parseRoute(m.Data)
		if r.index() == index {
			routers = append(routers, r.attributes.gateway())
		}
		// Each path is a struct rtnexthop, with attributes of its own.
		for paths := r.attributes[unix.RTA_MULTIPATH]; len(paths) >= unix.SizeofRtNexthop; {
			size := min(len(paths), max(unix.SizeofRtNexthop, int(binary.NativeEndian.Uint16(paths))))
			if int(binary.NativeEndian.Uint32(paths[4:])) == index {
				routers = append(routers, parseAttributes(paths[unix.SizeofRtNexthop:size]).gateway())
			}
			paths = paths[size:]
		}
	}
	slices.SortFunc(routers, netip.Addr.Compare)
	return slices.DeleteFunc(slices.Compact(routers), func(a netip.Addr) bool { return !a.IsValid() }), nil
}

// gateway is not valid for a route that has none.
func (a attributes) gateway() netip.Addr {
	const familyLen = 2 // before the address of another family than the route's
	if via := a[unix.RTA_VIA]; len(via) > familyLen {
		return addrOf(via[familyLen:])
	}
	return addrOf(a[unix.RTA_GATEWAY])
}
