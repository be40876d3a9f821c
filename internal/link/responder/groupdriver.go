package responder

import (
	"time"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// Group is records that are probed together, never renamed, and withdrawn together
// when another machine has one of their names. It is safe for concurrent use. After
// Free, or the Driver's Close, every change fails with dnssd.ErrNotPermitted.
type Group struct {
	driver *Driver
	// The driver's loop guards these.
	group *group
	freed bool
}

// NewGroup returns an empty group.
func (d *Driver) NewGroup(opts GroupOptions) *Group {
	g := &Group{driver: d}
	d.loop.Locked(func() { g.group = d.machine.newGroup(opts) })
	return g
}

func (g *Group) change(edit func(m *Machine, now time.Time) error) error {
	err := dnssd.ErrNotPermitted
	g.driver.loop.Do(func(now time.Time) {
		if !g.freed {
			err = edit(g.driver.machine, now)
		}
	})
	return err
}

// Add adds all of the entries or none, to a group that is not committed.
func (g *Group) Add(entries ...dnssd.Entry) error {
	return g.change(func(m *Machine, _ time.Time) error { return m.addEntries(g.group, entries) })
}

// Update replaces the latest entry of the same name, type and scope, without a new
// probe (RFC 6762 section 8.4).
func (g *Group) Update(e dnssd.Entry) error {
	return g.change(func(m *Machine, now time.Time) error { return m.updateEntry(now, g.group, e) })
}

// Commit starts to publish.
func (g *Group) Commit() error {
	return g.change(func(m *Machine, now time.Time) error { return m.commit(now, g.group) })
}

// Reset says goodbye, and empties the group.
func (g *Group) Reset() {
	g.driver.loop.Do(func(now time.Time) { g.driver.machine.empty(now, g.group, dnssd.Uncommitted) })
}

// Free is Reset for the last time. It reports no change of state.
func (g *Group) Free() {
	g.driver.loop.Do(func(now time.Time) {
		g.freed = true
		g.driver.machine.freeGroup(now, g.group)
	})
}

// State returns how far the group has come.
func (g *Group) State() (state dnssd.GroupState) {
	g.driver.loop.Locked(func() { state = g.group.state })
	return state
}

// IsEmpty reports whether the group has no entry.
func (g *Group) IsEmpty() (empty bool) {
	g.driver.loop.Locked(func() { empty = len(g.group.entries) == 0 })
	return empty
}

// GroupNames describes the first few hundred services and hosts of the groups.
func (d *Driver) GroupNames() (names []Name) {
	d.loop.Locked(func() { names = d.machine.groupNames() })
	return names
}

// ServiceOrigin is Local for an instance here whose SRV record points at this machine.
func (d *Driver) ServiceOrigin(scope dnssd.Scope, instance wire.Name) (o dnssd.Origin) {
	d.loop.Locked(func() { o = d.machine.serviceOrigin(scope, instance) })
	return o
}

// RecordOrigin is Local for a record that is published here.
func (d *Driver) RecordOrigin(scope dnssd.Scope, r wire.Record) (o dnssd.Origin) {
	d.loop.Locked(func() { o = d.machine.recordOrigin(scope, r) })
	return o
}
