package responder

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

var pi = Config{Host: "pi"}

func withServices(services ...dnssd.Service) Config { return Config{Host: "pi", Services: services} }

func TestProbesThriceThenAnnouncesThenIsSilent(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	start, n := s.now, s.add(pi)
	log := s.run(24 * time.Hour)
	if len(log) != 6 || !n.next.IsZero() {
		t.Fatalf("%d packets in a day, and a deadline at %v; want 6 and none", len(log), n.next)
	}
	between(t, "the first probe", log[0].at.Sub(start), 0, 250*ms)
	for i, offset := range []time.Duration{0, 250 * ms, 500 * ms, 750 * ms, 1750 * ms, 3750 * ms} {
		p := log[i]
		between(t, fmt.Sprint("packet ", i), p.at.Sub(log[0].at), offset, offset)
		if i >= 3 {
			dnstest.Lines(t, "announcement", texts(p.Answers), "pi.local. 120 A 192.0.2.1!", "1.2.0.192.in-addr.arpa. 120 PTR pi.local.!")
			if p.Header != (wire.Header{Flags: wire.QR | wire.AA}) || len(p.Questions) > 0 || p.To != group4 {
				t.Errorf("announcement %+v to %s", p.Message, p.To)
			}
			continue
		}
		dnstest.Lines(t, "proposal", texts(p.Authority), "pi.local. 120 A 192.0.2.1")
		if q := p.Questions[0]; q.String() != "pi.local. ANY" || q.Unicast != (i < 2) || p.WantsUnicast != q.Unicast {
			t.Errorf("probe %d asks %+v", i, q)
		}
	}
}

func TestDoesNotAnswerWhileProbing(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	s.add(pi)
	s.send(stranger, query("pi.local A"))
	dnstest.Lines(t, "answers", answers(s.run(700*ms)))
}

func TestResponseBeforeTheFirstProbeIsIgnored(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	n := s.add(pi)
	s.send(stranger, response(address("pi.local", "192.0.2.200")))
	s.run(5 * time.Second)
	dnstest.Lines(t, "names", n.states(), "pi.local established")
}

func TestAnyTypeConflictsWithAProbe(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	n := s.add(pi)
	s.run(300 * ms)
	s.send(stranger, response(wire.NewTXT(wire.MustName("PI.local"), 120, "x")))
	s.run(5 * time.Second)
	dnstest.Lines(t, "names", n.states(), "pi-2.local established")
}

func TestLatecomerRenamesAndRemembers(t *testing.T) {
	t.Parallel()
	ssh := dnssd.Service{Instance: "%h shell", Wildcards: true, Type: wire.MustName("_ssh._tcp"), Port: 22}
	c := withServices(ipp, ssh)
	s, first := settled(t, c)
	second := s.add(c)
	s.run(time.Minute)
	dnstest.Lines(t, "first", first.states(), "pi.local established", "Laser._ipp._tcp.local established", "pi shell._ssh._tcp.local established")
	want := []string{"pi-2.local established", "Laser #2._ipp._tcp.local established", "pi-2 shell._ssh._tcp.local established"}
	dnstest.Lines(t, "second", second.states(), want...)
	dnstest.Lines(t, "SRV", answers(s.ask(query(`Laser\032#2._ipp._tcp.local SRV`))), "Laser #2._ipp._tcp.local. 120 SRV 0 0 631 pi-2.local.!")

	path := filepath.Join(t.TempDir(), "names.json")
	if err := Save(path, second.Memory()); err != nil {
		t.Fatal(err)
	}
	memory, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	s.nodes = s.nodes[:1]
	again := s.restart(c, memory)
	s.run(time.Minute)
	dnstest.Lines(t, "after a restart", again.states(), want...)
	s.configure(again, Config{Host: "nas"})
	dnstest.Lines(t, "with another wanted name", again.states(), "nas.local probing")
}

// restart adds a machine that remembers an earlier run.
func (s *sim) restart(c Config, memory Memory) *node {
	n := s.add(Config{})
	n.memory = memory
	s.configure(n, c)
	return n
}

