package lab

import (
	"errors"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// Where multicast DNS is sent (RFC 6762 section 3).
var (
	Group4 = netip.MustParseAddrPort("224.0.0.251:5353")
	Group6 = netip.MustParseAddrPort("[ff02::fb]:5353")
)

const (
	// MDNSPort is the port of both groups.
	MDNSPort = 5353
	// TopBit of a class asks for a unicast reply in a question, and flushes
	// caches in a record (RFC 6762 sections 5.4 and 10.2).
	TopBit = 1 << 15
)

// A Peer is a scripted mDNS device on a host's eth0. By default it answers from
// its records at once, and like Avahi and ESP32 devices says nothing about types
// that it lacks. It neither probes nor announces.
type Peer struct {
	recordSet

	v4, v6  *net.UDPConn // nil for a family that the link lacks
	zone    string
	handler atomic.Pointer[func(Query)]
}

// A Query is a query that reached a [Peer].
type Query struct {
	*dns.Msg

	From netip.AddrPort
}

// Group returns the multicast address of the family that the query came over.
func (q Query) Group() netip.AddrPort {
	if q.From.Addr().Is4() {
		return Group4
	}
	return Group6
}

// StartPeer starts a device that holds records, given as for [Records].
func (h *Host) StartPeer(records ...string) *Peer {
	h.t.Helper()
	nic := h.NICs[0]
	iface := &net.Interface{Index: nic.Index}
	p := &Peer{zone: strconv.Itoa(nic.Index)}
	p.Set(records...)
	p.Handle(p.Answer)

	var readers sync.WaitGroup
	h.t.Cleanup(readers.Wait) // Runs after the sockets are closed.
	if nic.V4.IsValid() {
		p.v4 = h.ListenSharedUDP("udp4", ":5353")
		c := ipv4.NewPacketConn(p.v4)
		must(h.t, "join the IPv4 group", errors.Join(
			c.JoinGroup(iface, net.UDPAddrFromAddrPort(Group4)), c.SetMulticastInterface(iface), c.SetMulticastTTL(255), c.SetTTL(255)))
		readers.Go(func() { p.read(p.v4) })
	}
	if nic.V6.IsValid() {
		p.v6 = h.ListenSharedUDP("udp6", ":5353")
		c := ipv6.NewPacketConn(p.v6)
		must(h.t, "join the IPv6 group", errors.Join(
			c.JoinGroup(iface, net.UDPAddrFromAddrPort(Group6)), c.SetMulticastInterface(iface), c.SetMulticastHopLimit(255), c.SetHopLimit(255)))
		readers.Go(func() { p.read(p.v6) })
	}
	return p
}

func (p *Peer) read(conn *net.UDPConn) {
	buf := make([]byte, dns.MaxMsgSize)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		if from.Addr().Zone() != "" { // Package net named it from another namespace.
			from = netip.AddrPortFrom(from.Addr().WithZone(p.zone), from.Port())
		}
		if m := new(dns.Msg); m.Unpack(buf[:n]) == nil && !m.Response {
			(*p.handler.Load())(Query{m, from})
		}
	}
}

// Handle makes f the device's reaction to queries, in place of [Peer.Answer].
// The two families call it concurrently.
func (p *Peer) Handle(f func(Query)) { p.handler.Store(&f) }

// Answer replies to q from the device's records, if it has any that match.
func (p *Peer) Answer(q Query) {
	m := Response()
	for _, question := range q.Question {
		answers, _ := p.match(question)
		m.Answer = append(m.Answer, answers...)
	}
	switch {
	case len(m.Answer) == 0:
	case q.From.Port() != MDNSPort: // RFC 6762 section 6.7
		m.Id, m.Question = q.Id, q.Question
		p.Send(q.From, Pack(m))
	default:
		markUnique(m.Answer)
		p.Send(q.Group(), Pack(m))
	}
}

// Announce multicasts records, given as for [Records], in each family. A TTL of
// zero makes a goodbye. The device's own records do not change.
func (p *Peer) Announce(records ...string) {
	wire := Pack(Response(records...))
	p.Send(Group4, wire)
	p.Send(Group6, wire)
}

// Send sends any bytes from port 5353. As on a real link, they may be lost: when
// the interface is down, or lacks the family.
func (p *Peer) Send(to netip.AddrPort, wire []byte) {
	conn := p.v6
	if to.Addr().Is4() {
		conn = p.v4
	}
	if conn != nil {
		_, _ = conn.WriteToUDPAddrPort(wire, to)
	}
}

// SetHopLimit sets the IP TTL of the device's multicasts, which starts at 255.
func (p *Peer) SetHopLimit(hops int) {
	if p.v4 != nil {
		_ = ipv4.NewPacketConn(p.v4).SetMulticastTTL(hops)
	}
	if p.v6 != nil {
		_ = ipv6.NewPacketConn(p.v6).SetMulticastHopLimit(hops)
	}
}

// Response returns an mDNS response whose answers are records, given as for
// [Records]. All but service pointers have the cache-flush bit.
func Response(records ...string) *dns.Msg {
	m := &dns.Msg{MsgHdr: dns.MsgHdr{Response: true, Authoritative: true}, Answer: Records(records...)}
	markUnique(m.Answer)
	return m
}

func markUnique(records []dns.RR) {
	for _, record := range records {
		if header := record.Header(); header.Rrtype != dns.TypePTR || dns.IsSubDomain("arpa.", header.Name) {
			header.Class |= TopBit
		}
	}
}
