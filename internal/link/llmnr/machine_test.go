package llmnr

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link"
	"dotlocal/tests/lab"
)

// checks returns the different queries sent since the last call, with their counts.
func (s *sim) checks() map[string]int {
	counts := map[string]int{}
	for _, q := range s.asked {
		counts[fmt.Sprint(q.To, " ", dns.Class(q.Question[0].Qclass), " ", dns.Type(q.Question[0].Qtype), describe(q.Msg))]++
	}
	s.asked = nil
	return counts
}

func thrice(question string) map[string]int {
	return map[string]int{"224.0.0.252:5355 " + question: 3, "[ff02::1:3]:5355 " + question: 3}
}

func TestNameIsTentativeUntilCheckedThreeTimes(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1, eth0)
	dnstest.Equal(t, "before the check", s.ask("192.0.2.1", question("pi.", dns.TypeA)), "T "+ourA)
	s.wait(time.Hour)
	for i := 2; i < len(s.asked); i += 2 {
		if gap := s.asked[i].at - s.asked[i-2].at; gap < timeout || gap > timeout+jitter {
			t.Errorf("a gap of %s", gap)
		}
	}
	dnstest.Equal(t, "queries in an hour", s.checks(), thrice("IN ANY"))
	dnstest.Equal(t, "after the check", s.ask("192.0.2.1", question("pi.", dns.TypeA)), ourA)
}

func TestWhatBringsANewCheck(t *testing.T) {
	t.Parallel()
	flapped := eth0
	flapped.Epoch++
	for what, tc := range map[string]struct {
		before, after inet.Link
		checked       bool
		meanwhile     string
	}{
		"nothing":        {eth0, eth0, false, ourA},
		"a lost address": {eth0, newLink(1, "192.0.2.5/24", "fe80::5/64"), false, ourA},
		"a new address":  {eth0, newLink(1, "192.0.2.5/24", "fe80::5/64", "2001:db8::6/64"), true, ourA},
		"a new family":   {newLink(1, "192.0.2.5/24"), eth0, true, "T " + ourA},
		"a flap":         {eth0, flapped, true, "T " + ourA},
	} {
		s := established(t, tc.before)
		s.setLinks(tc.after)
		dnstest.Equal(t, what, s.ask("192.0.2.1", question("pi.", dns.TypeA)), tc.meanwhile)
		s.wait(time.Minute)
		dnstest.Equal(t, what, s.checks(), map[bool]map[string]int{true: thrice("IN ANY")}[tc.checked])
	}
}

func TestWhoWinsAConflict(t *testing.T) {
	t.Parallel()
	starting := func() *sim { return newSim(t, 1, eth0) }
	readdressed := func() *sim {
		s := established(t, newLink(1, "192.0.2.5/24", "fe80::5/64"))
		s.setLinks(eth0)
		return s
	}
	defending := func() *sim {
		s := established(t, eth0)
		s.ask("192.0.2.77", notice(dns.TypeA))
		return s
	}
	for _, tc := range []struct {
		why         string
		begin       func() *sim
		from, flags string
		keeps       bool
	}{
		{"a holder beats a newcomer", starting, "192.0.2.9", "", false},
		{"so does one with two interfaces", starting, "192.0.2.9", "C", false},
		{"and one found after a new address", readdressed, "192.0.2.9", "", false},
		{"of newcomers, the lower wins", starting, "192.0.2.1", "T", false},
		{"of newcomers, the higher loses", starting, "192.0.2.9", "T", true},
		{"the lower wins in IPv6, though both have IPv4", starting, "fe80::1", "T", false},
		{"the higher loses in IPv6", starting, "fe80::9", "T", true},
		{"our own reply is none", starting, "192.0.2.5", "", true},
		{"nor is one from an interface that is not used", starting, "192.0.2.2", "", true},
		{"nor one from off the link", starting, "10.0.0.1", "", true},
		{"of holders, the lower wins", defending, "192.0.2.1", "", false},
		{"of holders, the lower wins in IPv6", defending, "fe80::1", "", false},
		{"of holders, the higher loses", defending, "192.0.2.9", "", true},
	} {
		for _, answers := range [][]string{nil, {"pi. 30 A 192.0.2.9"}} {
			s := tc.begin()
			s.rival(tc.from, tc.flags, answers...)
			s.wait(2 * time.Second)
			want := map[bool]string{true: ourA, false: "silence"}[tc.keeps]
			dnstest.Equal(t, tc.why, []string{
				s.ask("192.0.2.1", question("pi.", dns.TypeA)), s.ask("fe80::1", question("pi.", dns.TypeA)),
				s.askTCP("192.0.2.5", "192.0.2.1", question("pi.", dns.TypeA)),
			}, []string{want, want, want})
		}
	}
}

