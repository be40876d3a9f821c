package querier

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestRecordsAreLearnedFromEverySection(t *testing.T) {
	s := newSim(t, lan)
	m := s.response("!a.local. 120 A 192.0.2.1")
	m.Ns, m.Extra = dnstest.RRs("!b.local. 120 A 192.0.2.2"), dnstest.RRs("!c.local. 120 A 192.0.2.3")
	s.deliver(s.datagram(m))
	dnstest.Equal(t, "records", len(s.Dump(s.clock())), 3)
}

func TestQueriesAreNeverCached(t *testing.T) {
	s := newSim(t, lan)
	m := s.response(plugA)
	m.Response, m.Ns, m.Extra = false, m.Answer, m.Answer
	s.deliver(s.datagram(m))
	s.wantCached("plug.local", wire.TypeA)
}

func TestNamesOutsideTheLinkAreKeptOnlyWhenAsked(t *testing.T) {
	s := newSim(t, lan)
	s.hear("!www.example.com. 120 A 192.0.2.66", "!local. 120 DNAME evil.example.", "!plug.local. 120 CH TXT x")
	dnstest.Equal(t, "records", len(s.Dump(s.clock())), 0)
	dnstest.Equal(t, "drops", s.drops, map[Drop]uint64{DropForeignName: 2, DropClass: 1})
	k := s.begin(question("www.example.com", wire.TypeA))
	s.hear("!www.example.com. 120 A 192.0.2.66")
	s.wantEnd(k, 0, mdns.Answered, "192.0.2.66")
}

func TestGoodbye(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA, "!kept.local. 120 A 192.0.2.8")
	s.until(10 * time.Second)
	s.hear("!plug.local. 0 A 192.0.2.9", "kept.local. 0 A 192.0.2.8", "never.local. 0 A 192.0.2.7")
	s.wantCached("never.local", wire.TypeA)
	s.until(10999 * ms)
	s.wantCached("plug.local", wire.TypeA, "192.0.2.9")
	s.hear("kept.local. 120 A 192.0.2.8") // another responder rescues it
	s.until(11 * time.Second)
	s.wantCached("plug.local", wire.TypeA)
	s.wantCached("kept.local", wire.TypeA, "192.0.2.8")
}

func TestGoodbyeForOneAddressSparesTheOthers(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA, "!plug.local. 120 A 192.0.2.10")
	s.until(10 * time.Second)
	s.hear("!plug.local. 0 A 192.0.2.10")
	s.until(12 * time.Second)
	s.wantCached("plug.local", wire.TypeA, "192.0.2.9")
}

func TestCacheFlushSparesTheLastSecond(t *testing.T) {
	s := newSim(t, lan)
	s.hear("!plug.local. 120 A 192.0.2.1", plugAAAA)
	s.until(1500 * ms)
	s.hear("plug.local. 120 A 192.0.2.2")
	s.until(2 * time.Second)
	s.hear("!plug.local. 120 A 192.0.2.3")
	// The flushed address lasts a second more, but goes last.
	s.wantEnd(s.begin(question("plug.local", wire.TypeA)), 2*time.Second, mdns.Answered, "192.0.2.2", "192.0.2.3", "192.0.2.1")
	s.until(3 * time.Second)
	s.wantCached("plug.local", wire.TypeA, "192.0.2.2", "192.0.2.3")
	s.wantCached("plug.local", wire.TypeAAAA, "2001:db8::9")
}

func TestMisplacedFlushBitSparesOtherDevicesServices(t *testing.T) {
	s := newSim(t, lan)
	s.hear("_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.")
	s.until(5 * time.Second)
	s.hear("!_ipp._tcp.local. 4500 PTR b._ipp._tcp.local.", "_ipp._tcp.local. 4500 PTR B._IPP._tcp.local.")
	s.until(10 * time.Second)
	s.wantCached("_ipp._tcp.local", wire.TypePTR, "a._ipp._tcp.local.", "b._ipp._tcp.local.")
}

func TestEachLinkHasItsOwnCache(t *testing.T) {
	s := newSim(t, lan, wlan)
	s.hear(plugA)
	s.until(5 * time.Second)
	d := s.datagram(s.response("!plug.local. 120 A 198.51.100.9"))
	d.Link = wlan.Index
	s.deliver(d)
	s.until(10 * time.Second)
	s.wantCached("plug.local", wire.TypeA, "192.0.2.9", "198.51.100.9")
	s.setLinks(wlan)
	s.wantCached("plug.local", wire.TypeA, "198.51.100.9")
}

func TestChangeOfNetworkFlushesTheLink(t *testing.T) {
	for name, c := range map[string]struct {
		edit    func(*inet.Link)
		flushed bool
	}{
		"flap":            {func(l *inet.Link) { l.Epoch++ }, true},
		"other prefix":    {func(l *inet.Link) { l.Addrs = prefixes("192.0.2.1/24", "2001:db8:2::1/64") }, true},
		"privacy address": {func(l *inet.Link) { l.Addrs = prefixes("192.0.2.1/24", "2001:db8::77/64") }, false},
		"renamed":         {func(l *inet.Link) { l.Name = "eth0" }, false},
	} {
		t.Run(name, func(t *testing.T) {
			s, changed := newSim(t, dualLAN), dualLAN
			s.begin(question("plug.local", wire.TypeA))
			s.hear(plugA)
			c.edit(&changed)
			s.setLinks(changed)
			dnstest.Equal(t, "flushed", len(s.Dump(s.clock())) == 0, c.flushed)
			s.until(time.Hour)
			s.wantSentAt(0, 0) // no old name is asked again
		})
	}
}

