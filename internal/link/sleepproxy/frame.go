package sleepproxy

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/ndp"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/link/ether"
)

// Places and values in headers, for the parser and the filter.
const (
	ipv4Fragment, ipv4Protocol, ipv4Dest = 6, 9, 16
	ipv4OffsetMask                       = 0x1fff

	ipv6Length, ipv6Next, ipv6HopLimit, ipv6Source, ipv6Dest = 4, 6, 7, 8, 24
	ipv6OffsetMask                                           = 0xfff8

	udpHeaderLen           = 8
	tcpFlags               = 13
	tcpSYN, tcpRST, tcpACK = 0x02, 0x04, 0x10

	ndTarget = 8
	// ndHopLimit shows that no router has passed the message on (RFC 4861 section 7.1).
	ndHopLimit = 255
)

// packet is a request or a resolution.
type packet interface{ isPacket() }

// request is the start of a TCP connection, or a UDP datagram.
type request struct {
	to   netip.Addr
	port Port
}

// resolution is a message of ARP or of neighbour discovery.
type resolution struct {
	// from is the frame's source, and mac the address that the message gives.
	from, mac inet.MAC
	// claimed is the address that mac is said to have. A probe has none.
	claimed netip.Addr
	// wanted is the address that it asks for, if any.
	wanted netip.Addr
	// announcement is set if it changes every neighbour's cache.
	announcement bool
}

func (request) isPacket()    {}
func (resolution) isPacket() {}

// parseFrame returns nil for a frame that is of no interest. The end of a long one may be
// missing. The kernel has taken off a priority tag; any that is left is a VLAN's.
func parseFrame(frame []byte) packet {
	if len(frame) < ether.OffsetPayload {
		return nil
	}
	from, payload := inet.MAC(frame[len(inet.MAC{}):]), frame[ether.OffsetPayload:]
	switch ethernet.EtherType(binary.BigEndian.Uint16(frame[ether.OffsetType:])) {
	case ethernet.EtherTypeARP:
		return parseARP(from, frame)
	case ethernet.EtherTypeIPv4:
		return parseIPv4(payload)
	case ethernet.EtherTypeIPv6:
		return parseIPv6(from, payload)
	}
	return nil
}

func parseARP(from inet.MAC, frame []byte) packet {
	a, ok := ether.ParseARP(frame)
	if !ok {
		return nil
	}
	r := resolution{from: from, mac: a.SenderMAC, announcement: a.SenderIP == a.TargetIP && inet.MAC(frame) == ether.Broadcast}
	if !a.SenderIP.IsUnspecified() {
		r.claimed = a.SenderIP
	}
	if !a.Reply && a.SenderIP != a.TargetIP {
		r.wanted = a.TargetIP
	}
	return r
}

func parseIPv4(ip []byte) packet {
	if len(ip) < ipv4.HeaderLen || ip[0]>>4 != ipv4.Version {
		return nil
	}
	size := int(ip[0]&0xf) * 4
	if size < ipv4.HeaderLen || size > len(ip) || binary.BigEndian.Uint16(ip[ipv4Fragment:])&ipv4OffsetMask != 0 {
		return nil
	}
	return parseTransport(netip.AddrFrom4([4]byte(ip[ipv4Dest:])), ip[ipv4Protocol], ip[size:])
}

func parseIPv6(from inet.MAC, ip []byte) packet {
	if len(ip) < ipv6.HeaderLen || ip[0]>>4 != ipv6.Version {
		return nil
	}
	source, dest := netip.AddrFrom16([16]byte(ip[ipv6Source:])), netip.AddrFrom16([16]byte(ip[ipv6Dest:]))
	next, rest := ip[ipv6Next], ip[ipv6.HeaderLen:]
	rest = rest[:min(len(rest), int(binary.BigEndian.Uint16(ip[ipv6Length:])))]
	// Every header takes a multiple of 8 bytes (RFC 8200 section 4).
	for fragmented := false; len(rest) >= 8; {
		size := 8
		switch next {
		case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS:
			size += int(rest[1]) * 8
		case unix.IPPROTO_AH:
			size += int(rest[1]) * 4
		case unix.IPPROTO_FRAGMENT:
			if binary.BigEndian.Uint16(rest[2:])&ipv6OffsetMask != 0 {
				return nil
			}
			fragmented = true
		case unix.IPPROTO_ICMPV6:
			if fragmented || ip[ipv6HopLimit] != ndHopLimit { // RFC 6980 section 5
				return nil
			}
			return parseND(from, source, dest, rest)
		default:
			return parseTransport(dest, next, rest)
		}
		next, rest = rest[0], rest[min(size, len(rest)):]
	}
	return nil
}

// parseTransport checks no sum: this machine's own packets get theirs from the interface.
func parseTransport(to netip.Addr, protocol uint8, header []byte) packet {
	isTCP := protocol == unix.IPPROTO_TCP && len(header) > tcpFlags && header[tcpFlags]&(tcpSYN|tcpRST|tcpACK) == tcpSYN
	if !isTCP && (protocol != unix.IPPROTO_UDP || len(header) < udpHeaderLen) {
		return nil
	}
	return request{to, Port{TCP: isTCP, Number: binary.BigEndian.Uint16(header[2:])}}
}