func TestStoredRenameAppliesOnlyWhileTheWantedNameIsTaken(t *testing.T) {
	t.Parallel()
	const version1 = `{"version": 1, "numbers": {"host pi.local.": 4, "service Laser._ipp._tcp.local. 0 a.service": 3}}`
	path := filepath.Join(t.TempDir(), "names.json")
	if err := os.WriteFile(path, []byte(version1), 0o600); err != nil {
		t.Fatal(err)
	}
	memory, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	laser := ipp
	laser.Origin = "a.service"
	c := withServices(laser)

	s := newSim(t, 1)
	n := s.restart(c, memory)
	s.run(time.Minute)
	dnstest.Lines(t, "alone", n.states(), "pi.local established", "Laser._ipp._tcp.local established")
	if len(n.Memory()) > 0 {
		t.Errorf("still stored: %v", n.Memory())
	}

	// Starting at once, the machine that had lost would win the tie-break.
	for seed := range uint64(20) {
		s = newSim(t, seed)
		holder := s.add(c)
		s.run(time.Duration(seed%2) * time.Minute)
		n = s.restart(c, memory)
		s.run(time.Minute)
		dnstest.Lines(t, "the holder", holder.states(), "pi.local established", "Laser._ipp._tcp.local established")
		dnstest.Lines(t, "beside it", n.states(), "pi-4.local established", "Laser #3._ipp._tcp.local established")
		if !maps.Equal(n.Memory(), memory) {
			t.Errorf("stored: %v", n.Memory())
		}
	}
}

func TestAddressOfAnUnpluggedInterfaceIsNoConflict(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	n := s.add(Config{Host: "pi", LocalAddrs: []netip.Addr{netip.MustParseAddr("198.51.100.1")}})
	s.run(300 * ms)
	s.send(stranger, response(address("pi.local", "198.51.100.1")))
	s.run(time.Minute)
	dnstest.Lines(t, "names", n.states(), "pi.local established")
}

func TestDeprecatedAddressGivesWayToAPreferredOne(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi, newLink(1, "192.0.2.1/24", "2001:db8:1::1/64", "2001:db8:2::1/64"))
	old, preferred := "pi.local. 120 AAAA 2001:db8:1::1!", "pi.local. 120 AAAA 2001:db8:2::1!"
	n.links[0].Deprecated = []netip.Addr{netip.MustParseAddr("2001:db8:1::1")}
	s.relink(n)
	if got := answers(s.run(time.Minute)); !slices.Contains(got, preferred) || slices.Contains(got, old) {
		t.Errorf("announced %q", got)
	}
	dnstest.Lines(t, "answers", answers(s.ask(query("pi.local AAAA"))), preferred)
	n.links[0].Addrs = n.links[0].Addrs[:2]
	s.relink(n)
	s.run(time.Minute)
	dnstest.Lines(t, "with no other", answers(s.ask(query("pi.local AAAA"))), old)
}

func TestDamagedStoreIsNamedAndGivesNoNames(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"", `{"version":1,"numb`, `{"version":9,"numbers":{"host pi.local.":2}}`, "\x00\x00"} {
		path := filepath.Join(t.TempDir(), "names.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if memory, err := Load(path); err == nil || !strings.Contains(err.Error(), path) || len(memory) > 0 {
			t.Errorf("Load(%q) = %v, %v", text, memory, err)
		}
	}
}

func TestLongNamesAreCutBetweenCharacters(t *testing.T) {
	t.Parallel()
	c := claim{kind: KindHost, wanted: child(wire.Local, strings.Repeat("é", 31)+"x", ""), number: 12}
	dnstest.Lines(t, "label", []string{c.numbered().First()}, strings.Repeat("é", 30)+"-12")
}

func TestLaterDataWinsATieAndTheLoserWaitsASecond(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		theirs []wire.Record
		defers bool
	}{
		{[]wire.Record{address("pi.local", "192.0.2.200")}, true}, // bytes compare unsigned
		{[]wire.Record{address("pi.local", "192.0.1.9")}, false},
		{[]wire.Record{address("pi.local", "192.0.2.1")}, false},
		{[]wire.Record{address("pi.local", "::1"), address("pi.local", "192.0.2.1")}, true},
		{[]wire.Record{address("pi.local", "ffff::1"), address("pi.local", "10.0.0.1")}, false},
	} {
		s := newSim(t, 1)
		n := s.add(pi)
		s.run(260 * ms)
		s.send(stranger, probe("pi.local ANY", tc.theirs...))
		if silent := len(s.run(999*ms)) == 0; silent != tc.defers {
			t.Errorf("against %v: deferred = %v", tc.theirs, silent)
		}
		s.run(time.Second)
		dnstest.Lines(t, "after a stale probe", n.states(), "pi.local established")
	}
}

func TestFiftyHostsWithOneNameEndWithFifty(t *testing.T) {
	t.Parallel()
	for seed := range uint64(2) {
		s := newSim(t, seed)
		for range 50 {
			s.add(withServices(ipp))
		}
		s.run(10 * time.Minute)
		names := map[string]bool{}
		for _, n := range s.nodes {
			for _, state := range n.states() {
				names[state] = true
				if !strings.HasSuffix(state, " established") || !n.next.IsZero() {
					t.Errorf("seed %d: %s has not settled", seed, state)
				}
			}
		}
		if len(names) != 100 || !names["pi.local established"] {
			t.Errorf("seed %d: %d names for 50 hosts and their 50 services: %v", seed, len(names), names)
		}
	}
}

