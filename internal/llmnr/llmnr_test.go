package llmnr

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"dotlocal/internal/lookup"
	"dotlocal/internal/mdns"
	"dotlocal/internal/responder"
	"dotlocal/internal/wire"
)

var (
	pi                  = wire.MustName("pi")
	lower, ours, higher = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.5"), netip.MustParseAddr("192.0.2.9")
	eth0                = mdns.Link{Index: 1, MTU: 1500, Families: mdns.IPv4 | mdns.IPv6, Addrs: []netip.Prefix{
		netip.PrefixFrom(ours, 24), netip.MustParsePrefix("fe80::5/64"), netip.MustParsePrefix("2001:db8::5/64"),
	}}
)

// bench is a machine on a fake clock.
type bench struct {
	machine
	now time.Time
}

func newBench() *bench {
	b := &bench{machine{rand: rand.New(rand.NewPCG(1, 2))}, time.Unix(1, 0)}
	b.configure(b.now, pi, []mdns.Link{eth0})
	return b
}

// settle runs until no deadline is left, and returns the queries sent.
func (b *bench) settle() (sent []mdns.Outgoing) {
	for {
		queries, next := b.advance(b.now)
		if sent = append(sent, queries...); next.IsZero() {
			return sent
		}
		b.now = next
	}
}

func (b *bench) ask(from netip.Addr, flags wire.Flags, name string, t wire.Type) string {
	query, _ := parse(packQuery(7, flags, wire.NewQuestion(wire.MustName(name), t)))
	reply, ok := parse(b.answer(b.now, 1, from, &query, false))
	if !ok {
		return "silence"
	}
	if !isReplyTo(&reply, 7, query.Questions[0]) {
		return "a stray reply"
	}
	return fmt.Sprintf("%x %v", reply.Flags, reply.Answers)
}

// rival answers the check that is under way.
func (b *bench) rival(from, to netip.Addr, flags wire.Flags) {
	b.hear(b.now, 1, from, to, &wire.Message{
		Header: wire.Header{ID: b.stakes[0].id, Flags: wire.QR | flags}, Questions: []wire.Question{b.question()},
		Answers: []wire.Record{wire.NewAddress(pi, recordTTL, lower)},
	})
}

func TestNameIsTentativeUntilCheckedThreeTimes(t *testing.T) {
	t.Parallel()
	b := newBench()
	if got := b.ask(lower, 0, "pi", wire.TypeA); got != "8100 [pi. 30 A 192.0.2.5]" {
		t.Errorf("before the check: %s", got)
	}
	sent := b.settle()
	if m, _ := parse(sent[0].Data); len(sent) != 2*transmissions || m.Flags != 0 || m.Questions[0].String() != "pi. ANY" {
		t.Errorf("%d queries, the first %+v", len(sent), m)
	}
	moved := eth0
	for epoch, want := range []int{0, 2 * transmissions} {
		moved.Epoch = uint64(epoch)
		if b.configure(b.now, pi, []mdns.Link{moved}); len(b.settle()) != want {
			t.Errorf("epoch %d: want %d queries", epoch, want)
		}
	}
}

func TestAnswersOnlyForItsOwnNamesAndNeighbours(t *testing.T) {
	t.Parallel()
	b := newBench()
	b.settle()
	for _, tc := range []struct {
		from, name string
		t          wire.Type
		want       string
	}{
		{"192.0.2.1", "PI", wire.TypeA, "8000 [PI. 30 A 192.0.2.5]"},
		{"192.0.2.1", "pi", wire.TypeAAAA, "8000 [pi. 30 AAAA 2001:db8::5 pi. 30 AAAA fe80::5]"},
		{"fe80::1", "pi", wire.TypeAAAA, "8000 [pi. 30 AAAA fe80::5 pi. 30 AAAA 2001:db8::5]"},
		{"192.0.2.1", "pi", wire.TypeMX, "8000 []"},
		{"192.0.2.1", "5.2.0.192.in-addr.arpa", wire.TypePTR, "8000 [5.2.0.192.in-addr.arpa. 30 PTR pi.]"},
		{"192.0.2.1", "www.pi", wire.TypeA, "silence"},
		{"192.0.2.1", "other", wire.TypeA, "silence"},
		{"203.0.113.1", "pi", wire.TypeA, "silence"},
	} {
		if got := b.ask(netip.MustParseAddr(tc.from), 0, tc.name, tc.t); got != tc.want {
			t.Errorf("%s %s from %s: got %s, want %s", tc.name, tc.t, tc.from, got, tc.want)
		}
	}
}

func TestWhoWinsAConflict(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		why         string
		established bool
		from, to    netip.Addr
		flags       wire.Flags
		want        responder.State
	}{
		{"a holder beats a newcomer", false, higher, ours, 0, responder.StateTaken},
		{"of newcomers, the lower wins", false, lower, ours, flagTentative, responder.StateTaken},
		{"of newcomers, the higher loses", false, higher, ours, flagTentative, responder.StateEstablished},
		{"IPv4 alone decides", false, netip.MustParseAddr("fe80::1"), eth0.Addrs[1].Addr(), flagTentative, responder.StateEstablished},
		{"our own reply is none", false, ours, ours, 0, responder.StateEstablished},
		{"of holders, the lower wins", true, lower, ours, 0, responder.StateTaken},
		{"of holders, the higher loses", true, higher, ours, 0, responder.StateEstablished},
		{"a newcomer loses to us", true, lower, ours, flagTentative, responder.StateEstablished},
	} {
		b := newBench()
		if tc.established {
			b.settle()
			if got := b.ask(lower, flagConflict, "pi", wire.TypeA); got != "silence" {
				t.Errorf("a notice of conflict got %s", got)
			}
		}
		b.rival(tc.from, tc.to, tc.flags)
		if b.settle(); b.state() != tc.want {
			t.Errorf("%s: %s", tc.why, b.state())
		}
	}
}

