package responder

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	piA      = "pi.local. 120 A 192.0.2.1!"
	piNSEC   = "pi.local. 120 NSEC pi.local. A!"
	laserPTR = "_ipp._tcp.local. 4500 PTR Laser._ipp._tcp.local."
	laserSRV = "Laser._ipp._tcp.local. 120 SRV 0 0 631 pi.local.!"
	laserTXT = `Laser._ipp._tcp.local. 4500 TXT "rp=q"!`
)

var legacy = netip.MustParseAddrPort("192.0.2.200:40000")

func laserPointer(ttl uint32) wire.Record {
	return wire.NewPointer(wire.MustName("_ipp._tcp.local"), wire.TypePTR, ttl, wire.MustName("Laser._ipp._tcp.local"))
}

func TestAnswersAndAdditionalRecords(t *testing.T) {
	t.Parallel()
	c := withServices(ipp, dnssd.Service{Instance: "Bare", Type: wire.MustName("_x._udp"), Host: wire.MustName("nas.local")})
	c.Aliases = []wire.Name{wire.MustName("wiki.local")}
	c.Hosts = []Host{{Name: wire.MustName("nas.local"), Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.9"), netip.MustParseAddr("2001:db8::9")}}}
	nas := []string{"nas.local. 120 A 192.0.2.9!", "nas.local. 120 AAAA 2001:db8::9!"}
	for question, want := range map[string][2][]string{
		"PI.Local A":                      {{piA}, {piNSEC}},
		"pi.local AAAA":                   {{piNSEC}},
		"pi.local HTTPS":                  {{piNSEC}},
		"1.2.0.192.in-addr.arpa PTR":      {{"1.2.0.192.in-addr.arpa. 120 PTR pi.local.!"}},
		"wiki.local A":                    {{"wiki.local. 120 A 192.0.2.1!"}, {"wiki.local. 120 NSEC wiki.local. A!"}},
		"nas.local A":                     {nas[:1], nas[1:]},
		"nas.local ANY":                   {nas},
		"_ipp._tcp.local PTR":             {{laserPTR}, {laserSRV, laserTXT, piA, piNSEC}},
		"_color._sub._ipp._tcp.local PTR": {{"_color._sub." + laserPTR}, {laserSRV, laserTXT, piA, piNSEC}},
		"Laser._ipp._tcp.local SRV":       {{laserSRV}, {piA, piNSEC}},
		"Laser._ipp._tcp.local A":         {{"Laser._ipp._tcp.local. 120 NSEC Laser._ipp._tcp.local. TXT SRV!"}},
		"Bare._x._udp.local ANY":          {{"Bare._x._udp.local. 120 SRV 0 0 0 nas.local.!", `Bare._x._udp.local. 4500 TXT ""!`}, nas},
		"_services._dns-sd._udp.local PTR": {{
			"_services._dns-sd._udp.local. 4500 PTR _ipp._tcp.local.", "_services._dns-sd._udp.local. 4500 PTR _x._udp.local.",
		}},
	} {
		s, _ := settled(t, c)
		p := only(t, s.ask(query(question)))
		dnstest.Lines(t, question, texts(p.Answers), want[0]...)
		dnstest.Lines(t, question+", additional", texts(p.Additional), want[1]...)
	}
}

func TestSilentAboutWhatIsNotItsOwn(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	s.send(stranger, response(address("other.local", "192.0.2.200")))
	chaos := query("pi.local A")
	chaos.Questions[0].Class = 3
	for _, m := range []wire.Message{query("other.local A"), query("_ipp._tcp.local SRV"), query("_http._tcp.local PTR"), chaos} {
		s.send(legacy, m)
		if len(s.ask(m)) > 0 {
			t.Errorf("answered %v", m.Questions)
		}
	}
}

func TestEachLinkHasItsOwnAddressesOnly(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	n := s.add(pi, newLink(1, "192.0.2.1/24", "2001:db8::1/64", "fe80::1/64"), newLink(2, "198.51.100.1/24"))
	n.segments[1] = 1
	s.run(time.Minute)
	s.send(netip.MustParseAddrPort("[fe80::9]:5353"), query("pi.local AAAA"))
	p := only(t, s.run(time.Second))
	dnstest.Lines(t, "records", texts(append(p.Answers, p.Additional...)), "pi.local. 120 AAAA 2001:db8::1!", "pi.local. 120 AAAA fe80::1!", piA)
	if p.To != mdns.Group(inet.IPv6) {
		t.Errorf("sent to %s", p.To)
	}
	dnstest.Lines(t, "the other link's reverse name", answers(s.ask(query("1.100.51.198.in-addr.arpa PTR"))))
}

func TestServiceOfOneFamilyIsSilentInTheOther(t *testing.T) {
	t.Parallel()
	v6 := ipp
	v6.Only = inet.IPv6
	s, _ := settled(t, withServices(v6), newLink(1, "192.0.2.1/24", "fe80::1/64"))
	dnstest.Lines(t, "IPv4", answers(s.ask(query("_ipp._tcp.local PTR"))))
	s.send(netip.MustParseAddrPort("[fe80::9]:5353"), query("_ipp._tcp.local PTR"))
	dnstest.Lines(t, "IPv6", answers(s.run(time.Second)), laserPTR)
}

func TestDelays(t *testing.T) {
	t.Parallel()
	truncated := query("pi.local A")
	truncated.Flags = wire.TC
	s, _ := settled(t, withServices(ipp))
	for _, tc := range []struct {
		m           wire.Message
		least, most time.Duration
	}{
		{query("pi.local A"), 0, 0},
		{query("_ipp._tcp.local PTR"), 20 * ms, 120 * ms},
		{query("_ipp._tcp.local PTR QU"), 20 * ms, 120 * ms},
		{query("pi.local A", "Laser._ipp._tcp.local TXT", "other.local A"), 20 * ms, 120 * ms},
		{truncated, 400 * ms, 500 * ms},
	} {
		for range 20 {
			s.run(time.Second)
			asked := s.now
			between(t, fmt.Sprint(tc.m.Questions), only(t, s.ask(tc.m)).at.Sub(asked), tc.least, tc.most)
		}
	}
}

func TestAnswersToQueriesInARowShareAPacket(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	s.send(stranger, query("_ipp._tcp.local PTR"))
	dnstest.Lines(t, "answers", texts(only(t, s.ask(query("pi.local A", "Laser._ipp._tcp.local TXT"))).Answers), laserPTR, piA, laserTXT)
}

func TestRecordIsMulticastAtMostOnceASecond(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	last, count := map[string]time.Time{}, 0
	for i := range 500 {
		s.send(stranger, query([]string{"pi.local A", "_ipp._tcp.local PTR", "Laser._ipp._tcp.local ANY"}[i%3]))
		for _, p := range s.run(10 * ms) {
			for _, r := range texts(slices.Concat(p.Answers, p.Additional)) {
				if gap := p.at.Sub(last[r]); gap < time.Second {
					t.Fatalf("%s again after %s", r, gap)
				}
				last[r] = p.at
				if r == piA {
					count++
				}
			}
		}
	}
	if count < 5 {
		t.Errorf("the address was sent %d times in 5 s", count)
	}
}

func TestKnownAnswerSuppressesWhileHalfItsTTLIsLeft(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp), newLink(1, "192.0.2.1/24", "192.0.2.2/24"))
	m := query("_ipp._tcp.local PTR")
	m.Answers = []wire.Record{laserPointer(2250)}
	dnstest.Lines(t, "half left", answers(s.ask(m)))
	m.Answers = []wire.Record{laserPointer(2249)}
	dnstest.Lines(t, "less left", answers(s.ask(m)), laserPTR)
	m = query("pi.local A")
	m.Answers = []wire.Record{address("pi.local", "192.0.2.1")}
	dnstest.Lines(t, "part of a unique set", answers(s.ask(m)), piA, "pi.local. 120 A 192.0.2.2!")
}

