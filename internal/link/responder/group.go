package responder

import (
	"slices"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

const (
	// The least time between two commits of a group, and the same from its
	// slowCommits-th try on, as in Avahi. Being established for lastingSuccess
	// forgets the tries.
	commitInterval, slowCommitInterval = time.Second, 20 * time.Second
	slowCommits, lastingSuccess        = 15, 5 * time.Second
	// maxAtName bounds the entries of one name, which are sent and compared as a
	// whole. The PTR records that list services are not, and do not count.
	maxAtName = 256
	// maxRecord leaves room for the header and the question of a probe.
	maxRecord = largestMessage - wire.HeaderLen - 2*questionFixedLen
)

// GroupOptions describe a client's group.
type GroupOptions struct {
	// Owner names the client.
	Owner string
	// Account pays for the entries.
	Account quota.Account
	// Changed gets each new state, from the Driver. It must neither block nor call that.
	Changed func(dnssd.GroupState)
}

// group is entries that are probed together and lost together. Once started, it
// has claims (groupclaim.go).
type group struct {
	GroupOptions
	state   dnssd.GroupState
	entries []*entry
	claims  []*claim
	// start is when the latest commit took effect, and due when the next one will.
	start, due  time.Time
	established time.Time
	tries       int
}

type entry struct {
	dnssd.Entry
	group *group
}

type groupChange struct {
	group *group
	state dnssd.GroupState
}

func (g *group) committed() bool { return g.state == dnssd.Registering || g.state == dnssd.Established }

// EntryCost is what entries count for in a user's quota.
func EntryCost(entries ...dnssd.Entry) quota.Cost {
	cost := quota.Cost{Count: len(entries)}
	for _, e := range entries {
		cost.Bytes += e.Len()
	}
	return cost
}

func (m *Machine) takesGroups() bool { return m.config.Host != "" && !m.config.NoGroups }

func (m *Machine) newGroup(opts GroupOptions) *group {
	g := &group{GroupOptions: opts}
	m.groups = append(m.groups, g)
	return g
}

func (m *Machine) setState(g *group, state dnssd.GroupState) {
	if g.state == state {
		return
	}
	if g.state == dnssd.Established && m.now.Sub(g.established) > lastingSuccess {
		g.tries = 0
	}
	if state == dnssd.Established {
		g.established = m.now
	}
	g.state, m.out.groups = state, append(m.out.groups, groupChange{g, state})
}

func (m *Machine) addEntries(g *group, entries []dnssd.Entry) error {
	switch {
	case slices.ContainsFunc(entries, m.tooLarge):
		return dnssd.ErrTooLarge
	case !m.takesGroups():
		return dnssd.ErrNotPermitted
	case g.committed():
		return dnssd.ErrCommitted
	case slices.ContainsFunc(entries, m.collidesWithConfig), slices.ContainsFunc(entries, m.collidesWithGroup):
		return dnssd.ErrCollision
	case slices.ContainsFunc(entries, m.crowdsName), !g.Account.Take(EntryCost(entries...)):
		return dnssd.ErrQuota
	}
	for _, added := range entries {
		e, name := &entry{added, g}, added.Name.Fold()
		g.entries, m.entries[name] = append(g.entries, e), append(m.entries[name], e)
	}
	return nil
}

func (m *Machine) updateEntry(now time.Time, g *group, next dnssd.Entry) error {
	m.now = now
	var e *entry
	for _, o := range g.entries {
		if o.Type == next.Type && o.Scope == next.Scope && o.Name.Equal(next.Name) {
			e = o
		}
	}
	switch {
	case m.tooLarge(next):
		return dnssd.ErrTooLarge
	case !m.takesGroups():
		return dnssd.ErrNotPermitted
	case e == nil:
		return dnssd.ErrNoEntry
	case m.collidesWithConfig(next):
		return dnssd.ErrCollision
	case next.Flush && !e.Flush && m.crowdsName(next):
		return dnssd.ErrQuota
	}
	if growth := next.Len() - e.Len(); growth <= 0 {
		g.Account.Return(quota.Cost{Bytes: -growth})
	} else if !g.Account.Take(quota.Cost{Bytes: growth}) {
		return dnssd.ErrQuota
	}
	e.Entry = next
	m.refresh(g)
	return nil
}

func (m *Machine) tooLarge(e dnssd.Entry) bool { return e.On(m.hostName()).Len() > maxRecord }

func listsServices(e *dnssd.Entry) bool { return e.Type == wire.TypePTR && !e.Flush }

func (m *Machine) crowdsName(e dnssd.Entry) bool {
	if listsServices(&e) {
		return false
	}
	count := 0
	for _, o := range m.entries[e.Name.Fold()] {
		if !listsServices(&o.Entry) {
			count++
		}
	}
	return count >= maxAtName
}

// collidesWithGroup counts the entries that are not committed too, as Avahi does.
func (m *Machine) collidesWithGroup(e dnssd.Entry) bool {
	host := m.hostName()
	return slices.ContainsFunc(m.entries[e.Name.Fold()], func(o *entry) bool {
		exclusive := (e.Flush || o.Flush) && (!e.Multiple || !o.Multiple)
		return exclusive && o.Type == e.Type && o.Overlaps(e.Scope) && !o.On(host).Same(e.On(host))
	})
}

// collidesWithConfig lets a client add an address to a host, as Avahi does.
func (m *Machine) collidesWithConfig(e dnssd.Entry) bool {
	if e.Multiple && e.Type.IsAddress() {
		return false
	}
	r := e.On(m.hostName())
	for _, l := range m.links {
		configured := func(o *linkClaim) bool {
			return o.group == nil && o.sleeper == nil && e.Overlaps(dnssd.Scope{Link: l.Index, Only: o.families()})
		}
		for _, s := range l.byName[e.Name.Fold()] {
			if (e.Flush || s.unique()) && s.typ() == e.Type && slices.ContainsFunc(s.owners, configured) && !slices.ContainsFunc(s.records, r.Same) {
				return true
			}
		}
	}
	return false
}

func (m *Machine) commit(now time.Time, g *group) error {
	m.now = now
	if g.committed() {
		return dnssd.ErrCommitted
	}
	if len(g.entries) == 0 {
		return dnssd.ErrEmptyGroup
	}
	g.tries++
	interval := commitInterval
	if g.tries >= slowCommits {
		interval = slowCommitInterval
	}
	g.due = clock.Latest(now, g.start.Add(interval))
	m.nextCommit = clock.Earliest(m.nextCommit, g.due)
	m.setState(g, dnssd.Registering)
	return nil
}

// startCommitted gives claims to the groups whose wait is over.
func (m *Machine) startCommitted() {
	if !m.isDue(m.nextCommit) {
		return
	}
	m.nextCommit = time.Time{}
	for _, g := range m.groups {
		if m.isDue(g.due) {
			g.start, g.due = m.now, time.Time{}
			m.refresh(g)
		}
		m.nextCommit = clock.Earliest(m.nextCommit, g.due)
	}
}

// empty withdraws a group, and leaves it in a state that is not committed.
func (m *Machine) empty(now time.Time, g *group, state dnssd.GroupState) {
	m.now = now
	for _, e := range g.entries {
		g.Account.Return(EntryCost(e.Entry))
		unlist(m.entries, e.Name, e)
	}
	g.entries, g.due = nil, time.Time{}
	m.setState(g, state)
	m.refresh(g)
}

func (m *Machine) freeGroup(now time.Time, g *group) {
	g.state = dnssd.Uncommitted // so that no change is reported
	m.empty(now, g, dnssd.Uncommitted)
	m.groups = slices.DeleteFunc(m.groups, func(o *group) bool { return o == g })
}

// unlist takes an item out of an index by name.
func unlist[T comparable](index map[wire.Name][]T, name wire.Name, item T) {
	name = name.Fold()
	index[name] = slices.DeleteFunc(index[name], func(o T) bool { return o == item })
	if len(index[name]) == 0 {
		delete(index, name)
	}
}