func TestJoinedLinksSettleTheirConflict(t *testing.T) {
	t.Parallel()
	for seed := range uint64(50) {
		s := newSim(t, seed)
		a, b := s.add(withServices(ipp)), s.add(withServices(ipp))
		b.segments[0] = 1
		s.run(time.Minute)
		dnstest.Lines(t, "apart", b.states(), a.states()...)
		b.segments[0] = 0
		s.ask(query("pi.local A"))
		s.run(time.Minute)
		dnstest.Lines(t, fmt.Sprint("joined, seed ", seed), slices.Sorted(slices.Values(append(a.states(), b.states()...))),
			"Laser #2._ipp._tcp.local established", "Laser._ipp._tcp.local established", "pi-2.local established", "pi.local established")
	}
}

func TestConflictInAnySectionBringsProbesButNoRenameIfUndefended(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	m := response()
	m.Additional = []wire.Record{address("pi.local", "2001:db8::9")}
	s.send(stranger, m)
	if log := s.run(5 * time.Second); len(log) != 6 || len(log[0].Authority) == 0 {
		t.Errorf("%d packets, want three probes and three announcements", len(log))
	}
	dnstest.Lines(t, "names", n.states(), "pi.local established")
}

func TestFifteenConflictsSlowProbingToOneInFiveSeconds(t *testing.T) {
	t.Parallel()
	s := newSim(t, 1)
	s.add(pi)
	s.tap = func(_ int, p mdns.Packet) {
		s.post(ms, 0, mdns.Packet{Source: stranger, Dest: p.Dest, Message: response(address(p.Questions[0].Name.String(), "192.0.2.200"))})
	}
	log := s.run(time.Minute)
	between(t, "the first fifteen attempts", log[14].at.Sub(log[0].at), 0, 4*time.Second)
	for i := 15; i < max(len(log), 20); i++ {
		between(t, "a later attempt", log[i].at.Sub(log[i-1].at), 5*time.Second, 6*time.Second)
	}
}

func TestDefendsAtOnceAndAtMostEveryQuarterSecond(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi)
	theirs, asked := address("pi.local", "192.0.2.200"), s.now
	m := probe("pi.local ANY QU", theirs)
	m.Questions = append(m.Questions, query("other.local ANY").Questions...)
	if p := only(t, s.ask(m)); p.To != stranger || p.at != asked {
		t.Errorf("a QU probe was answered to %s after %s", p.To, p.at.Sub(asked))
	}
	s.send(stranger, probe("pi.local ANY", theirs))
	first := only(t, s.run(10*ms))
	between(t, "the second defence", only(t, s.ask(probe("pi.local ANY", theirs))).at.Sub(first.at), 250*ms, 250*ms)
}

func TestConflictOnOneLinkRenamesOnAll(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi)
	n := s.add(pi, newLink(1, "192.0.2.2/24"), newLink(2, "198.51.100.2/24"))
	n.segments = []int{2, 1}
	s.run(time.Minute)
	n.segments[0] = 0
	n.links[0].Epoch++
	s.relink(n)
	log := slices.DeleteFunc(s.run(time.Minute), func(p sent) bool { return p.Link != 2 })
	for _, want := range []string{"pi.local. 0 A 198.51.100.2", "pi-2.local. 120 A 198.51.100.2!"} {
		if !slices.Contains(answers(log), want) {
			t.Errorf("the other link never heard %q", want)
		}
	}
}

func TestNeverConflictsWithItself(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		s := newSim(t, seed)
		c := withServices(ipp)
		c.Aliases = []wire.Name{wire.MustName("wiki.local")}
		// Two interfaces on one network, and a slow reflector that repacks.
		n := s.add(c, newLink(1, "192.0.2.1/24", "fe80::1/64"), newLink(2, "192.0.2.2/24", "fe80::2/64"))
		s.tap = func(_ int, p mdns.Packet) {
			p.Source, p.Dest, p.Answers, p.Additional = stranger, group4.Addr(), slices.Concat(p.Additional, p.Answers), nil
			s.post(time.Duration(s.rand.Int64N(int64(400*ms))), 0, p)
		}
		for i := range 100 {
			l := &n.links[i%2]
			l.Epoch += s.rand.Uint64N(2)
			l.Addrs = append(l.Addrs[:2:2], netip.MustParsePrefix(fmt.Sprintf("2001:db8::%x/64", s.rand.IntN(1<<16))))
			s.relink(n)
			s.send(stranger, query("pi.local A"))
			s.run(time.Duration(s.rand.Int64N(int64(2 * time.Second))))
		}
		s.run(time.Minute)
		dnstest.Lines(t, "names", n.states(), "pi.local established", "wiki.local established", "Laser._ipp._tcp.local established")
		if len(n.conflicts) > 0 || !n.HeardOther().IsZero() || len(s.run(time.Hour)) > 0 {
			t.Errorf("seed %d: %d conflicts, other responder %v, %d late packets", seed, len(n.conflicts), n.HeardOther(), len(s.log))
		}
	}
}

