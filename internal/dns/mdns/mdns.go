// Package mdns is the vocabulary of multicast DNS (RFC 6762): its constants, and
// what a querier is asked and answers. The protocol itself is under link.
package mdns

import (
	"net/netip"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// Port is the port of multicast DNS (RFC 6762 section 3).
const Port = 5353

// MaxPacket is the size limit of a packet, headers included (RFC 6762 section 17).
const MaxPacket = 9000

// Group returns the multicast group of one family (RFC 6762 section 3).
func Group(family inet.Families) netip.AddrPort {
	if family == inet.IPv4 {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{224, 0, 0, 251}), Port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 15: 0xfb}), Port)
}

// Packet is a datagram that passed the checks of RFC 6762 sections 6, 11 and 18.
// It may be this machine's own, looped back.
type Packet struct {
	Link   int
	Source netip.AddrPort
	Dest   netip.Addr
	wire.Message
}

// IsReverse reports whether name is in a reverse domain, and is no service's.
func IsReverse(name wire.Name) bool {
	return (name.Under(wire.InAddrArpa) || name.Under(wire.IP6Arpa)) && !name.IsService()
}

// IsHostName reports whether a device could have addresses at name.
func IsHostName(name wire.Name) bool { return !name.IsService() && !IsReverse(name) }
