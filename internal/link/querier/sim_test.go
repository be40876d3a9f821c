package querier

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const ms = time.Millisecond

var (
	start   = time.Unix(1<<30, 0)
	lan     = inet.Link{Index: 2, Name: "lan", MTU: 1500, Families: inet.IPv4, Addrs: prefixes("192.0.2.1/24")}
	dualLAN = inet.Link{Index: 2, Name: "lan", MTU: 1500, Families: inet.IPv4 | inet.IPv6, Addrs: prefixes("192.0.2.1/24", "2001:db8::1/64")}
	wlan    = inet.Link{Index: 3, Name: "wlan", MTU: 1500, Families: inet.IPv4, Addrs: prefixes("198.51.100.1/24")}
	device  = netip.MustParseAddrPort("192.0.2.9:5353")
	device6 = netip.MustParseAddrPort("[fe80::9]:5353")
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, s := range texts {
		list = append(list, netip.MustParsePrefix(s))
	}
	return list
}

// sim drives a querier on a fake clock, waking it only when it asks to be.
// Packets are written and read with miekg/dns, not with our own codec.
type sim struct {
	testing.TB
	*Querier
	at       time.Duration
	next     time.Time
	sent     []sent
	finished map[mdns.Lookup]ending
	events   []string
	settled  []time.Duration
}

type sent struct {
	inet.Outgoing
	at  time.Duration
	msg *dns.Msg
}

type ending struct {
	mdns.Result
	at time.Duration
}

func newSim(t testing.TB, links ...inet.Link) *sim {
	opts := mdns.Options{Timeout: 1500 * ms, QueryRate: 20}
	s := &sim{TB: t, Querier: NewQuerier(opts, rand.New(rand.NewPCG(1, 2))), finished: map[mdns.Lookup]ending{}}
	s.setLinks(links...)
	return s
}

func (s *sim) clock() time.Time { return start.Add(s.at) }

func (s *sim) setLinks(links ...inet.Link) {
	s.SetLinks(s.clock(), links)
	s.collect()
}

func (s *sim) collect() {
	out := s.Advance(s.clock())
	s.next = out.Next
	if !s.next.IsZero() && !s.next.After(s.clock()) {
		s.Fatalf("at %s the querier asks to be woken at once", s.at)
	}
	for _, p := range out.Packets {
		m := new(dns.Msg)
		if err := m.Unpack(p.Data); err != nil {
			s.Fatalf("unreadable query: %v", err)
		}
		s.sent = append(s.sent, sent{p, s.at, m})
	}
	for _, f := range out.Finished {
		s.finished[f.Lookup] = ending{f.Result, s.at}
	}
	for _, e := range out.Events {
		if e.Change == mdns.Settled {
			s.settled = append(s.settled, s.at)
			continue
		}
		s.events = append(s.events, fmt.Sprintf("%c%s%s", "+-"[e.Change], e.DataString(), []string{"", "/4", "/6"}[e.Family]))
	}
}

// until runs the clock to a time since the start.
func (s *sim) until(at time.Duration) {
	for !s.next.IsZero() && !s.next.After(start.Add(at)) {
		s.at = s.next.Sub(start)
		s.collect()
	}
	s.at = at
}

func question(name string, t wire.Type) mdns.Lookup {
	return mdns.Lookup{Name: wire.MustName(name), Type: t}
}

func anyFamily(name string) mdns.Lookup {
	return mdns.Lookup{Name: wire.MustName(name), Type: wire.TypeA, AnyFamily: true}
}

// begin starts a lookup and returns its key.
func (s *sim) begin(k mdns.Lookup) mdns.Lookup {
	delete(s.finished, k.Key())
	if result, done := s.Start(s.clock(), k); done {
		s.finished[k.Key()] = ending{result, s.at}
	}
	s.collect()
	return k.Key()
}

func (s *sim) watch(name string, t wire.Type) (stop func()) {
	return s.startWatch(mdns.Watch{Name: wire.MustName(name), Type: t})
}

func (s *sim) startWatch(w mdns.Watch) (stop func()) {
	id, err := s.Watch(s.clock(), w)
	if err != nil {
		s.Fatal(err)
	}
	s.collect()
	return func() {
		s.Unwatch(w.Name, id)
		s.collect()
	}
}

func (s *sim) response(lines ...string) *dns.Msg {
	return &dns.Msg{MsgHdr: dns.MsgHdr{Response: true, Authoritative: true}, Answer: dnstest.RRs(lines...)}
}

func (s *sim) datagram(m *dns.Msg) inet.Datagram {
	s.Helper()
	data, err := m.Pack()
	if err != nil {
		s.Fatal(err)
	}
	return inet.Datagram{Link: lan.Index, Source: device, Dest: mdns.Group(inet.IPv4).Addr(), HopLimit: 255, Data: data}
}

func (s *sim) deliver(d inet.Datagram) {
	s.Receive(s.clock(), d)
	s.collect()
}

// hear delivers a multicast response from a device on lan.
func (s *sim) hear(lines ...string) { s.deliver(s.datagram(s.response(lines...))) }

// query is another host's query.
func (s *sim) query(name string, t wire.Type, known ...string) inet.Datagram {
	return s.datagram(&dns.Msg{Question: []dns.Question{{Name: name, Qtype: uint16(t), Qclass: dns.ClassINET}}, Answer: dnstest.RRs(known...)})
}

func dataOf(found []mdns.Found) (list []string) {
	for _, f := range found {
		list = append(list, f.DataString())
	}
	return list
}

// wantEnd checks when and how a lookup ended, running the clock up to then.
func (s *sim) wantEnd(k mdns.Lookup, at time.Duration, outcome mdns.Outcome, data ...string) {
	s.Helper()
	s.until(max(s.at, at))
	end, ok := s.finished[k]
	if !ok {
		s.Fatalf("%s %s has not ended at %s", k.Name, k.Type, s.at)
	}
	if end.at != at || end.Outcome != outcome {
		s.Errorf("%s %s ended at %s with outcome %d, want %s and %d", k.Name, k.Type, end.at, end.Outcome, at, outcome)
	}
	dnstest.Equal(s, "records", dataOf(end.Records), data)
}

func (s *sim) wantCached(name string, t wire.Type, data ...string) {
	s.Helper()
	got := dataOf(s.Peek(s.clock(), wire.MustName(name), t, mdns.AllLinks))
	s.collect()
	slices.Sort(got)
	dnstest.Equal(s, fmt.Sprintf("%s %s at %s", name, t, s.at), got, data)
}

func (s *sim) sendTimes() (times []time.Duration) {
	for _, p := range s.sent {
		times = append(times, p.at)
	}
	return times
}

func (s *sim) wantSentAt(times ...time.Duration) {
	s.Helper()
	dnstest.Equal(s, "query times", s.sendTimes(), times)
}

func (p sent) questions() (list []string) {
	for _, q := range p.msg.Question {
		list = append(list, q.Name+" "+dns.Type(q.Qtype).String())
	}
	return list
}
