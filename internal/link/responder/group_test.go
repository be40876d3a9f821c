package responder

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	loopbackIndex = 99
	ippTypePTR    = "_services._dns-sd._udp.local. 4500 PTR _ipp._tcp.local."
)

var (
	piWithLoopback = Config{Host: "pi", Loopback: loopbackIndex}
	laserName      = wire.MustName("Laser._ipp._tcp.local")
	roomy          = quota.Cost{Count: 1 << 20, Bytes: 1 << 30}
)

// client holds a group, as the driver would for it.
type client struct {
	*group
	sim     *sim
	node    *node
	budget  *quota.Quota
	changes []dnssd.GroupState
}

func (s *sim) newClient(n *node, limit quota.Cost) *client {
	c := &client{sim: s, node: n, budget: quota.New(quota.Limits{Root: limit})}
	c.group = n.newGroup(GroupOptions{Owner: ":1.7", Account: c.budget.Account(0), Changed: func(state dnssd.GroupState) {
		c.changes = append(c.changes, state)
	}})
	return c
}

// publish commits a new group. Like the client's methods, it takes effect at the next run.
func (s *sim) publish(n *node, entries ...dnssd.Entry) *client {
	s.t.Helper()
	c := s.newClient(n, roomy)
	c.publish(entries...)
	return c
}

func (c *client) publish(entries ...dnssd.Entry) {
	c.sim.t.Helper()
	if err := errors.Join(c.node.addEntries(c.group, entries), c.commit()); err != nil {
		c.sim.t.Fatal(err)
	}
}

func (c *client) commit() error {
	c.node.next = c.sim.now
	return c.node.commit(c.sim.now, c.group)
}

func (c *client) update(e dnssd.Entry) error {
	c.node.next = c.sim.now
	return c.node.updateEntry(c.sim.now, c.group, e)
}

func (c *client) reset() {
	c.node.next = c.sim.now
	c.node.empty(c.sim.now, c.group, dnssd.Uncommitted)
}

func (c *client) wantChanges(want ...dnssd.GroupState) {
	c.sim.t.Helper()
	if !slices.Equal(c.changes, want) {
		c.sim.t.Errorf("the group's states were %v, want %v", c.changes, want)
	}
	c.changes = nil
}

func printer(label string, port uint16, txt ...string) []dnssd.Entry {
	return (&dnssd.Service{Port: port, TXT: txt}).Entries(wire.MustName(label + "._ipp._tcp.local"))
}

func laser() []dnssd.Entry { return printer("Laser", 631, "rp=q") }

func hostEntry(name, addr string) dnssd.Entry {
	forward, _ := dnssd.AddressEntries(wire.MustName(name), netip.MustParseAddr(addr))
	return forward
}

// raw returns a shared record, or with a final "!" a unique one.
func raw(text string) dnssd.Entry {
	text, unique := strings.CutSuffix(text, "!")
	e := dnssd.Entry{Record: dnstest.Records(text)[0]}
	e.Flush = unique
	return e
}

func within(scope dnssd.Scope, entries []dnssd.Entry) []dnssd.Entry {
	for i := range entries {
		entries[i].Scope = scope
	}
	return entries
}

func goodbyes(log []sent) []string {
	return slices.DeleteFunc(answers(log), func(text string) bool { return !strings.Contains(text, ". 0 ") })
}

func probesIn(log []sent) []sent {
	return slices.DeleteFunc(slices.Clone(log), func(p sent) bool { return len(p.Authority) == 0 })
}

