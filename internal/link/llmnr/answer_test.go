package llmnr

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	ourA    = "[pi. 30 A 192.0.2.5]"
	reverse = "5.2.0.192.in-addr.arpa."
)

func (s *sim) askTCP(local, remote string, query *dns.Msg) string {
	m, _ := parse(lab.Pack(query))
	data := s.answerTCP(s.clock(), addr(local), addr(remote), &m)
	if data == nil {
		return "silence"
	}
	return describe(unpack(s, inet.Outgoing{Data: data}, s.at).Msg)
}

func TestAnswersOnlyForItsOwnNamesAndNeighbours(t *testing.T) {
	t.Parallel()
	s := established(t, eth0, newLink(2, "198.51.100.5/24"))
	for _, tc := range []struct {
		from, name string
		t          uint16
		want       string
	}{
		{"192.0.2.1", "PI.", dns.TypeA, "[PI. 30 A 192.0.2.5]"},
		{"192.0.2.1", "pi.", dns.TypeAAAA, "[pi. 30 AAAA 2001:db8::5] [pi. 30 AAAA fe80::5]"},
		{"fe80::1", "pi.", dns.TypeAAAA, "[pi. 30 AAAA fe80::5] [pi. 30 AAAA 2001:db8::5]"},
		{"192.0.2.1", "pi.", dns.TypeANY, ourA + " [pi. 30 AAAA 2001:db8::5] [pi. 30 AAAA fe80::5]"},
		{"192.0.2.1", reverse, dns.TypePTR, "[" + reverse + " 30 PTR pi.]"},
		{"192.0.2.1", "5.100.51.198.in-addr.arpa.", dns.TypePTR, "silence"},
		{"192.0.2.1", "www.pi.", dns.TypeA, "silence"},
		{"192.0.2.1", "other.", dns.TypeA, "silence"},
		{"203.0.113.1", "pi.", dns.TypeA, "silence"},
	} {
		dnstest.Equal(t, fmt.Sprint(tc), s.ask(tc.from, question(tc.name, tc.t)), tc.want)
	}
}

func TestEmptyReplyHasAnSOA(t *testing.T) {
	t.Parallel()
	s := established(t, newLink(1, "192.0.2.5/24"))
	soa := func(name string) string { return "[" + name + " 30 SOA " + name + " . 0 0 0 0 30]" }
	dnstest.Equal(t, "AAAA", s.ask("192.0.2.1", question("pi.", dns.TypeAAAA)), "authority"+soa("pi."))
	dnstest.Equal(t, "NS", s.ask("192.0.2.1", question("Pi.", dns.TypeNS)), "authority"+soa("Pi."))
	dnstest.Equal(t, "reverse", s.ask("192.0.2.1", question(reverse, dns.TypeTXT)), "authority"+soa(reverse))
	dnstest.Equal(t, "over TCP", s.askTCP("192.0.2.5", "192.0.2.1", question("pi.", dns.TypeMX)), "authority"+soa("pi."))
	dnstest.Equal(t, "the SOA itself", s.ask("192.0.2.1", question("pi.", dns.TypeSOA)), soa("pi."))
}

func TestQueriesThatAreDiscardedAndFieldsThatAreIgnored(t *testing.T) {
	t.Parallel()
	s, extra := established(t, eth0), dnstest.RRs("pi. 30 A 192.0.2.9")
	for what, tc := range map[string]struct {
		change func(*dns.Msg)
		want   string
	}{
		"rcode":          {func(m *dns.Msg) { m.Rcode = dns.RcodeNameError }, ourA},
		"extended rcode": {func(m *dns.Msg) { m.SetEdns0(1232, false).Rcode = dns.RcodeBadCookie }, ourA + " additional[OPT]"},
		"TC and T":       {func(m *dns.Msg) { m.Truncated, m.RecursionDesired = true, true }, ourA},
		"Z": {func(m *dns.Msg) {
			m.RecursionAvailable, m.Zero, m.AuthenticatedData, m.CheckingDisabled = true, true, true, true
		}, ourA},
		"additional":    {func(m *dns.Msg) { m.Extra = extra }, ourA},
		"any class":     {func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassANY }, ourA},
		"another class": {func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }, "silence"},
		"a reply":       {func(m *dns.Msg) { m.Response = true }, "silence"},
		"opcode":        {func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate }, "silence"},
		"no question":   {func(m *dns.Msg) { m.Question = nil }, "silence"},
		"two questions": {func(m *dns.Msg) { m.Question = append(m.Question, m.Question...) }, "silence"},
		"answer":        {func(m *dns.Msg) { m.Answer = extra }, "silence"},
		"authority":     {func(m *dns.Msg) { m.Ns = extra }, "silence"},
	} {
		m := question("pi.", dns.TypeA)
		tc.change(m)
		dnstest.Equal(t, what, s.ask("192.0.2.1", m), tc.want)
	}
	m := question("pi.", dns.TypeA)
	m.Extra = extra
	data := lab.Pack(m)
	dnstest.Equal(t, "a broken additional record", s.askBytes("192.0.2.1", data[:len(data)-1]), ourA)
}

func TestErrorIsToldOnlyOverTCP(t *testing.T) {
	t.Parallel()
	s, m := established(t, eth0), question("pi.", dns.TypeA).SetEdns0(1232, false)
	m.IsEdns0().SetVersion(1)
	dnstest.Equal(t, "UDP", s.ask("192.0.2.1", m), "TC additional[OPT]")
	dnstest.Equal(t, "TCP", s.askTCP("192.0.2.5", "192.0.2.1", m), "rcode=16 additional[OPT]")
}