func TestBridgedInterfacesReinstateEachOthersAddressesOnce(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi, newLink(1, "192.0.2.1/24"), newLink(2, "192.0.2.2/24"))
	m := query("pi.local A")
	n.Receive(s.now, &mdns.Packet{Link: 1, Source: stranger, Dest: group4.Addr(), Message: m})
	n.next = s.now
	dnstest.Lines(t, "answers", answers(s.run(time.Minute)), "pi.local. 120 A 192.0.2.1!", "pi.local. 120 A 192.0.2.2!")
}

func TestAddressChangeIsAnnouncedAndALinkChangeProbed(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	n.links[0] = newLink(1, "192.0.2.7/24")
	s.relink(n)
	dnstest.Lines(t, "update", answers(s.run(500*ms)),
		"1.2.0.192.in-addr.arpa. 0 PTR pi.local.", "pi.local. 120 A 192.0.2.7!", "7.2.0.192.in-addr.arpa. 120 PTR pi.local.!")
	s.run(time.Minute)
	n.links[0].Epoch++
	s.relink(n)
	if log := s.run(time.Minute); len(log) != 6 || len(log[0].Authority) != 1 {
		t.Errorf("%d packets after a flap, want three probes and three announcements", len(log))
	}
	n.Resume(s.now)
	n.next = s.now
	if log := s.run(time.Minute); len(log) != 6 || len(log[0].Authority) != 1 {
		t.Errorf("%d packets after a suspend, want three probes and three announcements", len(log))
	}
}

func TestGoodbyeTakesBackOnlyWhatIsGone(t *testing.T) {
	t.Parallel()
	other := ipp
	other.Instance, other.Subtypes = "Inkjet", nil
	s, n := settled(t, withServices(ipp, other))
	s.configure(n, withServices(ipp))
	dnstest.Lines(t, "one service", answers(s.run(time.Minute)),
		"_ipp._tcp.local. 0 PTR Inkjet._ipp._tcp.local.", `Inkjet._ipp._tcp.local. 0 TXT "rp=q"`, "Inkjet._ipp._tcp.local. 0 SRV 0 0 631 pi.local.")
	s.configure(n, Config{})
	got := answers(s.run(time.Minute))
	if len(got) != 8 || !slices.Contains(got, "pi.local. 0 A 192.0.2.1") || !slices.Contains(got, "pi.local. 0 NSEC pi.local. A") {
		t.Errorf("the last goodbye has %q", got)
	}
}

func TestChangedTXTIsAnnouncedWithoutProbeOrGoodbye(t *testing.T) {
	t.Parallel()
	s, n := settled(t, withServices(ipp))
	changed := ipp
	changed.TXT = []string{"rp=new"}
	s.configure(n, withServices(changed))
	if got := texts(only(t, s.run(500*ms)).Answers); !slices.Contains(got, `Laser._ipp._tcp.local. 4500 TXT "rp=new"!`) {
		t.Errorf("announced %q", got)
	}
}

func TestTakenAliasStandsDownUntilItIsFree(t *testing.T) {
	t.Parallel()
	aliases := []wire.Name{wire.MustName("wiki.local")}
	s, first := settled(t, Config{Host: "a", Aliases: aliases})
	second := s.add(Config{Host: "b", Aliases: aliases})
	s.run(time.Minute)
	s.ask(query("wiki.local A"))
	s.run(time.Minute)
	dnstest.Lines(t, "while held", second.states(), "b.local established", "wiki.local taken")
	s.configure(first, Config{})
	s.run(time.Minute)
	dnstest.Lines(t, "after the goodbye", answers(s.ask(query("wiki.local A"))), "wiki.local. 120 A 192.0.2.2!")
}

func TestRetiredRecordsAreBounded(t *testing.T) {
	t.Parallel()
	own, now := newOwnRecords(), time.Unix(1, 0)
	var last wire.Record
	for i := range 2 * maxWithdrawn {
		last = address("pi.local", fmt.Sprintf("2001:db8::%x", i))
		last.Flush = true
		own.add(last)
		if i%256 == 255 {
			now = now.Add(time.Second)
			own.beginRebuild()
			own.endRebuild(now)
		}
	}
	if own.withdrawn.Len()+len(own.published) > maxWithdrawn || !own.has(now, last) {
		t.Errorf("%d records; the newest is kept: %v", own.withdrawn.Len()+len(own.published), own.has(now, last))
	}
}
