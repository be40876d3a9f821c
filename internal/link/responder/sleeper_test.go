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
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const nasSeq = 7

var (
	nas       = SleeperID{"eth1", inet.MAC{2, 0, 0, 0, 0, 7}}
	nasSource = netip.MustParseAddrPort("192.0.2.7:5353")
	nasA      = flushing(address("nas.local", "192.0.2.7"))
	nasOtherA = flushing(address("nas.local", "192.0.2.8"))
)

func flushing(r wire.Record) wire.Record {
	r.Flush = true
	return r
}

func reverseOf(r wire.Record) wire.Record {
	return flushing(wire.NewPointer(wire.ReverseName(addrOf(r)), wire.TypePTR, hostTTL, r.Name))
}

func serviceOnNAS(label string) (records []wire.Record) {
	name, _ := wire.MustName("_ipp._tcp.local").Child(label)
	for _, e := range (&dnssd.Service{Type: ipp.Type, Port: 631}).Entries(name) {
		records = append(records, e.On(nasA.Name))
	}
	return records
}

func nasRecords() []wire.Record { return append(serviceOnNAS("Queue"), nasA, reverseOf(nasA)) }

func withOwner(m wire.Message, seq uint8) wire.Message {
	m.EDNS = &wire.EDNS{Options: []wire.Option{sleep.Owner{Seq: seq, MAC: nas.MAC, WakeMAC: nas.MAC}.Option()}}
	return m
}

func (s *sim) hold(n *node, id SleeperID, records ...wire.Record) (refused []string) {
	s.t.Helper()
	names, err := n.holdSleeper(s.now, id, nasSeq, records)
	if err != nil {
		s.t.Fatal(err)
	}
	n.next = s.now
	for _, name := range names {
		refused = append(refused, name.Short())
	}
	return refused
}

// proxying returns a network whose one machine has long answered for nas.
func proxying(t *testing.T) (*sim, *node) {
	s, pi := settled(t, Config{Host: "pi"})
	s.hold(pi, nas, nasRecords()...)
	s.run(10 * time.Second)
	return s, pi
}

func (s *sim) answersForNAS() bool {
	s.run(2 * time.Second)
	return len(s.ask(query("nas.local A"))) > 0
}

func goodbyesIn(log []sent) (names []string) {
	for _, p := range log {
		for _, r := range p.Answers {
			if r.TTL == 0 {
				names = append(names, r.Name.Short()+" "+r.Type.String())
			}
		}
	}
	return names
}

func TestASleeperIsAnnouncedAndAnsweredForOnItsLinkAlone(t *testing.T) {
	s, pi := settled(t, piWithLoopback, newLink(1, "192.0.2.1/24"), newLink(2, "198.51.100.1/24"))
	pi.segments[1], pi.loopbackChanges = 1, nil
	pi.SetSharedPort(true)
	s.hold(pi, nas, nasRecords()...)
	log := s.run(10 * time.Second)
	dnstest.Equal(t, "announcements", len(log), announceCount)
	for _, p := range log {
		if p.Link != 1 || len(p.Answers) != len(nasRecords()) {
			t.Errorf("on link %d: %q", p.Link, texts(p.Answers))
		}
	}
	dnstest.Lines(t, "AAAA", answers(s.ask(query("NAS.local AAAA"))), "nas.local. 120 NSEC nas.local. A!")
	dnstest.Lines(t, "defence", answers(s.ask(probe("nas.local ANY", nasOtherA))), texts([]wire.Record{nasA})...)
	dnstest.Equal(t, "on loopback", len(pi.loopbackChanges), 0)
	dnstest.Equal(t, "origin", pi.recordOrigin(dnssd.Scope{}, nasA), dnssd.Origin{})

	s.hold(pi, nas, nasRecords()...)
	s.configure(pi, piWithLoopback)
	dnstest.Lines(t, "after the same again", answers(s.run(10*time.Second)))
	pi.links[0].Index = 3
	s.relink(pi)
	s.run(10 * time.Second)
	dnstest.Equal(t, "answered on an interface that was made again", s.answersForNAS(), true)
}