func TestReplyFitsTheLinkAndTheAskersBuffer(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		addrs     int
		edns      uint16
		truncated bool
	}{{30, 0, false}, {60, 0, true}, {30, 512, true}, {10, 100, false}, {60, 4096, true}} {
		var prefixes []string
		for i := range tc.addrs {
			prefixes = append(prefixes, fmt.Sprintf("2001:db8::1:%x/64", i))
		}
		s, m := established(t, newLink(1, prefixes...)), question("pi.", dns.TypeAAAA)
		if tc.edns > 0 {
			m.SetEdns0(tc.edns, false)
		}
		dnstest.Equal(t, fmt.Sprint(tc), strings.HasPrefix(s.ask("2001:db8::1", m), "TC"), tc.truncated)
		dnstest.Equal(t, "over TCP", strings.Count(s.askTCP("2001:db8::1:0", "2001:db8::1", m), "AAAA"), tc.addrs)
	}
}

func TestPacketsLeaveFromAnAddressOfTheirLink(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1, newLink(1, "169.254.0.5/16", "192.0.2.5/24", "203.0.113.5/24", "2001:db8::5/64", "fe80::5/64"), newLink(2, "198.51.100.5/24"))
	s.wait(2 * time.Second)
	var sources []string
	for _, q := range s.asked {
		sources = append(sources, fmt.Sprint(q.Link, " ", q.From))
	}
	slices.Sort(sources)
	dnstest.Equal(t, "checks", slices.Compact(sources), []string{"1 192.0.2.5", "1 fe80::5", "2 198.51.100.5"})
	for asker, want := range map[string]string{"203.0.113.1": "203.0.113.5", "169.254.0.1": "169.254.0.5", "fe80::1": "fe80::5", "2001:db8::1": "2001:db8::5"} {
		s.ask(asker, question("pi.", dns.TypeA))
		dnstest.Equal(t, "reply to "+asker, s.gave[0].From.String(), want)
	}
}

func TestConnectionBelongsToTheLinkOfItsZone(t *testing.T) {
	t.Parallel()
	s := established(t, eth0, newLink(2, "198.51.100.5/24", "fe80::5/64"))
	for zone, want := range map[string]string{"eth0": ourA, "eth1": "[pi. 30 A 198.51.100.5]", "2": "[pi. 30 A 198.51.100.5]", "eth7": "silence"} {
		dnstest.Equal(t, zone, s.askTCP("fe80::5%"+zone, "fe80::1%"+zone, question("pi.", dns.TypeA)), want)
	}
	dnstest.Equal(t, "from another link", s.askTCP("192.0.2.5", "198.51.100.1", question("pi.", dns.TypeA)), "silence")
}

type routeTo netip.Prefix

func (r routeTo) OnLink(_ int, addr netip.Addr) bool { return netip.Prefix(r).Contains(addr) }

func TestSecondSubnetIsAnsweredAndADeprecatedAddressLeftOut(t *testing.T) {
	t.Parallel()
	l := newLink(1, "192.0.2.5/24", "2001:db8::5/64", "2001:db8:1::5/64")
	l.Deprecated, l.Routes = []netip.Addr{addr("2001:db8::5")}, routeTo(netip.MustParsePrefix("203.0.113.0/24"))
	dnstest.Equal(t, "reply", established(t, l).ask("203.0.113.1", question("pi.", dns.TypeAAAA)), "[pi. 30 AAAA 2001:db8:1::5]")
}

func TestOnlyTentativeRepliesAreJittered(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1, eth0)
	delays := func() map[time.Duration]bool {
		seen := map[time.Duration]bool{}
		for range 5 {
			asked := s.at
			s.ask("192.0.2.1", question("pi.", dns.TypeA))
			seen[s.gave[0].at-asked] = true
		}
		return seen
	}
	dnstest.Equal(t, "different delays", len(delays()), 5)
	s.wait(2 * time.Second)
	dnstest.Equal(t, "delays of a unique name", delays(), map[time.Duration]bool{0: true})
}

func TestRepliesAreBounded(t *testing.T) {
	t.Parallel()
	for _, s := range []*sim{newSim(t, 1, eth0), established(t, eth0)} {
		for range 2 * maxReplies {
			s.deliverQuery(1, addr("192.0.2.1"), lab.Pack(question("pi.", dns.TypeA)))
		}
		s.wait(2 * time.Second)
		dnstest.Equal(t, "replies in a second", len(s.gave), maxReplies)
		dnstest.Equal(t, "afterwards", s.ask("192.0.2.1", question("pi.", dns.TypeA)), ourA)
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(lab.Pack(question("pi.", dns.TypeANY).SetEdns0(512, false)))
	f.Add(lab.Pack(notice(dns.TypeA)))
	f.Add(lab.Pack(replyTo(question("pi.", dns.TypeA), "C", "pi. 30 A 192.0.2.9")))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, a := established(t, eth0), newAsker(t, eth0)
		s.deliverQuery(1, addr("192.0.2.1"), data)
		s.deliverReply(1, netip.AddrPortFrom(addr("192.0.2.1"), port), addr("192.0.2.5"), data)
		a.deliver(1, netip.AddrPortFrom(addr("192.0.2.1"), port), data)
		a.deliver(1, netip.AddrPortFrom(addr("192.0.2.9"), port), data)
		a.until(time.Second)
		for _, reply := range s.gave {
			if !reply.Response || reply.Rcode != 0 || len(reply.Question) != 1 || len(reply.Data) > eth0.MessageLimit() {
				t.Errorf("replied %v", reply.Msg)
			}
		}
	})
}
