// Package responder answers for this machine by multicast DNS (RFC 6762), and
// publishes its DNS-SD services (RFC 6763).
//
// Machine is the protocol: packets and the time go in; packets and the next
// deadline come out. Each name that must be unique is a claim (claim.go), with a
// linkClaim on each link that is probed and announced (probe.go). The records follow
// from the claims and the links alone (table.go), less what another responder on
// this machine answers for (other.go). Clients add groups of records (group.go),
// which have claims of their own. A sleep proxy adds other machines' records
// (sleeper.go), and this machine's may be handed to one (handover.go). Driver runs a
// Machine on the querier's sockets.
package responder

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// Config is what to publish.
type Config struct {
	// Host is the label that this machine wants in local. Without one, only
	// Shared is published.
	Host string
	// Aliases are further names for this machine's addresses.
	Aliases  []wire.Name
	Hosts    []Host
	Services []dnssd.Service
	// Shared has, by the name of their link, records that others may hold too.
	Shared map[string][]wire.Record
	// LocalAddrs are this machine's on every interface, in use or not.
	LocalAddrs []netip.Addr
	// Hidden has the families of this machine's addresses that are not published.
	Hidden inet.Families
	// Loopback, unless 0, is the index of that interface. Output then follows what is
	// published there.
	Loopback int
	// Silent has the indexes of the links on which only Shared is published.
	Silent []int
	// NoGroups holds back clients' groups, as the lack of Host does.
	NoGroups bool
}

// Host is another machine to answer for.
type Host struct {
	Name  wire.Name
	Addrs []netip.Addr
	// Reverse are those of Addrs that get a reverse record.
	Reverse []netip.Addr
}

// Output is what the machine has produced since the last Advance.
type Output struct {
	Packets []inet.Outgoing
	// Changed is set when Names or Memory may give something new.
	Changed  bool
	Host     []HostChange
	Loopback []LoopbackChange
	Sleepers []SleeperEvent
	groups   []groupChange
	// Next is when to call Advance again; zero when there is no need.
	Next time.Time
}

// Machine is not safe for concurrent use. After any other method, call Advance.
type Machine struct {
	rand   *rand.Rand
	now    time.Time
	config Config
	// claims start with the host's, if there is one.
	claims []*claim
	// byName has several only for services that do not contradict each other.
	byName map[wire.Name][]*claim
	links  []*linkState
	memory Memory
	host   HostChange

	groups []*group
	// entries are those of all groups, and groupClaims those that are probed, by name.
	entries     map[wire.Name][]*entry
	groupClaims map[wire.Name][]*claim
	// nextCommit is no later than the first group's due time.
	nextCommit time.Time
	// unsettled are the groups that may have finished probing.
	unsettled []*group

	// proxied and handovers go by the names of links.
	proxied   map[string]*proxiedLink
	handovers map[string]*handover

	own    *ownRecords
	echoes echoes
	// sharedPort: another program here may get the unicast to port 5353.
	sharedPort bool
	// heardOther is when another responder here last spoke.
	heardOther time.Time
	// otherReverse has the families whose reverse names that one answers for.
	otherReverse inet.Families

	// conflicts are the times of the latest few.
	conflicts      []time.Time
	throttledUntil time.Time

	out Output
}

// linkState is the responder's state for one querier.Link.
type linkState struct {
	inet.Link
	// loopback is nil on a real link.
	loopback   *loopback
	linkClaims map[*claim]*linkClaim
	// nextStep is no later than the first claim's due time.
	nextStep time.Time
	// probeStart is shared by claims begun together, so that they share packets.
	probeStart time.Time
	sets       map[setKey]*set
	byName     map[wire.Name][]*set
	yielded    map[setKey]*yieldedSet
	queues     [2]groupQueue
	replies    []*reply
	// goodbyeTime is when the goodbyes in the queues go.
	goodbyeTime time.Time
	// unicasts counts the replies in the second that ends at unicastsUntil.
	unicasts      int
	unicastsUntil time.Time
}

// NewMachine returns a machine that publishes nothing. memory may be nil.
func NewMachine(memory Memory, random *rand.Rand) *Machine {
	return &Machine{
		rand: random, memory: memory, own: newOwnRecords(),
		entries: map[wire.Name][]*entry{}, groupClaims: map[wire.Name][]*claim{},
		proxied: map[string]*proxiedLink{}, handovers: map[string]*handover{},
	}
}

// Configure replaces what is published. The zero Config withdraws everything.
func (m *Machine) Configure(now time.Time, c Config) {
	m.now, m.config = now, c
	m.setLoopback(c.Loopback)
	m.rebuild()
}

// SetSharedPort says whether another program on this machine has port 5353 too.
func (m *Machine) SetSharedPort(shared bool) { m.sharedPort = shared }