func TestNewLinkForgetsMissesAndTakesWaitingLookups(t *testing.T) {
	s := newSim(t, wlan)
	k := s.begin(question("plug.local", wire.TypeA))
	s.until(2 * time.Second)
	waiting := s.begin(question("lamp.local", wire.TypeA))
	s.sent = nil
	s.setLinks(lan, wlan)
	dnstest.Equal(t, "asked on the new link", s.sent[0].questions(), []string{"lamp.local. A", "lamp.local. AAAA"})
	s.hear("!lamp.local. 120 A 192.0.2.8")
	s.wantEnd(waiting, 2*time.Second, mdns.Answered, "192.0.2.8")
	s.wantEnd(s.begin(k), 3500*ms, mdns.Miss)
}

func TestTimeSpentSuspendedCounts(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA)
	s.at = time.Hour // no wake-up on the way
	s.begin(question("plug.local", wire.TypeA))
	s.wantSentAt(time.Hour)
}

func TestReconfirm(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA, "!alive.local. 120 A 192.0.2.8")
	for _, name := range []string{"plug.local", "alive.local"} {
		dnstest.Equal(t, "records", s.Reconfirm(s.clock(), mdns.Dispute{Name: wire.MustName(name), Type: wire.TypeANY}), 1)
	}
	s.collect()
	dnstest.Equal(t, "known answers", len(s.sent[0].msg.Answer), 0)
	s.hear("!alive.local. 120 A 192.0.2.8")
	s.until(9999 * ms)
	s.wantSentAt(0, time.Second, 3*time.Second)
	s.wantCached("plug.local", wire.TypeA, "192.0.2.9")
	s.until(10 * time.Second)
	s.wantCached("plug.local", wire.TypeA)
	s.wantCached("alive.local", wire.TypeA, "192.0.2.8")
}

func TestPassiveObservationOfFailures(t *testing.T) {
	for name, c := range map[string]struct {
		gap     time.Duration
		known   []string
		edit    func(*inet.Datagram)
		answer  bool
		flushed bool
	}{
		"unanswered twice": {gap: time.Second, flushed: true},
		"answered":         {gap: time.Second, answer: true},
		"copies of one":    {gap: ms},
		"known answer":     {gap: time.Second, known: []string{"plug.local. 120 A 192.0.2.9"}},
		"QU":               {gap: time.Second, edit: func(d *inet.Datagram) { d.Data[len(d.Data)-2] |= 0x80 }},
		"legacy":           {gap: time.Second, edit: func(d *inet.Datagram) { d.Source = netip.MustParseAddrPort("192.0.2.7:4000") }},
		"other family":     {gap: time.Second, edit: func(d *inet.Datagram) { d.Source, d.Dest = device6, mdns.Group(inet.IPv6).Addr() }},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t, dualLAN)
			s.hear(plugA)
			d := s.query("plug.local.", wire.TypeA, c.known...)
			if c.edit != nil {
				c.edit(&d)
			}
			for _, at := range []time.Duration{5 * time.Second, 5*time.Second + c.gap} {
				s.until(at)
				s.deliver(d)
			}
			s.until(14 * time.Second)
			if c.answer {
				s.hear(plugA)
			}
			s.wantCached("plug.local", wire.TypeA, "192.0.2.9")
			s.until(16 * time.Second)
			dnstest.Equal(t, "flushed", len(s.Dump(s.clock())) == 0, c.flushed)
			s.wantSentAt()
		})
	}
}

func TestJunkEvictsNothingThatClientsUse(t *testing.T) {
	s := newSim(t, lan)
	s.cache.limit = 64 << 10
	s.begin(question("plug.local", wire.TypeA))
	s.hear(plugA, "!overheard.local. 120 A 192.0.2.8")
	for i := range 2000 {
		s.hear(fmt.Sprintf("!junk%d.local. 4500 A 192.0.2.66", i), fmt.Sprintf("_junk._tcp.local. 4500 PTR j%d._junk._tcp.local.", i))
	}
	s.check()
	s.wantCached("plug.local", wire.TypeA, "192.0.2.9")
	s.wantCached("overheard.local", wire.TypeA)
	k := s.begin(question("new.local", wire.TypeA))
	s.hear("!new.local. 120 A 192.0.2.7")
	s.wantEnd(k, 0, mdns.Answered, "192.0.2.7")
}

func TestOneNameCannotGrowWithoutBound(t *testing.T) {
	s := newSim(t, lan)
	for i := range 300 {
		s.hear(fmt.Sprintf("plug.local. 120 AAAA 2001:db8::%x", i), fmt.Sprintf(`types.local. 120 TYPE%d \# 1 00`, 1000+i))
	}
	dnstest.Equal(t, "records", len(s.Dump(s.clock())), maxSetSize+maxTypes)
}

func TestTenThousandDevicesFit(t *testing.T) {
	s := newSim(t, lan)
	service := wire.MustName("_http._tcp.local")
	for i := range 10000 {
		host := wire.MustName(fmt.Sprintf("device-%05d.local", i))
		instance, _ := service.Child(fmt.Sprintf("Device %05d", i))
		m := wire.Message{Header: wire.Header{Flags: wire.QR}, Answers: []wire.Record{
			wire.NewAddress(host, 120, netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)})),
			wire.NewPointer(service, wire.TypePTR, 4500, instance),
			wire.NewSRV(instance, 120, wire.SRV{Port: 80, Target: host}),
			wire.NewTXT(instance, 4500, "path=/", "model=a model name", "version=1.2.3"),
		}}
		s.deliver(inet.Datagram{Link: lan.Index, Source: device, Dest: mdns.Group(inet.IPv4).Addr(), Data: m.Pack(nil, mdns.MaxPacket)})
	}
	dnstest.Equal(t, "records", s.cache.records, 40000)
}