func TestKnownAnswersInLaterPacketsCountOnlyForTheirSender(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	first, more := query("_ipp._tcp.local PTR"), wire.Message{Answers: []wire.Record{laserPointer(4500)}}
	first.Flags = wire.TC
	s.send(stranger, first)
	dnstest.Lines(t, "the same querier", answers(s.ask(more)))
	s.send(netip.MustParseAddrPort("192.0.2.201:5353"), first)
	s.send(stranger, first)
	dnstest.Lines(t, "another querier waits", answers(s.ask(more)), laserPTR)

	s.run(time.Second)
	s.send(stranger, first)
	s.run(300 * ms)
	asked := s.now
	between(t, "the answer after a further TC", only(t, s.ask(wire.Message{Header: first.Header})).at.Sub(asked), 400*ms, 500*ms)
}

func TestAnswerThatAnotherGaveIsNotRepeated(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	s.send(stranger, query("_ipp._tcp.local PTR"))
	dnstest.Lines(t, "the same TTL", answers(s.ask(response(laserPointer(4500)))))
	s.run(time.Second)
	s.send(stranger, query("_ipp._tcp.local PTR"))
	dnstest.Lines(t, "a lower TTL", answers(s.ask(response(laserPointer(4000)))), laserPTR)
}

func TestRescuesItsRecordFromAnothersGoodbye(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	dnstest.Lines(t, "answers", answers(s.ask(response(laserPointer(0)))), laserPTR)
}

