package llq

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

// follower has a query for ipp, and holds p0.
func (r *rig) follower(host byte) (*client, *dns.EDNS0_LLQ) {
	r.set(printer(0))
	c := r.client(host)
	granted := c.respond(ipp, 900)
	c.expect("setup ok 900 +p0")
	return c, granted
}

func TestEventIsSentThreeTimesAndThenTheQueryEnds(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		c, _ := r.follower(1)
		r.set(printer(1))
		event := c.expect("event ok 0 -p0 +p1")
		r.client(1).acknowledge(event)
		wrongMessage := acknowledgement(event)
		wrongMessage.Id++
		c.send(wrongMessage)
		for _, wait := range []time.Duration{2 * time.Second, 4 * time.Second} {
			if again := c.expectAfter(wait, event.String()); !slices.Equal(again.raw, event.raw) {
				t.Errorf("first %x, then %x", event.raw, again.raw)
			}
		}
		pass(8*time.Second - time.Millisecond)
		r.expectStats(Stats{Queries: 1, Events: 1})
		pass(time.Millisecond)
		r.expectStats(Stats{Events: 1, Dropped: 1})
		c.acknowledge(event)
		r.set()
		c.expectNothing()
	})
}

func TestEventsGoOneAtATimeAndSkipWhatHasPassed(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		c, _ := r.follower(1)
		r.set(printers(2)...)
		first := c.expect("event ok 0 +p1")
		r.set(printers(5)...)
		r.set(printer(0), printer(2))
		c.expectNothing()
		c.acknowledge(first)
		second := c.expect("event ok 0 -p1 +p2")
		c.acknowledge(first)
		c.acknowledge(c.expectAfter(2*time.Second, second.String()))
		pass(time.Minute)
		c.expectNothing()
	})
}

func TestEventStartsAgainAfterALostAck(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		c, granted := r.follower(1)
		r.set(printer(1))
		c.expect("event ok 0 -p0 +p1")
		c.expectAfter(2*time.Second, "event ok 0 -p0 +p1")
		c.ask("setup ok 900 +p1", ipp, granted)
		c.expect("event ok 0 -p0 +p1")
		c.expectAfter(2*time.Second, "event ok 0 -p0 +p1")
		c.expectAfter(4*time.Second, "event ok 0 -p0 +p1")
	})
}

func TestNoAdditionLooksLikeARemoval(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		c, _ := r.follower(1)
		records := printers(3)
		records[1].TTL, records[2].TTL, records[2].Flush = 0, 0xffffffff, true
		r.set(records...)
		if h := c.expect("event ok 0 +p1 +p2"); h.Answer[0].Header().Ttl != 1 || h.Answer[1].Header().Class != dns.ClassINET {
			t.Error(h.Answer)
		}
	})
}

func TestLargeAnswersFollowAsEvents(t *testing.T) {
	t.Parallel()
	for size, limit := range map[uint16]int{0: 1232, 100: 512, 800: 800, 4096: 1232} {
		withServer(t, func(t *testing.T, r *rig) {
			r.set(printers(500)...)
			c := r.client(1)
			c.size = size
			c.respond(ipp, 60)
			var got []string
			for len(c.inbox) > 0 {
				h := c.next()
				got = append(got, h.changes()...)
				if len(h.raw) > limit || len(got) < 500 && len(h.raw) < limit-20 || h.Truncated {
					t.Errorf("size %d: a message of %d bytes", size, len(h.raw))
				}
				c.acknowledge(h)
			}
			slices.Sort(got)
			if len(got) != 500 || len(slices.Compact(got)) != 500 {
				t.Errorf("size %d: %d records", size, len(got))
			}
		})
	}
}

func TestRecordBeyondAPacketGoesAloneOrIsTruncated(t *testing.T) {
	t.Parallel()
	name := wire.MustName(ipp)
	for size, want := range map[uint16]int{0: 1, 4096: 1, 1440: 0} {
		withServer(t, func(t *testing.T, r *rig) {
			r.set(wire.NewTXT(name, 60, slices.Repeat([]string{strings.Repeat("x", 250)}, 10)...), wire.NewTXT(name, 60, "small"))
			c := r.client(1)
			c.size = size
			c.respond(ipp+" TXT", 60)
			c.expect("setup ok 60 +small")
			h := c.next()
			if len(h.Answer) != want || h.Truncated != (want == 0) {
				t.Errorf("size %d: %v", size, h.Msg)
			}
			c.acknowledge(h)
			r.set(wire.NewTXT(name, 60, "small"))
			c.acknowledge(c.next())
			r.set()
			c.expect("event ok 0 -small")
		})
	}
}

