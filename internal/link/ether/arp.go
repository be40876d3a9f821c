package ether

import (
	"net/netip"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ethernet"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
)

// Broadcast reaches every machine on the link.
var Broadcast = inet.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// Offsets in a frame, for filters.
const (
	OffsetType        = 12
	OffsetPayload     = 14
	OffsetARPSenderIP = OffsetPayload + 14
	OffsetARPTargetIP = OffsetPayload + 24
)

// Frame returns an Ethernet frame, padded to the least size.
func Frame(from, to inet.MAC, kind ethernet.EtherType, payload []byte) []byte {
	f := ethernet.Frame{Destination: to[:], Source: from[:], EtherType: kind, Payload: payload}
	data, _ := f.MarshalBinary() // only a VLAN tag can fail
	return data
}

// ARP is a request or a reply about IPv4 on Ethernet (RFC 826).
type ARP struct {
	Reply                bool
	SenderMAC, TargetMAC inet.MAC
	SenderIP, TargetIP   netip.Addr
}

// IsProbe reports whether the sender asks for an address that it means to take
// (RFC 3927 section 1.2).
func (a ARP) IsProbe() bool { return !a.Reply && a.SenderIP.IsUnspecified() }

// ParseARP reads a frame, and reports whether it is such a packet.
func ParseARP(frame []byte) (ARP, bool) {
	var f ethernet.Frame
	var p arp.Packet
	if f.UnmarshalBinary(frame) != nil || f.EtherType != ethernet.EtherTypeARP || p.UnmarshalBinary(f.Payload) != nil {
		return ARP{}, false
	}
	// Linux takes either hardware type on Ethernet.
	onEthernet := (p.HardwareType == unix.ARPHRD_ETHER || p.HardwareType == unix.ARPHRD_IEEE802) && len(p.SenderHardwareAddr) == len(inet.MAC{})
	forIPv4 := p.ProtocolType == uint16(ethernet.EtherTypeIPv4) && p.SenderIP.Is4()
	if !onEthernet || !forIPv4 || p.Operation != arp.OperationRequest && p.Operation != arp.OperationReply {
		return ARP{}, false
	}
	return ARP{
		Reply:     p.Operation == arp.OperationReply,
		SenderMAC: inet.MAC(p.SenderHardwareAddr), SenderIP: p.SenderIP,
		TargetMAC: inet.MAC(p.TargetHardwareAddr), TargetIP: p.TargetIP,
	}, true
}

// Frame returns a as a frame from its sender, or nil unless both addresses are IPv4.
func (a ARP) Frame(to inet.MAC) []byte {
	operation := arp.OperationRequest
	if a.Reply {
		operation = arp.OperationReply
	}
	p, err := arp.NewPacket(operation, a.SenderMAC[:], a.SenderIP, a.TargetMAC[:], a.TargetIP)
	if err != nil {
		return nil
	}
	payload, _ := p.MarshalBinary() // never fails
	return Frame(a.SenderMAC, to, ethernet.EtherTypeARP, payload)
}
