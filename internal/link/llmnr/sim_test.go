package llmnr

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// Packets are written and read with miekg/dns, which knows the C and T bits as
// Authoritative and RecursionDesired.

const (
	ms        = time.Millisecond
	askerPort = 40000
)

var (
	start = time.Unix(1<<30, 0)
	pi    = wire.MustName("pi")
	addr  = netip.MustParseAddr
	eth0  = newLink(1, "192.0.2.5/24", "fe80::5/64", "2001:db8::5/64")
)

func newLink(index int, prefixes ...string) inet.Link {
	l := inet.Link{Index: index, Name: fmt.Sprint("eth", index-1), MTU: 1500}
	for _, text := range prefixes {
		p := netip.MustParsePrefix(text)
		l.Addrs, l.Families = append(l.Addrs, p), l.Families|inet.FamilyOf(p.Addr())
	}
	return l
}

func question(name string, t uint16) *dns.Msg {
	return &dns.Msg{MsgHdr: dns.MsgHdr{Id: 7}, Question: []dns.Question{{Name: name, Qtype: t, Qclass: dns.ClassINET}}}
}

func notice(t uint16) *dns.Msg {
	m := question("pi.", t)
	m.Authoritative, m.Extra = true, dnstest.RRs("pi. 30 A 192.0.2.5", "pi. 30 A 192.0.2.9")
	return m
}

// replyTo takes flags as letters: C and T.
func replyTo(query *dns.Msg, flags string, answers ...string) *dns.Msg {
	return &dns.Msg{
		MsgHdr:   dns.MsgHdr{Id: query.Id, Response: true, Authoritative: strings.Contains(flags, "C"), RecursionDesired: strings.Contains(flags, "T")},
		Question: slices.Clone(query.Question), Answer: dnstest.RRs(answers...),
	}
}

// sent is a packet that has left, and when.
type sent struct {
	inet.Outgoing
	*dns.Msg
	at time.Duration
}

func unpack(t testing.TB, p inet.Outgoing, at time.Duration) sent {
	t.Helper()
	return sent{p, dnstest.Unpack(t, p.Data), at}
}

// describe gives the flags that are set besides QR, any error, and the records.
func describe(m *dns.Msg) string {
	var words []string
	for _, flag := range []struct {
		set  bool
		word string
	}{
		{m.Authoritative, "C"}, {m.Truncated, "TC"}, {m.RecursionDesired, "T"},
		{m.RecursionAvailable || m.Zero || m.AuthenticatedData || m.CheckingDisabled, "Z"},
		{m.Rcode != 0, fmt.Sprint("rcode=", m.Rcode)},
	} {
		if flag.set {
			words = append(words, flag.word)
		}
	}
	for i, section := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		for _, rr := range section {
			text := strings.Join(strings.Fields(strings.Replace(rr.String(), "\tIN\t", " ", 1)), " ")
			if rr.Header().Rrtype == dns.TypeOPT {
				text = "OPT"
			}
			words = append(words, []string{"", "authority", "additional"}[i]+"["+text+"]")
		}
	}
	return strings.Join(words, " ")
}

// sim is a responder on a fake clock, woken only when it asks to be.
type sim struct {
	testing.TB
	machine
	at            time.Duration
	next          time.Time
	asked, gave   []sent
	conflictsSeen []string
}

func newSim(t testing.TB, seed uint64, links ...inet.Link) *sim {
	s := &sim{TB: t, machine: machine{rand: rand.New(rand.NewPCG(seed, 2))}}
	s.setLinks(links...)
	return s
}

// established returns a responder whose check is over and forgotten.
func established(t testing.TB, links ...inet.Link) *sim {
	s := newSim(t, 1, links...)
	s.wait(2 * time.Second)
	s.asked = nil
	return s
}

func (s *sim) clock() time.Time { return start.Add(s.at) }

func (s *sim) setLinks(links ...inet.Link) {
	s.configure(s.clock(), pi, links, append(slices.Clone(links), newLink(9, "192.0.2.2/24")))
	s.collect()
}

func (s *sim) collect() {
	out := s.advance(s.clock())
	s.next = out.next
	if !s.next.IsZero() && !s.next.After(s.clock()) {
		s.Fatalf("at %s the machine asks to be woken at once", s.at)
	}
	for _, p := range out.queries {
		s.asked = append(s.asked, unpack(s, p, s.at))
	}
	for _, p := range out.replies {
		s.gave = append(s.gave, unpack(s, p, s.at))
	}
	for _, c := range out.conflicts {
		s.conflictsSeen = append(s.conflictsSeen, fmt.Sprint(c.kind, " ", c.linkName, " ", c.from, " ", c.addrs))
	}
}

func (s *sim) wait(d time.Duration) {
	end := s.at + d
	for !s.next.IsZero() && !s.next.After(start.Add(end)) {
		s.at = s.next.Sub(start)
		s.collect()
	}
	s.at = end
}

func (s *sim) deliverQuery(ifIndex int, from netip.Addr, data []byte) {
	if p, ok := parseDatagram(inet.Datagram{Link: ifIndex, Source: netip.AddrPortFrom(from, askerPort), Data: data}); ok {
		s.receiveQuery(s.clock(), p)
	}
	s.collect()
}

func (s *sim) deliverReply(ifIndex int, from netip.AddrPort, to netip.Addr, data []byte) {
	if p, ok := parseDatagram(inet.Datagram{Link: ifIndex, Source: from, Dest: to, Data: data}); ok {
		s.receiveReply(s.clock(), p)
	}
	s.collect()
}

// ask multicasts a query on the first link, and waits out the jitter.
func (s *sim) ask(from string, query *dns.Msg) string { return s.askBytes(from, lab.Pack(query)) }

func (s *sim) askBytes(from string, query []byte) string {
	s.Helper()
	s.gave = nil
	s.deliverQuery(1, addr(from), query)
	s.wait(jitter)
	if len(s.gave) == 0 {
		return "silence"
	}
	reply := s.gave[0]
	if len(s.gave) > 1 || !reply.Response || reply.Id != 7 || len(reply.Question) != 1 || reply.To != netip.AddrPortFrom(addr(from), askerPort) {
		s.Errorf("stray replies: %v", s.gave)
	}
	return describe(reply.Msg)
}

// lastCheck waits for a check's next query, in the family of an address.
func (s *sim) lastCheck(like string) sent {
	s.Helper()
	for range 2 {
		for _, q := range slices.Backward(s.asked) {
			if q.From.Is4() == addr(like).Is4() {
				return q
			}
		}
		s.wait(jitter)
	}
	s.Fatal("no check is under way")
	return sent{}
}

// rival answers the check that is under way.
func (s *sim) rival(from, flags string, answers ...string) {
	s.Helper()
	q := s.lastCheck(from)
	s.deliverReply(q.Link, netip.AddrPortFrom(addr(from), port), q.From, lab.Pack(replyTo(q.Msg, flags, answers...)))
}
