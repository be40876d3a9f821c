package api

import (
	"context"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// The functions that are passed to the methods in this file are called with the
// responder locked, at times before the method returns. They must neither block nor
// call the api. Errors are those of package dnssd.

// GroupPublisher publishes records that stand or fall together.
type GroupPublisher interface {
	// NewGroup returns an empty group within the caller's quota. owner names the client
	// in the status and in a [dnssd.Origin]. changed gets each new state.
	NewGroup(ctx context.Context, owner string, changed func(dnssd.GroupState)) (Group, error)
}

// Group is records that are probed together, and withdrawn together when another
// machine has one of their names. It is never renamed. It lasts until Free: while
// publishing is turned off, one that was committed is Registering.
type Group interface {
	// Add adds all of the entries or none, to a group that is not committed.
	Add(entries ...dnssd.Entry) error
	// Update replaces the latest entry of the same name, type and scope, in any state.
	Update(entry dnssd.Entry) error
	// Commit starts to publish, a second or more after the last time.
	Commit() error
	// Reset says goodbye, and empties the group.
	Reset()
	// Free is Reset for the last time, without a call of changed.
	Free()
	State() dnssd.GroupState
	IsEmpty() bool
}

// HostNamer knows the name that this machine has in local. While the responder is
// off, that is the name which it would ask for, and the state is HostRunning.
type HostNamer interface {
	HostName() (wire.Name, dnssd.HostState)
	// WatchHostName reports each change of state until stop is called.
	WatchHostName(changed func(dnssd.HostState)) (stop func())
	// SetHostName asks for another label, until the daemon stops or the configured one
	// changes.
	SetHostName(label string) error
}

// LocalRecords is what this machine publishes, as its own clients see it. Its methods
// wait for the responder, so a report from a link's watch must not call them.
type LocalRecords interface {
	// ServiceOrigin is Local for an instance whose SRV record points at this machine.
	ServiceOrigin(scope dnssd.Scope, instance wire.Name) dnssd.Origin
	RecordOrigin(scope dnssd.Scope, r wire.Record) dnssd.Origin
	// WatchLoopback follows the records of a name and type, with any CNAME there, that are
	// published on the loopback interface over IPv4. No packet carries them, and they are
	// there with no link up. The host's addresses are 127.0.0.1 and ::1. Those that are
	// there already are reported before it returns.
	WatchLoopback(name wire.Name, t wire.Type, report func(LoopbackEvent)) (stop func())
}

// LoopbackEvent is a record that has come or gone. A replacement comes before the
// old record goes.
type LoopbackEvent struct {
	wire.Record
	// Link is the index of the loopback interface.
	Link    int
	Removed bool
}
