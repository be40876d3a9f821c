package responder

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

var (
	dualStack = newLink(1, "192.0.2.1/24", "fe80::1/64")
	here      = netip.MustParseAddrPort("192.0.2.1:5353")
)

// startOther plays a responder on the machine that answers our questions.
func (s *sim) startOther(records ...wire.Record) {
	s.tap = func(_ int, p mdns.Packet) {
		if len(p.Questions) > 0 && p.Source == here {
			s.post(5*ms, 0, mdns.Packet{Source: here, Dest: p.Dest, Message: response(records...)})
		}
	}
}

func TestHostNameIsLeftToAnotherResponderOnThisMachine(t *testing.T) {
	t.Parallel()
	s, n := settled(t, withServices(ipp), dualStack)
	theirs := []wire.Record{address("pi.local", "192.0.2.1"), address("pi.local", "fe80::1")}
	for _, r := range theirs { // Avahi may probe for each type apart
		s.send(here, probe("pi.local ANY", r))
	}
	if log := s.run(time.Minute); len(log) > 0 || n.HeardOther().IsZero() {
		t.Errorf("heard the other: %v; sent %q", n.HeardOther(), answers(log))
	}
	dnstest.Lines(t, "names", n.states(), "pi.local yielded", "Laser._ipp._tcp.local established")
	dnstest.Lines(t, "answers", answers(s.ask(query("pi.local ANY"))))
	s.send(here, response(theirs...))
	if log := s.run(time.Minute); len(log) > 0 {
		t.Errorf("%d packets although the other responder answered", len(log))
	}
	s.ask(query("pi.local A"))
	if slices.ContainsFunc(s.run(time.Minute), func(p sent) bool { return p.WantsUnicast }) {
		t.Error("asked for unicast on a shared port")
	}
	dnstest.Lines(t, "once it is silent", n.states(), "pi.local established", "Laser._ipp._tcp.local established")
}

func TestAnswersForTheAddressTypeThatTheOtherLacks(t *testing.T) {
	t.Parallel()
	const a, aaaa = "pi.local. 120 A 192.0.2.1!", "pi.local. 120 AAAA fe80::1!"
	for _, tc := range []struct {
		theirs     wire.Record
		kept, back string
	}{{address("pi.local", "fd00::7"), a, aaaa}, {address("pi.local", "192.0.2.7"), aaaa, a}} {
		for _, head := range []time.Duration{0, time.Minute} {
			s := newSim(t, 1)
			n := s.add(pi, dualStack)
			s.run(head)
			s.startOther(tc.theirs, wire.NewTXT(tc.theirs.Name, hostTTL, "x"))
			s.send(here, probe("pi.local ANY", tc.theirs))
			s.run(time.Minute)
			dnstest.Lines(t, "names", n.states(), "pi.local established")
			if got := n.Names()[0].Yielded; got != tc.theirs.Type {
				t.Errorf("yielded %v beside %v", got, tc.theirs)
			}
			// The question for both types also starts a check of the other.
			for range 10 {
				p := s.ask(query("pi.local ANY"))[0]
				dnstest.Lines(t, "answer", texts(slices.Concat(p.Answers, p.Additional)), tc.kept)
				s.run(200 * ms)
			}
			dnstest.Lines(t, "denial", answers(s.ask(query("pi.local "+tc.theirs.Type.String()))))
			s.run(time.Minute)
			if !n.next.IsZero() || len(n.conflicts) > 0 {
				t.Errorf("a deadline at %v; %d conflicts", n.next, len(n.conflicts))
			}

			s.tap = nil
			goodbye := tc.theirs
			goodbye.TTL = 0
			s.send(here, response(goodbye))
			if got := answers(s.run(time.Minute)); !slices.Contains(got, tc.back) {
				t.Errorf("after the other's goodbye: %q", got)
			}
		}
	}
}

func TestOthersDenialOfOurAddressIsCorrected(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi, dualStack)
	theirs := address("pi.local", "fd00::7")
	s.send(here, response(theirs, wire.NewNSEC(theirs.Name, hostTTL, theirs.Name, wire.TypeAAAA)))
	dnstest.Lines(t, "sent", answers(s.run(time.Minute)), "pi.local. 120 A 192.0.2.1!")
}

func TestNameIsLeftOnlyOnTheLinksWhereTheOtherAnswers(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi, newLink(1, "192.0.2.1/24"), newLink(2, "198.51.100.1/24"))
	n.segments[1] = 1
	s.send(here, response(address("pi.local", "192.0.2.1")))
	s.run(time.Second)
	s.post(ms, 1, mdns.Packet{Source: stranger, Dest: group4.Addr(), Message: query("pi.local A")})
	dnstest.Lines(t, "answers", answers(s.ask(query("pi.local A"))), "pi.local. 120 A 198.51.100.1!")
}

func TestPartlyYieldedNameIsDefended(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi, dualStack)
	s.send(here, response(address("pi.local", "fd00::7")))
	late := s.add(pi)
	s.run(time.Minute)
	dnstest.Lines(t, "the latecomer", late.states(), "pi-2.local established")
}