func TestAGroupIsSilentUntilCommittedThenProbedAndAnnouncedAsAWhole(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.newClient(n, roomy)
	dnstest.Equal(t, "empty", errors.Is(c.commit(), dnssd.ErrEmptyGroup), true)
	dnstest.Equal(t, "add", n.addEntries(c.group, append(laser(), hostEntry("cam.local", "192.0.2.40"))), nil)
	dnstest.Lines(t, "before the commit", answers(s.ask(query("_ipp._tcp.local PTR"))))

	dnstest.Equal(t, "commit", c.commit(), nil)
	dnstest.Equal(t, "again", errors.Is(c.commit(), dnssd.ErrCommitted), true)
	dnstest.Equal(t, "add later", errors.Is(n.addEntries(c.group, printer("Ink", 1)), dnssd.ErrCommitted), true)
	s.send(stranger, query("_ipp._tcp.local PTR"))
	log := s.run(time.Hour)
	if len(log) != 6 || !n.next.IsZero() {
		t.Fatalf("%d packets in an hour, and a deadline at %v; want 6 and none", len(log), n.next)
	}
	for i, offset := range []time.Duration{0, 250 * ms, 500 * ms, 750 * ms, 1750 * ms, 3750 * ms} {
		between(t, fmt.Sprint("packet ", i), log[i].at.Sub(log[0].at), offset, offset)
	}
	dnstest.Lines(t, "probed", dnstest.Texts(log[0].Questions), "Laser._ipp._tcp.local. ANY", "cam.local. ANY")
	dnstest.Lines(t, "announced", texts(log[3].Answers), laserSRV, laserTXT, laserPTR, ippTypePTR, "cam.local. 120 A 192.0.2.40!")
	c.wantChanges(dnssd.Registering, dnssd.Established)

	c.reset()
	dnstest.Equal(t, "goodbyes", len(goodbyes(s.run(time.Second))), 5)
	c.wantChanges(dnssd.Uncommitted)
	dnstest.Equal(t, "still charged", c.budget.Held(), quota.Cost{})
}

func TestALostNameWithdrawsItsWholeGroupAndRenamesNothing(t *testing.T) {
	t.Parallel()
	s, holder := settled(t, Config{Host: "nas", Services: []dnssd.Service{ipp}})
	n := s.add(pi)
	s.run(10 * time.Second)
	c := s.publish(n, slices.Concat(printer("Ink", 1), laser())...)
	for _, text := range answers(s.run(time.Minute)) {
		if strings.Contains(text, "Ink") || strings.Contains(text, " pi.local.") {
			t.Errorf("sent %s", text)
		}
	}
	c.wantChanges(dnssd.Registering, dnssd.Collided)
	dnstest.Equal(t, "entries", len(c.entries), 0)
	dnstest.Lines(t, "the holder", holder.states(), "nas.local established", "Laser._ipp._tcp.local established")

	c.publish(printer("Laser #2", 631)...)
	s.run(2 * time.Second)
	c.wantChanges(dnssd.Registering, dnssd.Established)
}

func TestAnEstablishedGroupProbesAgainBeforeItGivesWay(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.publish(n, slices.Concat(laser(), printer("Ink", 1))...)
	s.run(time.Minute)
	c.changes = nil
	rival := response(wire.NewSRV(laserName, hostTTL, wire.SRV{Port: 1, Target: wire.MustName("nas.local")}))
	s.send(stranger, rival)
	dnstest.Equal(t, "probes", len(probesIn(s.run(time.Minute))), probeCount)
	c.wantChanges()

	s.send(stranger, rival)
	s.run(300 * ms)
	s.send(stranger, rival)
	// A goodbye for the lost name's PTR record would take the winner's along.
	dnstest.Lines(t, "goodbyes", goodbyes(s.run(time.Minute)),
		`Ink._ipp._tcp.local. 0 TXT ""`, "Ink._ipp._tcp.local. 0 SRV 0 0 1 pi.local.", "_ipp._tcp.local. 0 PTR Ink._ipp._tcp.local.",
		"_services._dns-sd._udp.local. 0 PTR _ipp._tcp.local.")
	c.wantChanges(dnssd.Collided)
}

func TestOfTwoSimultaneousGroupsExactlyOneWins(t *testing.T) {
	t.Parallel()
	for seed := range uint64(20) {
		s := newSim(t, seed)
		a, b := s.add(pi), s.add(Config{Host: "nas"})
		s.run(10 * time.Second)
		first, second := s.publish(a, laser()...), s.publish(b, laser()...)
		s.run(time.Minute)
		if states := []dnssd.GroupState{first.state, second.state}; slices.Min(states) != dnssd.Established || slices.Max(states) != dnssd.Collided {
			t.Errorf("seed %d: states %v", seed, states)
		}
	}
}