func TestASleeperIsGivenUpToItsOwnerWithoutAWord(t *testing.T) {
	goodbye := nasA
	goodbye.TTL = 0
	for name, c := range map[string]struct {
		from netip.AddrPort
		m    wire.Message
		want SleeperNews
	}{
		"new number in a query":        {stranger, withOwner(query("nas.local A"), nasSeq+1), OwnerHeard},
		"new number in a response":     {stranger, withOwner(response(nasA), 0), OwnerHeard},
		"old number in a probe":        {stranger, withOwner(probe("nas.local ANY", nasOtherA), nasSeq), OwnerReturned},
		"probe from its address":       {nasSource, probe("nas.local ANY", nasOtherA), OwnerReturned},
		"probe with its address":       {stranger, probe("nas.local ANY", nasOtherA, nasA), OwnerReturned},
		"new data from its address":    {nasSource, response(nasOtherA), OwnerReturned},
		"goodbye from its address":     {nasSource, response(goodbye), OwnerReturned},
		"another machine has its name": {stranger, response(nasOtherA), NameLost},
	} {
		t.Run(name, func(t *testing.T) {
			s, pi := proxying(t)
			s.send(c.from, c.m)
			dnstest.Lines(t, "sent", answers(s.run(5*time.Second)))
			if len(pi.sleeperEvents) == 0 || pi.sleeperEvents[len(pi.sleeperEvents)-1].News != c.want {
				t.Errorf("events: %+v", pi.sleeperEvents)
			}
			s.hold(pi, nas, nasRecords()...)
			dnstest.Equal(t, "answered for a proxy that has not read the news", s.answersForNAS(), false)
			s.hold(pi, nas)
			s.hold(pi, nas, nasRecords()...)
			s.run(10 * time.Second)
			dnstest.Equal(t, "answered when held afresh", s.answersForNAS(), true)
		})
	}
}

func TestASleeperOutlastsWhatIsNoNewsOfIt(t *testing.T) {
	s, pi := proxying(t)
	other := withOwner(query(), 0)
	other.EDNS.Options[0] = sleep.Owner{MAC: inet.MAC{2}, WakeMAC: nas.MAC}.Option()
	known := query("nas.local A")
	known.Answers = []wire.Record{nasOtherA}
	for _, m := range []wire.Message{withOwner(response(nasA), nasSeq), response(nasA), other, known, response(address("nas.local", "2001:db8::7"))} {
		s.ask(m)
		dnstest.Equal(t, "answered", s.answersForNAS(), true)
	}
	if want := []SleeperEvent{{SleeperID: nas, News: OwnerHeard, Seq: nasSeq}}; !slices.Equal(pi.sleeperEvents, want) {
		t.Errorf("events: %+v", pi.sleeperEvents)
	}
}

func TestGoodbyesForASleeperOnlyWhenAskedFor(t *testing.T) {
	for _, goodbye := range []bool{false, true} {
		s, pi := settled(t, Config{Host: "pi", Services: []dnssd.Service{ipp}})
		s.hold(pi, nas, nasRecords()...)
		s.run(10 * time.Second)
		pi.releaseSleepers(s.now, nas.Link, goodbye, func(inet.MAC) bool { return true })
		pi.next = s.now
		// The list of types stays, as this machine has the type too.
		said := goodbyesIn(s.run(5 * time.Second))
		if slices.Contains(said, "nas.local A") != goodbye || !goodbye && said != nil || slices.Contains(said, "_services._dns-sd._udp.local PTR") {
			t.Errorf("goodbye %t: %q", goodbye, said)
		}
		dnstest.Equal(t, "answered", s.answersForNAS(), false)
		dnstest.Equal(t, "links with sleepers", len(pi.proxied), 0)
	}
}