func TestQUGetsUnicastUnlessTheRecordIsDueForMulticast(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi)
	if p := only(t, s.ask(query("pi.local A QU"))); p.To != stranger || !p.Answers[0].Flush {
		t.Errorf("soon after an announcement: %q to %s", texts(p.Answers), p.To)
	}
	s.send(netip.MustParseAddrPort("203.0.113.9:5353"), query("pi.local A QU"))
	if p := only(t, s.run(31*time.Second)); p.To != group4 {
		t.Errorf("from another subnet: sent to %s", p.To)
	}
	if p := only(t, s.ask(query("pi.local A QU"))); p.To != group4 {
		t.Errorf("after a quarter of the TTL: sent to %s", p.To)
	}
}

func TestDirectQueryIsAnsweredFromTheAddressAsked(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi, newLink(1, "192.0.2.1/24", "192.0.2.2/24"))
	m, asked := query("pi.local A"), netip.MustParseAddr("192.0.2.2")
	m.ID = 77
	for _, from := range []netip.AddrPort{stranger, legacy} {
		s.post(0, 0, mdns.Packet{Source: from, Dest: asked, Message: m})
		if p := only(t, s.run(time.Second)); p.To != from || p.From != asked || p.ID != 77 {
			t.Errorf("reply %d from %s to %s", p.ID, p.From, p.To)
		}
	}
}

func TestLegacyReplyIsConventional(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(ipp))
	m := query("Pi.LOCAL A")
	m.ID = 4242
	s.send(legacy, m)
	p := only(t, s.run(time.Second))
	if p.To != legacy || p.ID != 4242 || !slices.Equal(p.Questions, m.Questions) || p.Flags != wire.QR|wire.AA {
		t.Errorf("reply %+v to %s", p.Message, p.To)
	}
	dnstest.Lines(t, "answers", texts(p.Answers), "Pi.LOCAL. 10 A 192.0.2.1")

	s.send(legacy, query("pi.local AAAA"))
	dnstest.Lines(t, "a missing type", texts(only(t, s.run(time.Second)).Answers))
	s.send(legacy, query("Laser._ipp._tcp.local SRV"))
	if data := only(t, s.run(time.Second)).Data; !strings.Contains(string(data), "\x02pi\x05local\x00") {
		t.Errorf("the SRV target is compressed: %q", data)
	}
	s.send(netip.MustParseAddrPort("203.0.113.9:40000"), m)
	dnstest.Lines(t, "from another subnet", answers(s.run(time.Second)))
}

