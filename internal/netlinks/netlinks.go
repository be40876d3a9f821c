// Package netlinks reads this machine's interfaces from netlink, and follows them.
package netlinks

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"path"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

// Interface is a network interface.
type Interface struct {
	Index int
	Name  string
	MTU   int
	// Up means that it is enabled and has a carrier.
	Up, Loopback, Multicast, PointToPoint bool
	// Port marks a member of a bridge or a bond, which speaks through its master.
	Port bool
	// Addrs leaves out addresses that are tentative or found to be duplicates.
	Addrs []netip.Prefix
	// Epoch changes when the interface may have been moved to another network:
	// it went down or lost an IPv4 address, however briefly.
	Epoch uint64
}

// List returns the interfaces, by index.
func List() ([]Interface, error) {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	links, err := conn.Link.List()
	if err != nil {
		return nil, fmt.Errorf("list interfaces: %w", err)
	}
	messages, err := conn.Address.List()
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	addrs := map[uint32][]netip.Prefix{}
	for _, m := range messages {
		if p, ok := usablePrefix(m); ok {
			addrs[m.Index] = append(addrs[m.Index], p)
		}
	}
	var list []Interface
	for _, m := range links {
		a := m.Attributes
		if a == nil {
			continue
		}
		i := Interface{
			Index: int(m.Index), Name: a.Name, MTU: int(a.MTU), Addrs: addrs[m.Index],
			Up:           isUp(m.Flags),
			Loopback:     m.Flags&unix.IFF_LOOPBACK != 0,
			Multicast:    m.Flags&unix.IFF_MULTICAST != 0,
			PointToPoint: m.Flags&unix.IFF_POINTOPOINT != 0,
			Port:         a.Info != nil && a.Info.SlaveKind != "" && a.Info.SlaveKind != "vrf",
		}
		if a.CarrierChanges != nil {
			i.Epoch = uint64(*a.CarrierChanges)
		}
		list = append(list, i)
	}
	slices.SortFunc(list, func(a, b Interface) int { return cmp.Compare(a.Index, b.Index) })
	return list, nil
}

// isUp reads the carrier itself, as IFF_RUNNING can lag it by a second.
func isUp(flags uint32) bool {
	return flags&(unix.IFF_UP|unix.IFF_LOWER_UP) == unix.IFF_UP|unix.IFF_LOWER_UP
}

func usablePrefix(m rtnetlink.AddressMessage) (netip.Prefix, bool) {
	if m.Attributes == nil {
		return netip.Prefix{}, false
	}
	// On a point-to-point link Address is the peer's.
	ip := m.Attributes.Local
	if ip == nil {
		ip = m.Attributes.Address
	}
	tentative := m.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_OPTIMISTIC) == unix.IFA_F_TENTATIVE
	p := netip.PrefixFrom(addrOf(ip), int(m.PrefixLength))
	return p, p.IsValid() && !tentative && m.Flags&unix.IFA_F_DADFAILED == 0
}

func addrOf(ip net.IP) netip.Addr {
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