func TestAGroupOwnsOnlyItsTypes(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, Config{Host: "nas"})
	n := s.add(pi)
	text, address := s.publish(n, raw(`nas.local. TXT "x"!`)), s.publish(n, hostEntry("nas.local", "192.0.2.40"))
	s.run(time.Minute)
	text.wantChanges(dnssd.Registering, dnssd.Established)
	address.wantChanges(dnssd.Registering, dnssd.Collided)
}

func TestLocalCollisions(t *testing.T) {
	t.Parallel()
	_, ownReverse := dnssd.AddressEntries(wire.MustName("wiki.local"), netip.MustParseAddr("192.0.2.1"))
	v4, v6 := dnssd.Scope{Only: inet.IPv4}, dnssd.Scope{Only: inet.IPv6}
	one := func(e dnssd.Entry) []dnssd.Entry { return []dnssd.Entry{e} }
	for name, c := range map[string]struct {
		held, added []dnssd.Entry
		collides    bool
	}{
		"another port":           {printer("Ink", 1), printer("INK", 2), true},
		"another text":           {printer("Ink", 1, "a"), printer("Ink", 1, "b"), true},
		"the same records":       {printer("Ink", 1, "a"), printer("Ink", 1, "a"), false},
		"another family":         {within(v4, printer("Ink", 1)), within(v6, printer("Ink", 2)), false},
		"one family of both":     {printer("Ink", 1), within(v6, printer("Ink", 2)), true},
		"another link":           {within(dnssd.Scope{Link: 1}, printer("Ink", 1)), within(dnssd.Scope{Link: 2}, printer("Ink", 2)), false},
		"two addresses":          {one(hostEntry("cam.local", "192.0.2.40")), one(hostEntry("cam.local", "192.0.2.41")), false},
		"shared beside unique":   {one(raw(`x.local. TXT "a"!`)), one(raw(`x.local. TXT "b"`)), true},
		"both shared":            {one(raw(`x.local. TXT "a"`)), one(raw(`x.local. TXT "b"`)), false},
		"a file's service":       {nil, printer("Laser", 1, "rp=q"), true},
		"the same as a file's":   {nil, laser(), false},
		"our address's reverse":  {nil, one(ownReverse), true},
		"an address of the host": {nil, one(hostEntry("pi.local", "192.0.2.40")), false},
		"the host's one address": {nil, one(raw("pi.local. A 192.0.2.40!")), true},
	} {
		s, n := settled(t, withServices(ipp))
		dnstest.Equal(t, name, n.addEntries(s.newClient(n, roomy).group, c.held), nil)
		second := s.newClient(n, roomy)
		err := n.addEntries(second.group, c.added)
		dnstest.Equal(t, name, errors.Is(err, dnssd.ErrCollision), c.collides)
		dnstest.Equal(t, name+" adds nothing", len(second.entries) == 0, c.collides)
	}
}

func TestAFileYieldsToAGroupButCannotBeDrivenOutByOne(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	s.publish(n, printer("Laser", 1)...)
	s.configure(n, withServices(ipp))
	s.run(time.Minute)
	dnstest.Lines(t, "names", n.states(), "pi.local established", "Laser #2._ipp._tcp.local established")
	twin := s.publish(n, printer("Laser #2", 631, "rp=q")...)
	dnstest.Equal(t, "update", errors.Is(twin.update(printer("Laser #2", 631, "rp=evil")[1]), dnssd.ErrCollision), true)
}

func TestARecordOfTwoGroupsStaysUntilBothAreGone(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	first, second := s.publish(n, laser()...), s.publish(n, laser()...)
	s.run(time.Minute)
	first.reset()
	dnstest.Lines(t, "after the first", answers(s.run(time.Minute)))
	dnstest.Lines(t, "answer", answers(s.ask(query("Laser._ipp._tcp.local SRV"))), laserSRV)
	second.reset()
	dnstest.Equal(t, "goodbyes", len(goodbyes(s.run(time.Minute))), 4)
}

