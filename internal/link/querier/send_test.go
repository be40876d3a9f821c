package querier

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
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestQueryFormat(t *testing.T) {
	s := newSim(t, dualLAN)
	s.begin(question("plug.local", wire.TypeAAAA))
	dnstest.Equal(t, "packets", len(s.sent), 2)
	for i, p := range s.sent {
		dnstest.Equal(t, "destination", p.To.String(), []string{"224.0.0.251:5353", "[ff02::fb]:5353"}[i])
		dnstest.Equal(t, "ephemeral port", p.Ephemeral, false)
		dnstest.Equal(t, "header", p.Data[:4], []byte{0, 0, 0, 0})
		dnstest.Equal(t, "questions", p.msg.Question, []dns.Question{
			{Name: "plug.local.", Qtype: dns.TypeA, Qclass: dns.ClassINET},
			{Name: "plug.local.", Qtype: dns.TypeAAAA, Qclass: dns.ClassINET},
		})
	}
}

func TestAddressQuestionsTravelApart(t *testing.T) {
	s := newSim(t, lan)
	s.begin(question("plug.local", wire.TypeTXT))
	dnstest.Equal(t, "packets", [][]string{s.sent[0].questions(), s.sent[1].questions()},
		[][]string{{"plug.local. A", "plug.local. AAAA"}, {"plug.local. TXT"}})
}

func TestKnownAnswersHaveHalfTheirLifeLeft(t *testing.T) {
	s := newSim(t, lan)
	s.hear("_ipp._tcp.local. 100 PTR old._ipp._tcp.local.", "!_ipp._tcp.local. 200 PTR young._ipp._tcp.local.")
	s.until(60 * time.Second)
	s.begin(question("_ipp._tcp.local", wire.TypePTR))
	dnstest.Equal(t, "known answers", fmt.Sprint(s.sent[0].msg.Answer), "[_ipp._tcp.local.\t140\tIN\tPTR\tyoung._ipp._tcp.local.]")
}

func TestKnownAnswersContinueAcrossPackets(t *testing.T) {
	s := newSim(t, lan)
	for i := range 100 {
		s.hear(fmt.Sprintf("_ipp._tcp.local. 4500 PTR %s%d._ipp._tcp.local.", strings.Repeat("x", 40), i))
	}
	s.begin(question("_ipp._tcp.local", wire.TypePTR))
	known := 0
	for i, p := range s.sent {
		known += len(p.msg.Answer)
		dnstest.Equal(t, "TC", p.msg.Truncated, i < len(s.sent)-1)
		dnstest.Equal(t, "has the question", len(p.msg.Question) == 1, i == 0)
		dnstest.Equal(t, "fits the MTU", len(p.Data)+48 <= 1500, true)
	}
	dnstest.Equal(t, "known answers", known, 100)
	s.wantSentAt(0, 0, 0, 0)
}

func TestDuplicateQuestionSuppression(t *testing.T) {
	const known, unknown = "_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.", "_ipp._tcp.local. 4500 PTR b._ipp._tcp.local."
	for name, c := range map[string]struct {
		known      []string
		edit       func(*inet.Datagram)
		suppressed bool
	}{
		"same question":           {nil, func(*inet.Datagram) {}, true},
		"same known answer":       {[]string{known}, func(*inet.Datagram) {}, true},
		"answer that we lack":     {[]string{unknown}, func(*inet.Datagram) {}, false},
		"QU":                      {nil, func(d *inet.Datagram) { d.Data[len(d.Data)-2] |= 0x80 }, false},
		"more known answers (TC)": {nil, func(d *inet.Datagram) { d.Data[2] |= 2 }, false},
		"legacy port":             {nil, func(d *inet.Datagram) { d.Source = netip.MustParseAddrPort("192.0.2.9:40000") }, false},
		"our own echo":            {nil, func(d *inet.Datagram) { d.Source = netip.MustParseAddrPort("192.0.2.1:5353") }, false},
		"other family":            {nil, func(d *inet.Datagram) { d.Source, d.Dest = device6, mdns.Group(inet.IPv6).Addr() }, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t, lan)
			s.hear(known)
			s.watch("_ipp._tcp.local", wire.TypePTR)
			s.until(900 * ms)
			d := s.query("_ipp._tcp.local.", wire.TypePTR, c.known...)
			c.edit(&d)
			s.deliver(d)
			s.until(2 * time.Second)
			dnstest.Equal(t, "second query suppressed", len(s.sent) == 1, c.suppressed)
			s.until(4 * time.Second)
			dnstest.Equal(t, "third query sent", s.sent[len(s.sent)-1].at > 3*time.Second, true)
		})
	}
}

func TestAnothersAQuestionDoesNotSuppressOurAAAA(t *testing.T) {
	s := newSim(t, lan)
	s.begin(question("plug.local", wire.TypeAAAA))
	s.until(900 * ms)
	s.deliver(s.query("plug.local.", wire.TypeA))
	s.until(2 * time.Second)
	s.wantSentAt(0, time.Second)
}

func (s *sim) wantRate(limit int) {
	s.Helper()
	for _, l := range s.links {
		times := slices.DeleteFunc(slices.Clone(s.sent), func(p sent) bool { return p.Link != l.Index })
		for i := limit; i < len(times); i++ {
			if times[i].at-times[i-limit].at < time.Second {
				s.Fatalf("%d packets on %s between %s and %s", limit+1, l.Name, times[i-limit].at, times[i].at)
			}
		}
	}
}