// SetLinks replaces the set of links.
func (m *Machine) SetLinks(now time.Time, links []inet.Link) {
	m.now = now
	var next, returned []*linkState
	for _, info := range links {
		// Responses must come from port 5353 (RFC 6762 section 6).
		info.Families &^= info.OneShot
		if info.Families == 0 {
			continue
		}
		l := m.linkAt(info.Index)
		isNew := l == nil
		if isNew {
			l = &linkState{yielded: map[setKey]*yieldedSet{}}
		} else if l.mayBeElsewhere(info) {
			l.linkClaims = nil // section 8: probe and announce afresh
		}
		if isNew || l.Epoch != info.Epoch {
			returned = append(returned, l)
		}
		l.Link, next = info, append(next, l)
	}
	if i := slices.IndexFunc(m.links, (*linkState).isLoopback); i >= 0 {
		next = append(next, m.links[i])
	}
	m.links = next
	for _, l := range returned {
		m.returnTo(l)
	}
	m.rebuild()
}

// Resume probes and announces afresh after the machine has slept (section 8).
func (m *Machine) Resume(now time.Time) {
	m.now = now
	for _, l := range m.links {
		if !l.isLoopback() {
			l.linkClaims = nil
			m.returnTo(l)
		}
	}
	m.rebuild()
}

// mayBeElsewhere reports whether there may be neighbours who have not heard our
// probes. Addresses that come and go within a subnet bring none.
func (l *linkState) mayBeElsewhere(next inet.Link) bool {
	return l.Epoch != next.Epoch || next.Families&^l.Families != 0 || slices.ContainsFunc(next.Addrs, func(p netip.Prefix) bool {
		return !slices.ContainsFunc(l.Addrs, func(had netip.Prefix) bool { return had.Masked() == p.Masked() })
	})
}

func (m *Machine) linkAt(index int) *linkState {
	if i := slices.IndexFunc(m.links, func(l *linkState) bool { return l.Index == index && !l.isLoopback() }); i >= 0 {
		return m.links[i]
	}
	return nil
}

func (m *Machine) linkNamed(name string) *linkState {
	if i := slices.IndexFunc(m.links, func(l *linkState) bool { return l.Name == name && !l.isLoopback() }); i >= 0 {
		return m.links[i]
	}
	return nil
}

// linkClaimsAt returns the link claims at a name that concern a family.
func (m *Machine) linkClaimsAt(l *linkState, name wire.Name, family inet.Families) []*linkClaim {
	var linkClaims []*linkClaim
	name = name.Fold()
	for _, c := range slices.Concat(m.byName[name], m.groupClaims[name]) {
		if lc := l.linkClaims[c]; lc != nil && c.families()&family != 0 {
			linkClaims = append(linkClaims, lc)
		}
	}
	return linkClaims
}

func (l *linkState) hasAddr(addr netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
}

// Receive takes in a packet that the querier has screened.
func (m *Machine) Receive(now time.Time, p *mdns.Packet) {
	m.now = now
	l := m.linkAt(p.Link)
	if l == nil || l.Families&inet.FamilyOf(p.Source.Addr()) == 0 {
		return
	}
	response := p.Flags.Has(wire.QR)
	asserts := response || isProbe(p)
	echo := asserts && m.echoes.has(&p.Message)
	if asserts && !echo && p.Dest.IsMulticast() && m.isFromHere(l, p) {
		m.hearOtherResponder(l, p)
	}
	// An owner's announcement may differ from ours by its option alone.
	if (!echo || p.EDNS != nil) && m.proxied[l.Name] != nil {
		m.hearAboutSleepers(l, p)
	}
	if !echo && response {
		m.remindProxy(l, p)
	}
	switch {
	case response:
		m.hearResponse(l, p, echo)
	case echo:
	case p.Source.Port() != mdns.Port:
		m.answerLegacy(l, p)
	default:
		m.breakTies(l, p)
		m.answer(l, p)
	}
}

// Advance does what is due, and hands over the output.
func (m *Machine) Advance(now time.Time) Output {
	m.now = now
	m.startCommitted()
	next := clock.Earliest(m.checkHandovers(), m.nextCommit)
	for _, l := range m.links {
		next = clock.Earliest(next, m.checkYielded(l))
		if m.isDue(l.nextStep) {
			m.step(l)
		}
	}
	m.updateHostState()
	for _, g := range m.unsettled {
		m.settle(g)
	}
	m.unsettled = nil
	for _, l := range m.links {
		if l.isLoopback() {
			m.reportLoopback(l)
		}
		next = clock.Earliest(next, m.sendGoodbyes(l))
		next = clock.Earliest(next, clock.Earliest(l.nextStep, m.sendReplies(l)))
		for _, family := range l.Families.Each() {
			next = clock.Earliest(next, m.sendMulticast(l, family))
		}
	}
	out := m.out
	m.out, out.Next = Output{}, next
	return out
}

func (m *Machine) isDue(t time.Time) bool { return !t.IsZero() && !t.After(m.now) }

// after returns a time from least to most ahead.
func (m *Machine) after(least, most time.Duration) time.Time {
	return m.now.Add(least + time.Duration(m.rand.Int64N(int64(most-least))))
}
