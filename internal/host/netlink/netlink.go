// Package netlink reads this machine's interfaces from netlink, and follows them.
package netlink

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
)

// Interface is a network interface.
type Interface struct {
	Index int
	Name  string
	MTU   int
	// Up means that it is enabled and has a carrier.
	Up, Loopback, Multicast, PointToPoint bool
	// Dormant means that it has yet to be let onto the network, as by WPA.
	Dormant bool
	// Port marks a member of a bridge or a bond, which speaks through its master.
	Port bool
	// MAC is zero unless the interface is like Ethernet, and uses ARP.
	MAC inet.MAC
	// Addrs leaves out addresses that are tentative or found to be duplicates.
	Addrs []netip.Prefix
	// Deprecated are those of Addrs whose preferred lifetime is over.
	Deprecated []netip.Addr
	// Epoch changes when the interface may have been moved to another network:
	// it went down or lost an IPv4 address, however briefly.
	Epoch uint64
	// Flaps is like Epoch, but changes only when it went down.
	Flaps uint64
}

// List returns the interfaces, by index.
func List() ([]Interface, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	links, err := dump(conn, unix.RTM_GETLINK, unix.SizeofIfInfomsg)
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	addresses, err := dump(conn, unix.RTM_GETADDR, unix.SizeofIfAddrmsg)
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	return assemble(links, addresses), nil
}

func dump(conn *netlink.Conn, request netlink.HeaderType, headerSize int) ([]netlink.Message, error) {
	return conn.Execute(netlink.Message{
		Header: netlink.Header{Type: request, Flags: netlink.Request | netlink.Dump},
		Data:   make([]byte, headerSize),
	})
}

// assemble skips a message that it cannot read, so that it costs only itself.
func assemble(links, addresses []netlink.Message) []Interface {
	byIndex := map[int][]address{}
	for _, m := range addresses {
		if a, ok := parseAddress(m.Data); ok && a.usable() {
			byIndex[a.index] = append(byIndex[a.index], a)
		}
	}
	var list []Interface
	for _, m := range links {
		i, ok := parseLink(m.Data)
		if !ok {
			continue
		}
		for _, a := range byIndex[i.Index] {
			i.Addrs = append(i.Addrs, a.prefix)
			if a.flags&unix.IFA_F_DEPRECATED != 0 {
				i.Deprecated = append(i.Deprecated, a.prefix.Addr())
			}
		}
		list = append(list, i)
	}
	slices.SortFunc(list, func(a, b Interface) int { return cmp.Compare(a.Index, b.Index) })
	return list
}

func addrOf(ip []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// Filter chooses the interfaces on which to multicast, by globs of their names.
type Filter struct {
	// Include, if not empty, names the only ones to use, whatever their kind.
	Include, Exclude []string
}

// Refusal returns why i is not to be used, or "".
func (f Filter) Refusal(i Interface) string {
	matches := func(glob string) bool {
		ok, _ := path.Match(glob, i.Name)
		return ok
	}
	listed := slices.ContainsFunc(f.Include, matches)
	switch {
	case i.Loopback:
		return "loopback"
	case slices.ContainsFunc(f.Exclude, matches):
		return "in mdns.exclude_interfaces"
	case !listed && len(f.Include) > 0:
		return "not in mdns.interfaces"
	case !listed && i.PointToPoint:
		return "point-to-point"
	case !listed && !i.Multicast:
		return "no multicast"
	case i.Port:
		return "port of a bridge or bond"
	case !i.Up:
		return "down"
	case len(i.Addrs) == 0:
		return "no address"
	}
	return ""
}