func TestRateLimitHoldsAndQuestionsArePacked(t *testing.T) {
	s := newSim(t, dualLAN)
	for i := range 200 {
		s.begin(question(fmt.Sprintf("absent%d.local", i), wire.TypeA))
	}
	s.until(50 * ms)
	s.begin(question("plug.local", wire.TypeA))
	s.until(time.Minute)
	s.wantRate(20)
	for k, end := range s.finished {
		dnstest.Equal(t, k.Name.String(), end.Outcome, mdns.Miss)
	}
	i := slices.IndexFunc(s.sent, func(p sent) bool { return slices.Contains(p.questions(), "plug.local. A") })
	if s.sent[i].at > 250*ms {
		t.Errorf("a newcomer was first asked at %s", s.sent[i].at)
	}
}

func TestRemoteFloodLeavesRoomForThisMachine(t *testing.T) {
	s := newSim(t, dualLAN)
	for i := range 5000 {
		s.until(max(s.at, time.Duration(i)*ms))
		s.begin(mdns.Lookup{Name: wire.MustName(fmt.Sprintf("junk%d.local", i)), Type: wire.TypeA, Link: lan.Index, Remote: true})
		if i%1000 != 500 {
			continue
		}
		name, began := fmt.Sprintf("real%d.local", i), s.at
		s.begin(question(name, wire.TypeA))
		s.until(began + 300*ms)
		if !slices.ContainsFunc(s.sent, func(p sent) bool { return slices.Contains(p.questions(), name+". A") }) {
			t.Errorf("%s was not asked within 300 ms", name)
		}
	}
	s.wantRate(20)
}

func TestOneShotMode(t *testing.T) {
	held := lan
	held.OneShot = inet.IPv4
	s := newSim(t, held)
	k := s.begin(question("plug.local", wire.TypeA))
	if p := s.sent[0]; !p.Ephemeral || p.msg.Id == 0 {
		t.Fatalf("query from the ephemeral port: %t, ID %d", p.Ephemeral, p.msg.Id)
	}
	s.replyOneShot(s.sent[0].msg.Id, "plug.local. 10 A 192.0.2.9")
	s.wantEnd(k, 0, mdns.Answered, "192.0.2.9")
	s.replyOneShot(s.sent[0].msg.Id+1, "wrong-id.local. 10 A 192.0.2.7")
	dnstest.Equal(t, "awaits replies", s.Advance(s.clock()).AwaitsOneShot, true)
	dnstest.Equal(t, "until", s.next.Sub(start), 2*time.Second)
	s.until(2001 * ms)
	dnstest.Equal(t, "still awaits replies", s.Advance(s.clock()).AwaitsOneShot, false)
	s.replyOneShot(s.sent[0].msg.Id, "late.local. 10 A 192.0.2.7")
	dnstest.Equal(t, "drops", s.drops, map[Drop]uint64{DropUnsolicited: 2})

	// Avahi drops a legacy query with known answers; small devices reply with ID 0.
	k = s.begin(question("plug.local", wire.TypeHINFO))
	dnstest.Equal(t, "known answers", len(s.sent[1].msg.Answer), 0)
	s.replyOneShot(0, `plug.local. 10 HINFO "a" "b"`)
	s.wantEnd(k, 2001*ms, mdns.Answered, `"a" "b"`)
}

func (s *sim) replyOneShot(id uint16, lines ...string) {
	m := s.response(lines...)
	m.Id = id
	d := s.datagram(m)
	d.Dest, d.Ephemeral = lan.Addrs[0].Addr(), true
	s.deliver(d)
}

func TestLossyLinkAddsOneShotQueries(t *testing.T) {
	s := newSim(t, lan)
	s.begin(question("plug.local", wire.TypeA))
	s.until(1005 * ms)
	s.hear(plugA, plugAAAA)
	const began = 10 * time.Second
	s.until(began)
	s.sent = nil
	s.wantEnd(s.begin(question("absent.local", wire.TypeA)), began+1500*ms, mdns.Miss)
	var regular, oneShot []time.Duration
	for _, p := range s.sent {
		if p.Ephemeral {
			oneShot = append(oneShot, p.at-began)
		} else {
			regular = append(regular, p.at-began)
		}
	}
	dnstest.Equal(t, "from port 5353", regular, []time.Duration{0, time.Second})
	dnstest.Equal(t, "one-shot", oneShot, []time.Duration{150 * ms, 350 * ms, 650 * ms, 1250 * ms})

	s.until(time.Hour)
	s.sent = nil
	s.begin(question("absent.local", wire.TypeA))
	s.until(2 * time.Hour)
	s.wantSentAt(time.Hour, time.Hour+time.Second)
}

// With 30% loss each way one query gets through 49% of the time, and two 74%.
func TestLookupsSurviveHeavyLoss(t *testing.T) {
	s, random, found := newSim(t, lan), rand.New(rand.NewPCG(3, 4)), 0
	const lookups = 500
	for i := range lookups {
		name := fmt.Sprintf("dev%d.local.", i)
		s.sent = nil
		k := s.begin(question(name, wire.TypeA))
		for end := s.at + 2*time.Second; s.at < end; s.until(s.at + 10*ms) {
			for _, p := range s.sent {
				if random.Float64() >= 0.49 {
					continue
				}
				if p.Ephemeral {
					s.replyOneShot(p.msg.Id, name+" 10 A 192.0.2.9")
				} else {
					s.hear("!" + name + " 120 A 192.0.2.9")
				}
			}
			s.sent = nil
		}
		if s.finished[k].Outcome == mdns.Answered {
			found++
		}
	}
	if found < lookups*96/100 {
		t.Errorf("%d of %d lookups succeeded", found, lookups)
	}
}