func TestTheGoodbyesOfManyGroupsSharePackets(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	var clients []*client
	for i := range 100 {
		clients = append(clients, s.publish(n, printer(fmt.Sprint("P", i), 1)...))
	}
	s.run(time.Minute)
	for _, c := range clients {
		c.reset()
		s.run(0)
	}
	if log := s.run(time.Second); len(log) > 5 || len(goodbyes(log)) != 301 {
		t.Errorf("%d goodbyes in %d packets", len(goodbyes(log)), len(log))
	}
}

func TestUpdatesAreAnnouncedWithoutProbeOrGoodbyeAndOnceASecond(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.publish(n, laser()...)
	s.run(time.Minute)
	c.changes = nil
	var log []sent
	for i := range 300 {
		dnstest.Equal(t, "update", c.update(printer("Laser", 631, fmt.Sprint("n=", i))[1]), nil)
		log = append(log, s.run(10*ms)...)
	}
	log = append(log, s.run(time.Minute)...)
	dnstest.Equal(t, "probes and goodbyes", len(probesIn(log))+len(goodbyes(log)), 0)
	log = slices.DeleteFunc(log, func(p sent) bool { return !strings.Contains(fmt.Sprint(p.Answers), "TXT") })
	for i := range log[1:] {
		between(t, "the next announcement", log[i+1].at.Sub(log[i].at), time.Second, 2*time.Second)
	}
	dnstest.Contains(t, strings.Join(answers(log[len(log)-1:]), "\n"), `TXT "n=299"!`)
	c.wantChanges()
	dnstest.Equal(t, "in another scope", errors.Is(c.update(within(dnssd.Scope{Link: 1}, laser())[1]), dnssd.ErrNoEntry), true)
}

func TestAnUpdatedSharedRecordIsTakenBack(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.publish(n, raw(`x.local. TXT "a"`))
	s.run(0)
	c.wantChanges(dnssd.Registering, dnssd.Established)
	s.run(time.Minute)
	dnstest.Equal(t, "update", c.update(raw(`x.local. TXT "b"`)), nil)
	dnstest.Lines(t, "sent", slices.Sorted(slices.Values(answers(s.run(900*ms)))), `x.local. 0 TXT "a"`, `x.local. 120 TXT "b"`)
}

func TestCommitsArePaced(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.newClient(n, roomy)
	// A shared record is established as soon as its commit takes effect.
	wait := func() time.Duration {
		start := s.now
		c.reset()
		c.publish(raw(`x.local. TXT "a"`))
		for s.run(0); c.state != dnssd.Established; {
			s.run(10 * ms)
		}
		return s.now.Sub(start)
	}
	dnstest.Equal(t, "the first", wait(), 0)
	for range 13 {
		dnstest.Equal(t, "the next", wait(), time.Second)
	}
	dnstest.Equal(t, "the 15th", wait(), 20*time.Second)
	s.run(6 * time.Second)
	dnstest.Equal(t, "after a lasting success", wait(), 0)
}

func TestScopesLimitLinksAndFamilies(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi, newLink(1, "192.0.2.1/24", "fe80::1/64"), newLink(2, "198.51.100.1/24", "fe80::2/64"))
	n.segments[1] = 1
	c := s.publish(n, within(dnssd.Scope{Link: 2, Only: inet.IPv6}, laser())...)
	absent := s.publish(n, within(dnssd.Scope{Link: 3}, printer("Ink", 1))...)
	log := s.run(time.Minute)
	dnstest.Equal(t, "packets", len(log), 6)
	for _, p := range log {
		dnstest.Equal(t, "where", fmt.Sprint(p.Link, p.To), "2 [ff02::fb]:5353")
	}
	c.wantChanges(dnssd.Registering, dnssd.Established)
	absent.wantChanges(dnssd.Registering, dnssd.Established)

	n.links, n.segments = append(n.links, newLink(3, "203.0.113.1/24")), append(n.segments, 2)
	s.relink(n)
	log = s.run(time.Minute)
	dnstest.Equal(t, "probes on the new link", len(probesIn(log)), probeCount)
	dnstest.Contains(t, strings.Join(answers(log), "\n"), "PTR Ink._ipp")
	absent.wantChanges()
}

