// Package inet has the plain values that link-local protocols share: IP versions,
// links and datagrams.
package inet

import (
	"net/netip"
	"slices"
)

// Families is a set of IP versions.
type Families uint8

// The IP versions.
const (
	IPv4 Families = 1 << iota
	IPv6
)

// FamilyOf returns addr's IP version.
func FamilyOf(addr netip.Addr) Families {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// Each lists the members of f, IPv4 first.
func (f Families) Each() []Families {
	return [...][]Families{nil, {IPv4}, {IPv6}, {IPv4, IPv6}}[f]
}

// Routes knows the subnets that a link has besides those of this machine's addresses.
type Routes interface {
	OnLink(index int, addr netip.Addr) bool
}

// Link is an interface on which a link-local protocol runs.
type Link struct {
	Index int
	Name  string
	MTU   int
	// Addrs are this machine's addresses on the link, with their prefix lengths.
	Addrs []netip.Prefix
	// Deprecated are those of Addrs that new connections should avoid (RFC 4862
	// section 5.5.4).
	Deprecated []netip.Addr
	// Routes may be nil.
	Routes Routes
	// Epoch changes when the link may have become another network.
	Epoch uint64
	// Families have a working socket. Those in OneShot have no share of port
	// 5353, and so hear only the replies to their own queries.
	Families, OneShot Families
}

// OnLink reports whether addr is a neighbour's (RFC 6762 section 11).
func (l *Link) OnLink(addr netip.Addr) bool {
	addr = addr.WithZone("")
	return addr.IsLinkLocalUnicast() || l.InSubnet(addr) || addr.Is4() && l.LinkLocalOnly() || l.Routed(addr)
}

// InSubnet reports whether addr shares a subnet with an address of this machine.
func (l *Link) InSubnet(addr netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// Routed reports whether a route leads straight to addr on the link.
func (l *Link) Routed(addr netip.Addr) bool { return l.Routes != nil && l.Routes.OnLink(l.Index, addr) }

// Advertised returns the addresses to give to peers. A deprecated one is left
// out if a preferred one of its family reaches as far.
func (l *Link) Advertised() []netip.Addr {
	var addrs []netip.Addr
	for _, p := range l.Addrs {
		addr := p.Addr()
		replaces := func(other netip.Prefix) bool {
			o := other.Addr()
			return o.Is4() == addr.Is4() && !slices.Contains(l.Deprecated, o) && (addr.IsLinkLocalUnicast() || !o.IsLinkLocalUnicast())
		}
		if !slices.Contains(l.Deprecated, addr) || !slices.ContainsFunc(l.Addrs, replaces) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// MessageLimit is the largest message that needs no fragments in either family.
// Jumbo frames are avoided (RFC 6762 section 17).
func (l *Link) MessageLimit() int {
	const ethernet, smallest, headers = 1500, 576, 40 + 8
	return min(max(l.MTU, smallest), ethernet) - headers
}

// Datagram is a packet as it arrived. Addresses have no zone.
type Datagram struct {
	Link   int
	Source netip.AddrPort
	Dest   netip.Addr
	// HopLimit is the IP TTL.
	HopLimit int
	// Ephemeral is set when it came to an ephemeral port, not the protocol's.
	Ephemeral bool
	// Data is valid only until its receiver returns, and is cut at a little over
	// 9,000 bytes.
	Data []byte
}

// Outgoing is a packet to send.
type Outgoing struct {
	Link int
	To   netip.AddrPort
	// From, if valid, is the source address to use.
	From netip.Addr
	// Ephemeral sends from an ephemeral port instead of the protocol's.
	Ephemeral bool
	// WantsUnicast marks an mDNS query with QU questions, such as a probe.
	WantsUnicast bool
	Data         []byte
}