func TestOnlyAReplyToTheCheckIsAConflict(t *testing.T) {
	t.Parallel()
	for what, spoil := range map[string]func(*dns.Msg, *uint16){
		"ID":    func(m *dns.Msg, _ *uint16) { m.Id++ },
		"name":  func(m *dns.Msg, _ *uint16) { m.Question[0].Name = "other." },
		"rcode": func(m *dns.Msg, _ *uint16) { m.Rcode = dns.RcodeServerFailure },
		"QR":    func(m *dns.Msg, _ *uint16) { m.Response = false },
		"port":  func(_ *dns.Msg, from *uint16) { *from++ },
	} {
		s := newSim(t, 1, eth0)
		q := s.lastCheck("192.0.2.1")
		reply, from := replyTo(q.Msg, ""), uint16(port)
		spoil(reply, &from)
		s.deliverReply(1, netip.AddrPortFrom(addr("192.0.2.1"), from), q.From, lab.Pack(reply))
		s.wait(2 * time.Second)
		dnstest.Equal(t, what, s.state(), link.StateEstablished)
	}
}

func TestNoticeIsVerifiedWithTheSameQuestionAndLogged(t *testing.T) {
	t.Parallel()
	s := established(t, eth0)
	dnstest.Equal(t, "reply to a notice", s.ask("192.0.2.77", notice(dns.TypeAAAA)), "silence")
	dnstest.Equal(t, "meanwhile", s.ask("192.0.2.1", question("pi.", dns.TypeA)), ourA)
	s.wait(time.Minute)
	dnstest.Equal(t, "queries", s.checks(), thrice("IN AAAA"))
	dnstest.Equal(t, "a false alarm", s.state(), link.StateEstablished)

	s.ask("192.0.2.77", notice(dns.TypeA))
	s.rival("192.0.2.9", "", "pi. 30 A 192.0.2.9")
	s.rival("192.0.2.1", "")
	const reported = "a neighbour reports an LLMNR conflict eth0 192.0.2.77 [192.0.2.5 192.0.2.9]"
	dnstest.Equal(t, "log", s.conflictsSeen, []string{
		reported, reported, "won an LLMNR conflict eth0 192.0.2.9 [192.0.2.9]", "lost an LLMNR conflict eth0 192.0.2.1 []",
	})
}

func TestFloodOfNoticesBringsFewQueries(t *testing.T) {
	t.Parallel()
	s := established(t, newLink(1, "192.0.2.5/24"))
	for range 10_000 {
		s.deliverQuery(1, addr("192.0.2.77"), lab.Pack(notice(dns.TypeA)))
		s.wait(ms)
	}
	if n := len(s.asked); n < 10 || n > 150 {
		t.Errorf("%d queries in ten seconds", n)
	}
}

func TestTakenNameIsTriedAgainAfterItsTTL(t *testing.T) {
	t.Parallel()
	for ttl, life := range map[int]time.Duration{0: time.Second, 30: 30 * time.Second, 120: 120 * time.Second, 1 << 30: time.Hour} {
		s := newSim(t, 1, eth0)
		s.deliverQuery(1, addr("192.0.2.1"), lab.Pack(question("pi.", dns.TypeA)))
		s.rival("192.0.2.9", "", fmt.Sprintf("pi. %d A 192.0.2.9", ttl))
		s.checks()
		s.wait(life - 2*jitter)
		dnstest.Equal(t, "too soon", s.ask("192.0.2.1", question("pi.", dns.TypeA)), "silence")
		s.wait(time.Hour)
		dnstest.Equal(t, "queries while nobody asks", s.checks(), nil)
		dnstest.Equal(t, "during the check", s.ask("192.0.2.1", question("pi.", dns.TypeA)), "T "+ourA)
		s.wait(2 * time.Second)
		dnstest.Equal(t, "after it", s.ask("192.0.2.1", question("pi.", dns.TypeA)), ourA)
	}
}

func TestNameIsLostOnOneLinkOnly(t *testing.T) {
	t.Parallel()
	s := established(t, eth0)
	s.setLinks(eth0, newLink(2, "198.51.100.5/24"))
	s.rival("198.51.100.9", "")
	s.deliverQuery(2, addr("198.51.100.1"), lab.Pack(question("pi.", dns.TypeA)))
	s.wait(time.Second)
	dnstest.Equal(t, "replies on the second link", len(s.gave), 0)
	dnstest.Equal(t, "on the first", s.ask("192.0.2.1", question("pi.", dns.TypeA)), ourA)
}

