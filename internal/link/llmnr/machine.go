package llmnr

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
)

const (
	// lastTimeout is LLMNR_TIMEOUT for any medium, so that a slow holder is heard.
	lastTimeout = time.Second
	// The bounds on how long a rival's TTL keeps us from checking again.
	minTaken, maxTaken = time.Second, time.Hour
	// maxLogged addresses are named in a report of a conflict.
	maxLogged = 8
)

// machine is the responder's protocol, with no I/O and no clock. This file keeps
// the name unique (section 4); answer.go answers for it.
type machine struct {
	rand  *rand.Rand
	name  wire.Name
	links []*linkState
	// all has this machine's interfaces, whether LLMNR uses them or not.
	all []inet.Link

	delayed      []delayed
	lastQuery    heardQuery
	replies      int
	repliesUntil time.Time
	out          output
}

// output is what the machine has produced since the last advance.
type output struct {
	// queries leave from an ephemeral port, and replies from LLMNR's.
	queries, replies []inet.Outgoing
	conflicts        []conflict
	// next is when to advance again; zero when there is no need.
	next time.Time
}

// conflict is news for the log (sections 2.9 and 4.2).
type conflict struct {
	kind     conflictKind
	linkName string
	from     netip.Addr
	addrs    []netip.Addr
}

type conflictKind string

const (
	conflictReported conflictKind = "a neighbour reports an LLMNR conflict"
	conflictWon      conflictKind = "won an LLMNR conflict"
	conflictLost     conflictKind = "lost an LLMNR conflict"
)

// linkState is the state of the name on one interface.
type linkState struct {
	inet.Link
	state link.State
	// check is nil unless the name's uniqueness is being verified.
	check *check
	// takenUntil is when the holder's answer lapses, and another check may start.
	takenUntil time.Time
	// twins are this machine's other interfaces on the same link.
	twins []*linkState
}

type check struct {
	id       uint16
	question wire.Question
	// defence marks a check that a notice of conflict brought about. It ends by
	// the rules of section 4.2, and any other by those of section 4.1.
	defence bool
	sent    int
	due     time.Time
}

func (m *machine) linkAt(index int) *linkState {
	if i := slices.IndexFunc(m.links, func(l *linkState) bool { return l.Index == index }); i >= 0 {
		return m.links[i]
	}
	return nil
}

// configure checks the name on each link that is new or has a new address
// (section 4.1). A name that is verified for the link stays in use meanwhile.
func (m *machine) configure(now time.Time, name wire.Name, used, all []inet.Link) {
	if name != m.name {
		m.name, m.links = name, nil
	}
	var links []*linkState
	for _, info := range used {
		l := m.linkAt(info.Index)
		if l == nil || l.Epoch != info.Epoch || info.Families&^l.Families != 0 {
			l = &linkState{state: link.StateProbing}
		}
		if slices.ContainsFunc(info.Addrs, func(p netip.Prefix) bool { return !hasAddr(&l.Link, p.Addr()) }) {
			m.verify(now, l)
		}
		l.Link, links = info, append(links, l)
	}
	gone := func(l *linkState) bool { return !slices.Contains(links, l) }
	for _, l := range links {
		l.twins = slices.DeleteFunc(l.twins, gone)
	}
	m.delayed = slices.DeleteFunc(m.delayed, func(d delayed) bool { return gone(d.link) })
	m.links, m.all = links, all
}

func (m *machine) verify(now time.Time, l *linkState) {
	l.check = m.newCheck(now, wire.NewQuestion(m.name, wire.TypeANY))
}

func (m *machine) newCheck(now time.Time, q wire.Question) *check {
	return &check{id: uint16(m.rand.Uint32()), question: q, due: now.Add(m.jitter())}
}

func (m *machine) jitter() time.Duration { return time.Duration(m.rand.Int64N(int64(jitter))) }

// advance does what is due, and hands over the output.
func (m *machine) advance(now time.Time) output {
	for _, l := range m.links {
		m.advanceCheck(now, l)
		if l.check != nil {
			m.out.next = clock.Earliest(m.out.next, l.check.due)
		}
	}
	m.sendDelayed(now)
	out := m.out
	m.out = output{}
	return out
}