func TestTakenNameIsTriedAgainAfterItsTTL(t *testing.T) {
	t.Parallel()
	b := newBench()
	b.rival(higher, ours, 0)
	for _, want := range []responder.State{responder.StateTaken, responder.StateEstablished} {
		b.now = b.now.Add(recordTTL*time.Second - time.Second)
		got := b.ask(lower, 0, "pi", wire.TypeA)
		if b.settle(); got != "silence" || b.state() != want {
			t.Errorf("%s, and then %s; want silence and %s", got, b.state(), want)
		}
	}
}

func TestRepliesAreBounded(t *testing.T) {
	t.Parallel()
	b, replies := newBench(), 0
	for range 2 * maxReplies {
		if b.ask(lower, 0, "pi", wire.TypeA) != "silence" {
			replies++
		}
	}
	if b.now = b.now.Add(time.Second); replies != maxReplies || b.ask(lower, 0, "pi", wire.TypeA) == "silence" {
		t.Errorf("%d replies in a second, or none in the next", replies)
	}
}

func TestMalformedMessagesAreDiscarded(t *testing.T) {
	t.Parallel()
	q, r := []wire.Question{wire.NewQuestion(pi, wire.TypeA)}, []wire.Record{wire.NewAddress(pi, 1, ours)}
	for _, m := range []wire.Message{
		{}, {Questions: append(q, q...)}, {Questions: q, Answers: r}, {Questions: q, Authority: r},
		{Questions: q, Header: wire.Header{Opcode: 5}}, {Questions: q, Header: wire.Header{Flags: wire.QR, Rcode: wire.NXDomain}},
	} {
		if _, ok := parse(m.Pack(nil, 512)); ok {
			t.Errorf("took %+v", m)
		}
	}
}

func TestQuerierTakesOnlyWhatAnswersItsQuestion(t *testing.T) {
	t.Parallel()
	for why, tc := range map[string]struct {
		spoil func(*reply)
		want  string
	}{
		"good":         {func(*reply) {}, "NOERROR 1"},
		"tentative":    {func(r *reply) { r.Flags |= flagTentative }, "NXDOMAIN 0"},
		"another ID":   {func(r *reply) { r.ID++ }, "NXDOMAIN 0"},
		"off the link": {func(r *reply) { r.from = netip.MustParseAddr("203.0.113.1") }, "NXDOMAIN 0"},
		"another name": {func(r *reply) { r.Answers[0].Name = wire.MustName("www.example.com") }, "NOERROR 0"},
		"loopback":     {func(r *reply) { r.Answers[0].Data = "\x7f\x00\x00\x01" }, "NOERROR 0"},
	} {
		f := newFlight(pi, []mdns.Link{eth0}, &host{doneC: make(chan struct{})})
		r := &reply{1, lower, wire.Message{
			Header: wire.Header{ID: f.ids[0], Flags: wire.QR}, Questions: []wire.Question{f.question(0)},
			Answers: []wire.Record{wire.NewAddress(pi, 1<<30, lower)},
		}}
		tc.spoil(r)
		f.take(context.Background(), r)
		f.finish()
		a := f.result.answer(f.question(0), false)
		if got := fmt.Sprint(a.Rcode, len(a.Answers)); got != tc.want || len(a.Answers) > 0 && a.Answers[0].TTL > maxTTL {
			t.Errorf("%s: got %s %v, want %s", why, got, a.Answers, tc.want)
		}
	}
}

func TestQuerierIsBounded(t *testing.T) {
	t.Parallel()
	q := Querier{links: []mdns.Link{eth0}, flights: maxFlights}
	if a := q.Resolve(t.Context(), lookup.Request{Question: wire.NewQuestion(pi, wire.TypeA)}); a.Rcode != wire.ServFail {
		t.Errorf("past the bound: %s", a.Rcode)
	}
	done := make(chan struct{})
	close(done)
	q.hosts = map[wire.Name]*host{pi: {}}
	for i := range 2 * maxCached {
		q.makeRoomLocked()
		q.hosts[wire.MustName(fmt.Sprint(i))] = &host{doneC: done, exists: true, expires: time.Unix(1<<40, 0)}
	}
	if len(q.hosts) > maxCached || q.hosts[pi] == nil {
		t.Errorf("%d names; the one being sought is kept: %v", len(q.hosts), q.hosts[pi] != nil)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(packQuery(7, 0, wire.NewQuestion(pi, wire.TypeANY)))
	f.Add(packQuery(0, wire.QR, wire.NewQuestion(pi, wire.TypeA), wire.NewAddress(pi, 1, ours)))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, ok := parse(data)
		if !ok {
			return
		}
		b := newBench()
		b.hear(b.now, 1, lower, ours, &m)
		if answer := b.answer(b.now, 1, lower, &m, false); answer != nil {
			if reply, ok := parse(answer); !ok || !isReplyTo(&reply, m.ID, m.Questions[0]) {
				t.Errorf("replied %x", answer)
			}
		}
	})
}