func manyServices(count int) (services []dnssd.Service) {
	for i := range count {
		s := ipp
		s.Instance, s.TXT = fmt.Sprint("Printer number ", i), []string{"note=" + strings.Repeat("x", 100)}
		services = append(services, s)
	}
	return services
}

func TestPacketsFitTheLinkAndALargeRecordGoesAlone(t *testing.T) {
	t.Parallel()
	services := manyServices(256)
	services[0].TXT = slices.Repeat([]string{strings.Repeat("x", 249)}, 32)
	s := newSim(t, 1)
	n := s.add(withServices(services...))
	log := s.run(time.Minute)
	browse := s.ask(query("_ipp._tcp.local PTR"))
	for _, p := range append(log, browse...) {
		if len(p.Data) > n.links[0].MessageLimit() && len(p.Answers)+len(p.Questions) != 1 || p.Flags.Has(wire.TC) {
			t.Errorf("%d bytes with %d answers and %d questions, flags %x", len(p.Data), len(p.Answers), len(p.Questions), p.Flags)
		}
	}
	if got := len(answers(browse)); got != len(services) {
		t.Errorf("%d of %d services were listed", got, len(services))
	}
	s.send(legacy, query("_ipp._tcp.local PTR"))
	if p := only(t, s.run(time.Second)); len(p.Data) > legacySize || !p.Flags.Has(wire.TC) || len(p.Answers) == 0 {
		t.Errorf("a legacy reply of %d bytes with %d answers, flags %x", len(p.Data), len(p.Answers), p.Flags)
	}
}

func TestFloodOfQueriesIsBounded(t *testing.T) {
	t.Parallel()
	s, n := settled(t, withServices(ipp))
	truncated := query("_ipp._tcp.local PTR")
	truncated.Flags = wire.TC
	for range 3 * maxUnicasts {
		s.send(legacy, query("pi.local A"))
		s.send(stranger, truncated)
	}
	if sent, waiting := len(s.run(10*ms)), len(n.Machine.links[0].replies); sent != maxUnicasts || waiting != maxReplies {
		t.Errorf("%d packets sent and %d replies waiting", sent, waiting)
	}
}

func FuzzReceive(f *testing.F) {
	for _, m := range []wire.Message{
		query("pi.local A", "_ipp._tcp.local PTR QU"), response(address("pi.local", "192.0.2.9"), laserPointer(0)),
		probe("pi.local ANY", address("pi.local", "192.0.2.9")),
	} {
		f.Add(m.Pack(nil, mdns.MaxPacket), uint8(0))
	}
	f.Fuzz(func(t *testing.T, data []byte, mode uint8) {
		m, _, err := wire.ParseMulticast(data)
		if err != nil {
			return
		}
		s := newSim(t, 1)
		n := s.add(withServices(ipp))
		for range 4 {
			s.run(time.Duration(mode) * 5 * ms)
			s.send([]netip.AddrPort{stranger, legacy, netip.MustParseAddrPort("192.0.2.1:5353")}[mode%3], m)
		}
		s.run(time.Minute)
		if !n.next.IsZero() {
			t.Error("the machine never comes to rest")
		}
	})
}

func TestSharedRecordsNeedNoNameAndStayOnTheirLink(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	eth0, eth1 := newLink(1, "192.0.2.1/24"), newLink(2, "198.51.100.1/24")
	eth0.Name, eth1.Name = "eth0", "eth1"
	r := wire.NewPointer(wire.MustName("b._dns-sd._udp.local"), wire.TypePTR, dnssd.OtherTTL, wire.MustName("example.com"))
	n := s.add(Config{Shared: map[string][]wire.Record{"eth0": {r}}}, eth0, eth1)
	dnstest.Lines(t, "announcements", answers(s.run(time.Minute)), r.String(), r.String(), r.String())
	dnstest.Lines(t, "answers", answers(s.ask(query("b._dns-sd._udp.local PTR"))), r.String())
	dnstest.Lines(t, "names", n.states())
}