func TestReplyToACheckMayArriveAtTheOtherInterface(t *testing.T) {
	t.Parallel()
	s := established(t, eth0)
	s.setLinks(eth0, newLink(2, "192.0.2.6/24"))
	q := s.lastCheck("192.0.2.9")
	s.deliverReply(1, netip.AddrPortFrom(addr("192.0.2.9"), port), q.From, lab.Pack(replyTo(q.Msg, "")))
	dnstest.Equal(t, "state", s.linkAt(2).state, link.StateTaken)
}

func TestTwoInterfacesOnOneLinkSetC(t *testing.T) {
	t.Parallel()
	askOnBoth := func(s *sim, from string) (replies []string) {
		s.gave = nil
		for ifIndex := 1; ifIndex <= 2; ifIndex++ {
			s.deliverQuery(ifIndex, addr(from), lab.Pack(question("pi.", dns.TypeA)))
		}
		s.wait(time.Second)
		for _, reply := range s.gave {
			replies = append(replies, describe(reply.Msg))
		}
		slices.Sort(replies)
		return replies
	}
	eth1 := newLink(2, "192.0.2.6/24", "fe80::6/64")
	both := []string{"C " + ourA, "C [pi. 30 A 192.0.2.6]"}

	s := newSim(t, 1, eth0, eth1)
	q := s.lastCheck("fe80::1")
	s.deliverQuery(3-q.Link, q.From, q.Data)
	s.wait(2 * time.Second)
	dnstest.Equal(t, "after one heard the other's check", askOnBoth(s, "fe80::1"), both)
	s.setLinks(eth0)
	dnstest.Equal(t, "after one has gone", askOnBoth(s, "fe80::1"), []string{ourA})

	dnstest.Equal(t, "the first query that both hear", askOnBoth(established(t, eth0, eth1), "192.0.2.1"), both)

	// Two VLANs, on which each machine has one fe80:: address.
	s = newSim(t, 1, eth0, newLink(2, "198.51.100.5/24", "fe80::5/64"))
	q = s.lastCheck("fe80::1")
	s.deliverQuery(q.Link, q.From, q.Data)
	s.wait(2 * time.Second)
	dnstest.Equal(t, "separate links", askOnBoth(s, "fe80::1"), []string{ourA, "[pi. 30 A 198.51.100.5]"})
}

// exchange runs hosts on one link that delays each packet by a millisecond.
func exchange(hosts []*sim, d time.Duration) {
	for range d / ms {
		var asked, gave []sent
		for _, s := range hosts {
			s.wait(ms)
			asked, gave, s.asked, s.gave = append(asked, s.asked...), append(gave, s.gave...), nil, nil
		}
		for _, s := range hosts {
			for _, q := range asked {
				s.deliverQuery(1, q.From, q.Data)
			}
			for _, r := range gave {
				s.deliverReply(1, netip.AddrPortFrom(r.From, port), r.To.Addr(), r.Data)
			}
		}
	}
}

// Where the two families order the hosts differently, replies that cross can make
// every host lose. The name is then settled when it is next asked for.
func TestHostsWithOneNameEndWithOneHolder(t *testing.T) {
	t.Parallel()
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		joined := seed%2 == 0
		var hosts []*sim
		for i, v6 := range random.Perm(2 + random.IntN(3)) {
			s := newSim(t, random.Uint64(), newLink(1, fmt.Sprintf("192.0.2.%d/24", 10+i), fmt.Sprintf("fe80::%d/64", 10+v6)))
			if joined {
				s.wait(2 * time.Second)
				s.asked = nil
				s.deliverQuery(1, addr("192.0.2.77"), lab.Pack(notice(dns.TypeA)))
			}
			hosts = append(hosts, s)
		}
		holders := func() int {
			exchange(hosts, 2*time.Second)
			return len(slices.DeleteFunc(slices.Clone(hosts), func(s *sim) bool { return s.state() != link.StateEstablished }))
		}
		first := holders()
		for _, s := range hosts {
			s.wait(time.Minute)
			s.deliverQuery(1, addr("192.0.2.77"), lab.Pack(question("pi.", dns.TypeA)))
		}
		if later := holders(); first > 1 || later != 1 {
			t.Errorf("seed %d: %d of %d hosts hold the name, and a minute later %d", seed, first, len(hosts), later)
		}
	}
}
