package netlink

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// routeLife is how long the kernel's answer is used again.
	routeLife = time.Second
	// maxRouteLookups in a routeLife bounds the work that forged sources can cause.
	maxRouteLookups = 1024
	// minSubnetBits tells a subnet from a default route or a part of one, such as
	// 0.0.0.0/1. With proxy ARP those lead to the whole Internet.
	minSubnetBits = 8
)

// Routes tells which addresses are routed straight to a link. It asks the kernel
// about one address at a time, and neither lists nor follows the table, which can
// hold a million routes that change all day. The zero value is ready, and safe for
// concurrent use.
type Routes struct {
	mu      sync.Mutex
	answers map[destination]bool
	until   time.Time
}

type destination struct {
	index int
	addr  netip.Addr
}

// OnLink reports whether a route without a gateway leads to addr on an interface.
func (r *Routes) OnLink(index int, addr netip.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now := time.Now(); !now.Before(r.until) {
		r.answers, r.until = map[destination]bool{}, now.Add(routeLife)
	}
	d := destination{index, addr.WithZone("")}
	onLink, known := r.answers[d]
	if !known && len(r.answers) < maxRouteLookups {
		onLink = d.hasDirectRoute()
		r.answers[d] = onLink
	}
	return onLink
}

func (d destination) hasDirectRoute() bool {
	// Asked for a path and not for the table's entry, the kernel takes any IPv4
	// address without a route to be on the link.
	r, ok := d.route(unix.RTM_F_FIB_MATCH)
	// Before Linux 4.13 the reply is a path all the same, marked as cloned.
	return ok && r.unicast && r.bits >= minSubnetBits && r.flags&unix.RTM_F_CLONED == 0 &&
		r.index() == d.index && r.attributes[unix.RTA_GATEWAY] == nil && r.attributes[unix.RTA_VIA] == nil
}

// route asks the kernel for the route to d. Index 0 stands for any interface.
func (d destination) route(flags uint32) (route, bool) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return route{}, false
	}
	defer conn.Close()
	request := make([]byte, unix.SizeofRtMsg)
	request[0], request[1] = unix.AF_INET6, byte(d.addr.BitLen())
	if d.addr.Is4() {
		request[0] = unix.AF_INET
	}
	binary.NativeEndian.PutUint32(request[8:], flags)
	encoder := netlink.NewAttributeEncoder()
	encoder.Bytes(unix.RTA_DST, d.addr.AsSlice())
	encoder.Uint32(unix.RTA_OIF, uint32(d.index))
	encoded, _ := encoder.Encode() // only an oversize attribute fails
	// An error means that there is no route.
	replies, _ := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.RTM_GETROUTE, Flags: netlink.Request},
		Data:   slices.Concat(request, encoded),
	})
	if len(replies) != 1 {
		return route{}, false
	}
	return parseRoute(replies[0].Data)
}
