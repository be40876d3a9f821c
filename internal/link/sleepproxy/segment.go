package sleepproxy

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"dotlocal/internal/base/inet"
)

// segment is the Ethernet link, as this machine is attached to it.
type segment struct {
	inet.Link
	MAC inet.MAC
	Up  bool
	// Reserved are this machine's addresses, on any interface, and the link's routers'.
	Reserved []netip.Addr
}

func (l *segment) isReserved(ip netip.Addr) bool { return slices.Contains(l.Reserved, ip) }

// canHold reports whether a neighbour could have ip, and the proxy could speak for it.
func (l *segment) canHold(ip netip.Addr) bool {
	if ip.Is4In6() || !ip.IsGlobalUnicast() && !ip.IsLinkLocalUnicast() || !l.sourceFor(ip).IsValid() {
		return false
	}
	return l.OnLink(ip) && !slices.ContainsFunc(l.Addrs, func(subnet netip.Prefix) bool { return namesSubnet(subnet, ip) })
}

// namesSubnet reports whether ip is a subnet's first address, which in IPv6 is its
// routers', or its broadcast address. A subnet of two has neither (RFC 3021, RFC 6164).
func namesSubnet(subnet netip.Prefix, ip netip.Addr) bool {
	hostBits := ip.BitLen() - subnet.Bits()
	if !subnet.Contains(ip) || hostBits < 2 {
		return false
	}
	ones := uint32(1)<<hostBits - 1
	return ip == subnet.Masked().Addr() || ip.Is4() && binary.BigEndian.Uint32(ip.AsSlice())&ones == ones
}

// sourceFor returns this machine's address from which to ask for ip. ARP can do
// without one, but neighbour discovery cannot: then the result is not valid.
func (l *segment) sourceFor(ip netip.Addr) (source netip.Addr) {
	if ip.Is4() {
		source = netip.IPv4Unspecified()
	}
	for _, p := range l.Addrs {
		if p.Addr().Is4() != ip.Is4() {
			continue
		}
		source = p.Addr()
		if ip.Is4() && p.Contains(ip) || ip.Is6() && source.IsLinkLocalUnicast() {
			break
		}
	}
	return source
}