func TestFlagsSkipProbesAndAnnouncements(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		noProbe, noAnnounce bool
		probes, packets     int
	}{{true, false, 0, 3}, {false, true, 3, 3}, {true, true, 0, 0}} {
		s, n := settled(t, pi)
		e := hostEntry("cam.local", "192.0.2.40")
		e.NoProbe, e.NoAnnounce = c.noProbe, c.noAnnounce
		s.publish(n, e)
		log := s.run(time.Minute)
		dnstest.Equal(t, fmt.Sprint(c), [2]int{len(probesIn(log)), len(log)}, [2]int{c.probes, c.packets})
		dnstest.Lines(t, "answer", answers(s.ask(query("cam.local A"))), "cam.local. 120 A 192.0.2.40!")
	}
}

func TestUniqueRecordsOfSeveralOwnersGoTogether(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.publish(n, hostEntry("pi.local", "192.0.2.40"))
	s.run(time.Minute)
	m := query("pi.local A")
	m.Answers = []wire.Record{address("pi.local", "192.0.2.1")}
	dnstest.Lines(t, "though one is known", answers(s.ask(m)), piA, "pi.local. 120 A 192.0.2.40!")
	c.reset()
	dnstest.Lines(t, "the goodbye", answers(s.run(time.Minute)), "pi.local. 0 A 192.0.2.40")
	dnstest.Lines(t, "the host", n.states(), "pi.local established")
}

func TestATypeThatAGroupAddsIsNotDenied(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	s.publish(n, raw(`pi.local. TXT "x"!`))
	s.run(time.Minute)
	dnstest.Lines(t, "beside the address", texts(only(t, s.ask(query("pi.local A"))).Additional))
}

func TestACNAMEAnswersEveryType(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	s.publish(n, raw("wiki.local. 60 CNAME pi.local."))
	s.run(time.Minute)
	p := only(t, s.ask(query("wiki.local A")))
	dnstest.Lines(t, "reply", texts(slices.Concat(p.Answers, p.Additional)), "wiki.local. 60 CNAME pi.local.", piA, piNSEC)
}

func TestGroupsFollowTheHostsNameAndSurviveAReload(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.publish(n, laser()...)
	s.run(time.Minute)
	c.changes = nil
	s.configure(n, pi)
	dnstest.Equal(t, "packets after a reload", len(s.run(time.Minute)), 0)
	s.configure(n, Config{Host: "pear"})
	s.run(time.Minute)
	dnstest.Lines(t, "renamed", answers(s.ask(query("Laser._ipp._tcp.local SRV"))), "Laser._ipp._tcp.local. 120 SRV 0 0 631 pear.local.!")
	c.wantChanges()

	for _, off := range []Config{{}, {Host: "pear", NoGroups: true}} {
		s.configure(n, off)
		dnstest.Contains(t, strings.Join(goodbyes(s.run(time.Minute)), "\n"), "0 PTR Laser")
		dnstest.Equal(t, "add", errors.Is(n.addEntries(s.newClient(n, roomy).group, laser()), dnssd.ErrNotPermitted), true)
		s.configure(n, Config{Host: "pear"})
		dnstest.Contains(t, strings.Join(answers(s.run(time.Minute)), "\n"), laserPTR)
		c.wantChanges(dnssd.Registering, dnssd.Established)
	}
}

func TestEntriesPastALimitAreRefused(t *testing.T) {
	t.Parallel()
	s, n := settled(t, pi)
	c := s.newClient(n, quota.Cost{Count: 7, Bytes: 400})
	dnstest.Equal(t, "within", n.addEntries(c.group, laser()), nil)
	dnstest.Equal(t, "count", errors.Is(n.addEntries(c.group, printer("Ink", 1)), dnssd.ErrQuota), true)
	dnstest.Equal(t, "bytes", errors.Is(c.update(printer("Laser", 631, strings.Repeat("x", 255))[1]), dnssd.ErrQuota), true)

	c = s.newClient(n, roomy)
	huge := dnssd.Entry{Record: wire.Record{Name: wire.MustName("x.local"), Type: 65280, Class: wire.ClassIN, Flush: true, TTL: 1}}
	huge.Data = strings.Repeat("x", maxRecord-huge.Len()+1)
	dnstest.Equal(t, "size", errors.Is(n.addEntries(c.group, []dnssd.Entry{huge}), dnssd.ErrTooLarge), true)
	huge.Data = huge.Data[1:]
	c.publish(huge)
	log := s.run(time.Minute)
	dnstest.Equal(t, "the largest is probed and announced", [2]int{len(probesIn(log)), len(answers(log))}, [2]int{3, 3})

	c = s.newClient(n, roomy)
	for i := range maxAtName + 1 {
		err := n.addEntries(c.group, []dnssd.Entry{hostEntry("cam.local", fmt.Sprintf("2001:db8::%x", i))})
		dnstest.Equal(t, fmt.Sprint("address ", i), errors.Is(err, dnssd.ErrQuota), i == maxAtName)
	}
}