func TestASleeperGetsNoNameOfThisMachinesOrOfAnothers(t *testing.T) {
	s, pi := settled(t, Config{Host: "pi", Aliases: []wire.Name{wire.MustName("wiki.local")}, Services: []dnssd.Service{ipp}})
	s.publish(pi, dnssd.Entry{Record: flushing(address("group.local", "192.0.2.9"))})
	s.hold(pi, SleeperID{nas.Link, inet.MAC{2}}, flushing(address("first.local", "192.0.2.6")))
	records := slices.Concat(nasRecords(), serviceOnNAS("Laser")[:2], []wire.Record{
		address("PI.local", "2001:db8::7"), address("wiki.local", "192.0.2.7"), address("group.local", "192.0.2.7"),
		address("first.local", "192.0.2.7"), address("example.org", "192.0.2.7"), reverseOf(address("nas.local", "192.0.2.1")),
		flushing(wire.NewTXT(wire.MustName("_http._tcp.local"), hostTTL)),
		flushing(wire.NewPointer(wire.MustName("_ipp._tcp.local"), wire.TypePTR, hostTTL, wire.MustName("x._ipp._tcp.local"))),
	})
	for i := range maxAtName + 1 {
		records = append(records, address("crowded.local", fmt.Sprintf("2001:db8::%x", i)))
	}
	dnstest.Lines(t, "refused", s.hold(pi, nas, records...), "Laser._ipp._tcp.local", "PI.local", "wiki.local", "group.local", "first.local",
		"example.org", "1.2.0.192.in-addr.arpa", "_http._tcp.local", "crowded.local")
	s.run(10 * time.Second)
	dnstest.Lines(t, "pi", answers(s.ask(query("pi.local ANY"))), "pi.local. 120 A 192.0.2.1!")
	if list := answers(s.ask(query("_ipp._tcp.local PTR"))); len(list) != 3 || strings.Contains(strings.Join(list, ""), "!") {
		t.Errorf("the list of services: %q", list)
	}
}

func TestThisMachineTakesNoNameFromASleeper(t *testing.T) {
	s, pi := proxying(t)
	queue := ipp
	queue.Instance = "Queue"
	s.configure(pi, Config{Host: "nas", Services: []dnssd.Service{queue}})
	s.run(10 * time.Second)
	dnstest.Lines(t, "names", pi.states(), "nas-2.local established", "Queue #2._ipp._tcp.local established")
	dnstest.Lines(t, "nas", answers(s.ask(query("nas.local A"))), texts([]wire.Record{nasA})...)

	// A new daemon tries the wanted name again, while its proxy brings the sleeper back.
	memory := pi.Memory()
	s = newSim(t, 1)
	pi = s.add(Config{})
	pi.memory = memory
	s.configure(pi, Config{Host: "nas"})
	s.run(time.Second)
	dnstest.Lines(t, "refused", s.hold(pi, nas, nasRecords()...))
	s.run(10 * time.Second)
	dnstest.Lines(t, "names after a restart", pi.states(), "nas-2.local established")
}

func fullLoad() []wire.Record {
	records := nasRecords()
	for i := 0; len(records)+4 <= sleep.MaxRecords; i++ {
		records = append(records, serviceOnNAS(fmt.Sprint("Queue ", i))...)
	}
	return records
}

func TestAFullLoadOfSleepersCostsOtherWorkNothing(t *testing.T) {
	s, pi := settled(t, Config{Host: "pi"})
	cost := func() float64 {
		return testing.AllocsPerRun(10, func() { s.ask(query("pi.local A")); s.run(time.Second) })
	}
	before := cost()
	s.hold(pi, nas, fullLoad()...)
	s.run(time.Minute)
	if after := cost(); after > 1.5*before {
		t.Errorf("%.0f allocations for an answer, and %.0f before", after, before)
	}
	if allocations := testing.AllocsPerRun(1, func() { pi.Configure(s.now, Config{Host: "pi"}) }); allocations > 200 {
		t.Errorf("%.0f allocations for a reload", allocations)
	}
	dnstest.Equal(t, "the next deadline", pi.next, time.Time{})
	dnstest.Equal(t, "listed", len(answers(s.ask(query("_ipp._tcp.local PTR")))), (sleep.MaxRecords-2)/4)
	if _, err := pi.holdSleeper(s.now, SleeperID{nas.Link, inet.MAC{2}}, 0, nasRecords()); err == nil {
		t.Error("records past the limit were held")
	}
}

func BenchmarkAnswerBesideSleepers(b *testing.B) {
	for _, records := range [][]wire.Record{nil, fullLoad()} {
		s, pi := settled(b, Config{Host: "pi"})
		s.hold(pi, nas, records...)
		s.run(time.Minute)
		b.Run(fmt.Sprint(len(records)), func(b *testing.B) {
			for b.Loop() {
				s.ask(query("pi.local A"))
				s.run(time.Second)
			}
		})
	}
}