func TestReopenSendsTheDifferenceAndEndsWhatIsNoLongerServed(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		stays, _ := r.follower(1)
		goes, granted := r.follower(2)
		r.Reopen()
		stays.expectNothing()
		r.records, r.banned = printers(2), goes.addr.Addr()
		r.Reopen()
		stays.acknowledge(stays.expect("event ok 0 +p1"))
		goes.ask("refresh NO-SUCH-LLQ 0", ipp, llq(opRefresh, granted.Id, 60))
		r.set(printer(1))
		stays.expect("event ok 0 -p0")
	})
}

// wanderer is a client behind a network that loses, repeats and reorders.
type wanderer struct {
	*client
	random *rand.Rand
	loss   float64
	// inFlight are the packets on their way, in both directions.
	inFlight []func()

	granted *dns.EDNS0_LLQ
	held    map[string]bool // nil until the ACK
	seen    map[uint16]bool
}

func (w *wanderer) carry(deliver func()) {
	for range 1 + w.random.IntN(2) {
		if w.random.Float64() >= w.loss {
			w.inFlight = append(w.inFlight, deliver)
		}
	}
}

func (w *wanderer) post(m *dns.Msg) { w.carry(func() { w.send(m) }) }

// retry sends what the client's state calls for. The message ID tells a challenge
// from an ACK.
func (w *wanderer) retry() {
	switch {
	case w.granted == nil:
		w.post(w.request(ipp, llq(opSetup, 0, 60)))
	case w.held == nil:
		m := w.request(ipp, w.granted)
		m.Id++
		w.post(m)
	default:
		w.post(w.request(ipp, llq(opRefresh, w.granted.Id, 60)))
	}
}

func (w *wanderer) hear(h heard) {
	switch o := h.options[0]; {
	case w.granted == nil && opcode(o.Opcode) == opSetup && h.Id == 7:
		w.granted = o
		w.retry()
	case w.granted == nil || o.Id != w.granted.Id:
	case errorCode(o.Error) == noSuchLLQ:
		w.granted, w.held = nil, nil
	case w.held == nil && opcode(o.Opcode) == opSetup && h.Id == 8:
		w.held, w.seen = map[string]bool{}, map[uint16]bool{}
		w.apply(h)
	case w.held != nil && opcode(o.Opcode) == opEvent:
		w.post(acknowledgement(h))
		if !w.seen[h.Id] {
			w.seen[h.Id] = true
			w.apply(h)
		}
	}
}

func (w *wanderer) apply(h heard) {
	for _, change := range h.changes() {
		w.held[change[1:]] = true
		if change[0] == '-' {
			delete(w.held, change[1:])
		}
	}
}

// step lets a quarter of a second pass, in which each packet may arrive.
func (w *wanderer) step() {
	pass(250 * time.Millisecond)
	for len(w.inbox) > 0 {
		h := w.next()
		w.carry(func() { w.hear(h) })
	}
	packets := w.inFlight
	w.inFlight = nil
	for _, i := range w.random.Perm(len(packets)) {
		if w.random.IntN(3) == 0 {
			w.inFlight = append(w.inFlight, packets[i])
		} else {
			packets[i]()
		}
	}
}

func TestClientEndsUpRightWhateverTheNetworkDoes(t *testing.T) {
	t.Parallel()
	for seed := range uint64(100) {
		withServer(t, func(t *testing.T, r *rig) {
			w := &wanderer{client: r.client(1), random: rand.New(rand.NewPCG(seed, 0)), loss: 0.4}
			var count uint16
			r.machine.messageID = func() uint16 { count++; return count }
			w.size = minSize
			want := map[string]bool{}
			for step := range 400 {
				if step == 200 {
					w.loss = 0
				}
				if step < 200 && w.random.IntN(12) == 0 {
					records := slices.DeleteFunc(printers(w.random.IntN(80)), func(wire.Record) bool { return w.random.IntN(4) == 0 })
					r.set(records...)
					clear(want)
					for _, record := range records {
						target, _ := record.Target()
						want[target.First()] = true
					}
				}
				if step%8 == 0 {
					w.retry()
				}
				w.step()
			}
			if w.held == nil || !maps.Equal(w.held, want) {
				t.Errorf("seed %d: it holds %v, want %v", seed, w.held, want)
			}
		})
	}
}