// parseND makes the checks of RFC 4861 section 7.1.
func parseND(from inet.MAC, source, dest netip.Addr, data []byte) packet {
	kind := ipv6.ICMPType(data[0])
	if kind != ipv6.ICMPTypeNeighborSolicitation && kind != ipv6.ICMPTypeNeighborAdvertisement || data[1] != 0 {
		return nil
	}
	again, err := (&icmp.Message{Type: kind, Body: &icmp.RawBody{Data: data[4:]}}).Marshal(icmp.IPv6PseudoHeader(source.AsSlice(), dest.AsSlice()))
	if err != nil || !slices.Equal(again, data) { // the checksum
		return nil
	}
	r := resolution{from: from}
	switch message, _ := ndp.ParseMessage(data); message := message.(type) {
	case *ndp.NeighborSolicitation:
		r.mac, r.wanted = linkAddress(message.Options, ndp.Source, from), message.TargetAddress
		if !source.IsUnspecified() {
			r.claimed = source
		}
	case *ndp.NeighborAdvertisement:
		r.mac, r.claimed = linkAddress(message.Options, ndp.Target, from), message.TargetAddress
		r.announcement = message.Override && dest.IsMulticast()
	default:
		return nil
	}
	return r
}

func linkAddress(options []ndp.Option, direction ndp.Direction, otherwise inet.MAC) inet.MAC {
	for _, option := range options {
		if o, ok := option.(*ndp.LinkLayerAddress); ok && o.Direction == direction && len(o.Addr) == len(otherwise) {
			return inet.MAC(o.Addr)
		}
	}
	return otherwise
}

// solicitation asks every machine whether it has ip.
func (l *segment) solicitation(source, ip netip.Addr) []byte {
	if ip.Is4() {
		return ether.ARP{SenderMAC: l.MAC, SenderIP: source, TargetIP: ip}.Frame(ether.Broadcast)
	}
	group := solicitedNode(ip)
	return l.ndFrame(groupMAC(group), group, &ndp.NeighborSolicitation{TargetAddress: ip, Options: linkOption(ndp.Source, l.MAC)})
}

// announcement tells every machine that ip is at mac.
func (l *segment) announcement(ip netip.Addr, mac inet.MAC) []byte {
	if ip.Is4() {
		frame := ether.ARP{SenderMAC: mac, SenderIP: ip, TargetIP: ip}.Frame(ether.Broadcast)
		copy(frame[len(mac):], l.MAC[:]) // or switches would look for mac at this machine's port
		return frame
	}
	all := netip.IPv6LinkLocalAllNodes()
	return l.ndFrame(groupMAC(all), all, &ndp.NeighborAdvertisement{Override: true, TargetAddress: ip, Options: linkOption(ndp.Target, mac)})
}

// answer says that the address which r wants is at this machine's MAC.
func (l *segment) answer(r resolution) []byte {
	if r.wanted.Is4() {
		asker := r.claimed
		if !asker.IsValid() {
			asker = netip.IPv4Unspecified()
		}
		return ether.ARP{Reply: true, SenderMAC: l.MAC, SenderIP: r.wanted, TargetMAC: r.mac, TargetIP: asker}.Frame(r.mac)
	}
	// Without Override, the owner's own answer wins (RFC 4861 section 7.2.8).
	reply := &ndp.NeighborAdvertisement{Solicited: r.claimed.IsValid(), TargetAddress: r.wanted, Options: linkOption(ndp.Target, l.MAC)}
	if all := netip.IPv6LinkLocalAllNodes(); !reply.Solicited {
		return l.ndFrame(groupMAC(all), all, reply)
	}
	return l.ndFrame(r.mac, r.claimed, reply)
}

// ndFrame returns nil if this machine has no IPv6 address on the link.
func (l *segment) ndFrame(to inet.MAC, dest netip.Addr, message ndp.Message) []byte {
	source := l.sourceFor(dest)
	if !source.IsValid() {
		return nil
	}
	body, err := ndp.MarshalMessageChecksum(message, source, dest)
	if err != nil {
		return nil
	}
	header := []byte{0: ipv6.Version << 4, ipv6Length + 1: byte(len(body)), ipv6Next: unix.IPPROTO_ICMPV6, ipv6HopLimit: ndHopLimit}
	return ether.Frame(l.MAC, to, ethernet.EtherTypeIPv6, slices.Concat(header, source.AsSlice(), dest.AsSlice(), body))
}

func linkOption(direction ndp.Direction, mac inet.MAC) []ndp.Option {
	return []ndp.Option{&ndp.LinkLayerAddress{Direction: direction, Addr: mac[:]}}
}

// solicitedNode returns the group in which an IPv6 address is asked for (RFC 4291
// section 2.7.1).
func solicitedNode(ip netip.Addr) netip.Addr {
	group, _ := ndp.SolicitedNodeMulticast(ip) // only IPv4 fails
	return group
}

// groupMAC is as in RFC 2464 section 7.
func groupMAC(group netip.Addr) inet.MAC {
	return inet.MAC(append([]byte{0x33, 0x33}, group.AsSlice()[12:]...))
}