func (m *machine) advanceCheck(now time.Time, l *linkState) {
	switch c := l.check; {
	case c == nil || c.due.After(now):
	case c.sent == transmissions:
		l.state, l.check = link.StateEstablished, nil
	default:
		for _, family := range l.Families.Each() {
			m.out.queries = append(m.out.queries, multicast(&l.Link, family, packQuery(c.id, 0, c.question)))
		}
		c.sent++
		c.due = now.Add(timeout + m.jitter())
		if c.sent == transmissions {
			c.due = now.Add(lastTimeout)
		}
	}
}

// receiveNotice takes a query with the C bit, which is only advice: the same
// question is asked again to see (section 4.2). Reverse names are not defended,
// since only a duplicate address could contest one.
func (m *machine) receiveNotice(now time.Time, l *linkState, from netip.Addr, notice *wire.Message) {
	q := notice.Questions[0]
	if stillAsking := l.check != nil && l.check.sent < transmissions; stillAsking || l.state != link.StateEstablished || !q.Name.Equal(m.name) {
		return
	}
	l.check = m.newCheck(now, q)
	l.check.defence = true
	m.report(conflictReported, l, from, notice.Additional)
}

// receiveReply takes a reply to a check. One that is lost in either family is
// lost in both, whatever records the reply has (sections 4.1 and 4.2).
func (m *machine) receiveReply(now time.Time, p *packet) {
	// Of two interfaces on one link, either may get the other's IPv4 packets.
	from := p.from.Addr()
	i := slices.IndexFunc(m.links, func(l *linkState) bool {
		return l.check != nil && hasAddr(&l.Link, p.to) && p.answers(&l.Link, l.check.id, l.check.question)
	})
	if i < 0 || slices.ContainsFunc(m.all, func(own inet.Link) bool { return hasAddr(&own, from) }) {
		return
	}
	l := m.links[i]
	// The reply goes to the address that the query came from.
	if equals := l.check.defence || p.Flags.Has(flagTentative); equals && p.to.Less(from) {
		m.report(conflictWon, l, from, p.Answers)
		return
	}
	life := recordTTL * time.Second
	if len(p.Answers) > 0 {
		life = min(max(time.Duration(p.Answers[0].TTL)*time.Second, minTaken), maxTaken)
	}
	if l.state != link.StateTaken {
		m.report(conflictLost, l, from, p.Answers)
	}
	l.state, l.check, l.takenUntil = link.StateTaken, nil, now.Add(life)
}

func (m *machine) report(kind conflictKind, l *linkState, from netip.Addr, records []wire.Record) {
	c := conflict{kind: kind, linkName: l.Name, from: from}
	for _, r := range records {
		if addr, ok := r.Addr(); ok && len(c.addrs) < maxLogged {
			c.addrs = append(c.addrs, addr)
		}
	}
	m.out.conflicts = append(m.out.conflicts, c)
}

// heardQuery is an IPv4 query, and where and when it came.
type heardQuery struct {
	from     netip.AddrPort
	id       uint16
	question wire.Question
	link     *linkState
	at       time.Time
}

// findTwins notices two interfaces on one link (section 4.1): one hears the
// other's check, or both hear a neighbour's query. Only IPv6 shows the first, as
// the kernel drops IPv4 packets from its own addresses. Only IPv4 shows the
// second, as a neighbour may have one fe80:: address on several links.
func (m *machine) findTwins(now time.Time, l *linkState, p *packet) {
	for _, other := range m.links {
		if other.check != nil && other.check.id == p.ID && hasAddr(&other.Link, p.from.Addr()) {
			pair(l, other)
		}
	}
	if p.family() != inet.IPv4 {
		return
	}
	last := m.lastQuery
	if last.from == p.from && last.id == p.ID && last.question == p.Questions[0] && now.Sub(last.at) < timeout && slices.Contains(m.links, last.link) {
		pair(l, last.link)
	}
	m.lastQuery = heardQuery{p.from, p.ID, p.Questions[0], l, now}
}

func pair(a, b *linkState) {
	if a != b && !slices.Contains(a.twins, b) {
		a.twins, b.twins = append(a.twins, b), append(b.twins, a)
	}
}

// state is that of the link where the name fares worst.
func (m *machine) state() link.State {
	for _, state := range [...]link.State{link.StateTaken, link.StateProbing, link.StateEstablished} {
		if slices.ContainsFunc(m.links, func(l *linkState) bool { return l.state == state }) {
			return state
		}
	}
	return link.StateNoLink
}
