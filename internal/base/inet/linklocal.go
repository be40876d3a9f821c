package inet

import (
	"net/netip"
	"slices"
)

// IsLinkLocal4 reports whether addr is in 169.254/16.
func IsLinkLocal4(addr netip.Addr) bool { return addr.Is4() && addr.IsLinkLocalUnicast() }

// LinkLocalOnly reports whether all that the link has of IPv4 is a self-assigned
// address. Whoever it can talk to is then a neighbour (RFC 3927 section 2.6.2).
func (l *Link) LinkLocalOnly() bool {
	const bits = 16 // smaller subnets are configured by hand, and lead to routers
	selfAssigned := func(p netip.Prefix) bool { return IsLinkLocal4(p.Addr()) && p.Bits() == bits }
	return slices.ContainsFunc(l.Addrs, selfAssigned) &&
		!slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() && !selfAssigned(p) })
}

// Successor returns the routable address that has replaced a deprecated one in
// 169.254/16, if there is such a pair (RFC 3927 section 1.9).
func (l *Link) Successor() netip.Addr {
	at := slices.IndexFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() && p.Addr().IsGlobalUnicast() })
	if at < 0 || !slices.ContainsFunc(l.Deprecated, IsLinkLocal4) {
		return netip.Addr{}
	}
	return l.Addrs[at].Addr()
}
