// Package llmnr is Link-Local Multicast Name Resolution (RFC 4795), by which
// Windows machines find each other's single-label names.
package llmnr

import (
	"io"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

const (
	port = 5355
	// LLMNR gives two of DNS's flags new meanings (section 2.1.1).
	flagConflict, flagTentative = wire.AA, wire.RD
	// A query is sent at most three times (section 2.7).
	transmissions = 3
	// LLMNR_TIMEOUT for Ethernet and Wi-Fi, and JITTER_INTERVAL (section 7).
	timeout, jitter = 100 * time.Millisecond, 100 * time.Millisecond
	// recordTTL is the default of section 2.8.
	recordTTL = 30
	// maxTCPMessage holds a few hundred addresses.
	maxTCPMessage = 16 << 10
	tcpTimeout    = 2 * time.Second
	// smallestLimit is the size of a packet that every host takes (section 2.1).
	smallestLimit = 512
)

func group(family inet.Families) netip.AddrPort {
	if family == inet.IPv4 {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{224, 0, 0, 252}), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 13: 1, 15: 3}), port)
}

func hasAddr(l *inet.Link, addr netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
}

// source returns the address of l from which to send, as section 2.5 allows no
// other link's: one in the subnet of to, or else one of its scope.
func source(l *inet.Link, to netip.Addr) (from netip.Addr) {
	// An IPv4 group counts as routable, since many hosts cannot reply to 169.254/16.
	linkLocal, best := to.IsLinkLocalUnicast() || to.Is6() && to.IsMulticast(), 0
	for _, p := range l.Addrs {
		rank := 0
		switch {
		case p.Addr().Is4() != to.Is4():
		case p.Contains(to):
			rank = 3
		case p.Addr().IsLinkLocalUnicast() == linkLocal:
			rank = 2
		default:
			rank = 1
		}
		if rank > best {
			from, best = p.Addr(), rank
		}
	}
	return from
}

// multicast returns a query. Those leave from an ephemeral port.
func multicast(l *inet.Link, family inet.Families, data []byte) inet.Outgoing {
	to := group(family)
	return inet.Outgoing{Link: l.Index, To: to, From: source(l, to.Addr()), Ephemeral: true, Data: data}
}

// parse drops what section 2.1.1 says to discard. The response code of a query
// is ignored; that of a reply is the caller's to judge.
func parse(data []byte) (wire.Message, bool) {
	m, err := wire.Parse(data)
	if err != nil && len(data) >= wire.HeaderLen && !m.Flags.Has(wire.QR) {
		// Nothing in its additional section may spoil a query (section 2.9).
		const additionalCount = 10
		data = slices.Clone(data)
		clear(data[additionalCount:wire.HeaderLen])
		m, err = wire.Parse(data)
	}
	if err != nil || m.Opcode != wire.OpcodeQuery || len(m.Questions) != 1 {
		return m, false
	}
	return m, m.Flags.Has(wire.QR) || len(m.Answers)+len(m.Authority) == 0
}

// packet is a message as it arrived.
type packet struct {
	ifIndex int
	from    netip.AddrPort
	to      netip.Addr
	wire.Message
}

func parseDatagram(d inet.Datagram) (*packet, bool) {
	m, ok := parse(d.Data)
	return &packet{d.Link, d.Source, d.Dest, m}, ok
}

func (p *packet) family() inet.Families { return inet.FamilyOf(p.from.Addr()) }

// answers reports whether p is a neighbour's reply to a query that was multicast
// on l. Such a one has no error code (section 2.1.1), and comes from the port that
// was asked (section 2.3).
func (p *packet) answers(l *inet.Link, id uint16, q wire.Question) bool {
	return isReplyTo(&p.Message, id, q) && p.Rcode == wire.NoError && p.from.Port() == port && l.OnLink(p.from.Addr())
}

func isReplyTo(m *wire.Message, id uint16, q wire.Question) bool {
	got := m.Questions[0]
	return m.Flags.Has(wire.QR) && m.ID == id && got.Type == q.Type && got.Class == q.Class && got.Name.Equal(q.Name)
}

func packQuery(id uint16, flags wire.Flags, q wire.Question, additional ...wire.Record) []byte {
	m := wire.Message{Header: wire.Header{ID: id, Flags: flags}, Questions: []wire.Question{q}, Additional: additional}
	return m.Pack(nil, smallestLimit)
}

func writeTCP(w io.Writer, message []byte) error {
	_, err := w.Write(wire.AppendFrame(nil, message))
	return err
}

func readTCP(r io.Reader) (wire.Message, bool) {
	data, err := wire.ReadFrame(r, nil, 0, maxTCPMessage)
	if err != nil {
		return wire.Message{}, false
	}
	return parse(data)
}
