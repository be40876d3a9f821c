// Package link has what the protocols on a link share. Each of them is a state
// machine with no I/O and no clock. A Loop runs it, Sockets carry its datagrams,
// and both stand on a System: the Kernel, or in tests the network of linktest.
package link

import (
	"dotlocal/internal/base/inet"
	"dotlocal/internal/host/netlink"
)

// FromInterfaces returns a link for each interface, with the families in which it
// has an address. routes may be nil.
func FromInterfaces(interfaces []netlink.Interface, routes inet.Routes) []inet.Link {
	var links []inet.Link
	for _, i := range interfaces {
		l := inet.Link{Index: i.Index, Name: i.Name, MTU: i.MTU, Addrs: i.Addrs, Deprecated: i.Deprecated, Routes: routes, Epoch: i.Epoch}
		for _, p := range i.Addrs {
			l.Families |= inet.FamilyOf(p.Addr())
		}
		links = append(links, l)
	}
	return links
}