// Whatever clients do, a listener's cache ends up with just what is published, the
// loopback interface agrees, and changing one group at a time gives what a rebuild does.
func TestRandomChangesLeaveListenersWithWhatIsPublished(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		s := newSim(t, seed)
		n := s.add(piWithLoopback)
		clients := []*client{s.newClient(n, roomy), s.newClient(n, roomy), s.newClient(n, roomy)}
		pick := func() []dnssd.Entry {
			label, number := fmt.Sprint("n", s.rand.IntN(2)), s.rand.IntN(2)
			return [][]dnssd.Entry{
				printer(label, 1, fmt.Sprint(number)), printer(label, 1, fmt.Sprint(number))[1:2],
				{hostEntry(label+".local", fmt.Sprint("192.0.2.4", number))}, {raw(fmt.Sprint(label, ".local. TXT ", number))},
			}[s.rand.IntN(4)]
		}
		var log []sent
		for range 150 {
			switch c := clients[s.rand.IntN(len(clients))]; s.rand.IntN(9) {
			case 0:
				c.reset()
			case 1, 2:
				_ = c.commit() // refusals are part of it
			case 3, 4:
				_ = c.update(pick()[0])
			case 5:
				s.configure(n, piWithLoopback)
			default:
				_ = n.addEntries(c.group, pick())
			}
			log = append(log, s.run(time.Duration(s.rand.Int64N(int64(time.Second))))...)
		}
		log = append(log, s.run(time.Minute)...)

		var want []wire.Record
		for _, c := range clients {
			for _, e := range c.entries {
				if c.committed() {
					want = append(want, e.On(n.hostName()))
				}
			}
		}
		what := fmt.Sprint("seed ", seed)
		dnstest.Lines(t, what+" on the link", ofClients(cacheOf(log)), ofClients(want)...)
		dnstest.Lines(t, what+" on loopback", ofClients(n.onLoopback()), ofClients(want)...)
		sets, own := len(n.Machine.links[0].sets), len(n.own.published)
		s.configure(n, piWithLoopback)
		dnstest.Equal(t, what+" packets after a rebuild", len(s.run(time.Minute)), 0)
		dnstest.Equal(t, what+" sizes", [2]int{len(n.Machine.links[0].sets), len(n.own.published)}, [2]int{sets, own})
		for _, c := range clients {
			n.freeGroup(s.now, c.group)
			dnstest.Equal(t, what+" charged", c.budget.Held(), quota.Cost{})
		}
		dnstest.Equal(t, what+" left", len(n.groups)+len(n.entries)+len(n.groupClaims), 0)
	}
}

// cacheOf applies goodbyes and the cache-flush bit (RFC 6762 sections 10.1 and 10.2).
func cacheOf(log []sent) (cache []wire.Record) {
	for _, p := range log {
		records := slices.Concat(p.Answers, p.Additional)
		for _, r := range records {
			cache = slices.DeleteFunc(cache, func(o wire.Record) bool { return o.Same(r) || r.Flush && o.Type == r.Type && o.Name == r.Name })
		}
		cache = append(cache, slices.DeleteFunc(records, func(r wire.Record) bool { return r.TTL == 0 })...)
	}
	return cache
}

// ofClients returns the distinct records that are not the host's, sorted.
func ofClients(records []wire.Record) []string {
	records = slices.DeleteFunc(records, func(r wire.Record) bool { return !r.Name.Under(wire.Local) || r.Name.First() == "pi" })
	return slices.Compact(slices.Sorted(slices.Values(texts(records))))
}
