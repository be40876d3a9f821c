package dnssd

import (
	"cmp"
	"errors"
	"net/netip"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// The TTLs of records that hold a host name, and of others (RFC 6762 section 10).
const (
	HostTTL  = 120
	OtherTTL = 75 * 60
)

// Scope is where a record is published. The zero value is everywhere.
type Scope struct {
	// Link is an interface's index, or 0 for all.
	Link int
	// Only is one IP version to carry it, or zero for both.
	Only inet.Families
}

// Families returns the IP versions in s.
func (s Scope) Families() inet.Families { return cmp.Or(s.Only, inet.IPv4|inet.IPv6) }

// Overlaps reports whether some link and IP version is in both.
func (s Scope) Overlaps(o Scope) bool {
	return (s.Link == 0 || o.Link == 0 || s.Link == o.Link) && s.Families()&o.Families() != 0
}

// Entry is a record that a client publishes, as part of a group. Flush marks it as
// unique: no other machine may have another record of its name and type.
type Entry struct {
	wire.Record
	Scope
	// AtHost makes an SRV record point at this machine, whatever it is called.
	AtHost bool
	// Multiple lets a unique record stand beside others of this machine that say so too.
	Multiple bool
	// NoProbe takes a unique record's name unasked, and never gives it up.
	NoProbe bool
	// NoAnnounce sends it only as an answer.
	NoAnnounce bool
}

// Entries returns the records of s under the name of its instance (RFC 6763 sections
// 4, 6, 7.1 and 9).
func (s *Service) Entries(name wire.Name) []Entry {
	typeName := name.Parent()
	records := []wire.Record{
		wire.NewSRV(name, HostTTL, wire.SRV{Port: s.Port, Target: s.Host}),
		wire.NewTXT(name, OtherTTL, s.TXT...),
		wire.NewPointer(typeName, wire.TypePTR, OtherTTL, name),
		wire.NewPointer(s.InDomain(Enumeration), wire.TypePTR, OtherTTL, typeName),
	}
	for _, label := range s.Subtypes {
		subtype, _ := wire.NewName(label, "_sub")
		subtype, _ = subtype.Join(typeName) // maxSubdomain leaves room
		records = append(records, wire.NewPointer(subtype, wire.TypePTR, OtherTTL, name))
	}
	for _, subtype := range s.OtherSubtypes {
		records = append(records, wire.NewPointer(s.InDomain(subtype), wire.TypePTR, OtherTTL, name))
	}
	entries := make([]Entry, len(records))
	for i, r := range records {
		r.Flush = r.Type != wire.TypePTR
		entries[i] = Entry{Record: r, Scope: s.Scope(), AtHost: r.Type == wire.TypeSRV && s.Host.IsRoot()}
	}
	return entries
}

// AddressEntries returns the record of one of a name's addresses, and its reverse.
func AddressEntries(name wire.Name, addr netip.Addr) (forward, reverse Entry) {
	forward = Entry{Record: wire.NewAddress(name, HostTTL, addr), Multiple: true}
	reverse = Entry{Record: wire.NewPointer(wire.ReverseName(addr), wire.TypePTR, HostTTL, name)}
	forward.Flush, reverse.Flush = true, true
	return forward, reverse
}

// On returns the record as a machine of the given name publishes it.
func (e *Entry) On(host wire.Name) wire.Record {
	if !e.AtHost {
		return e.Record
	}
	r, _ := e.MapNames(func(wire.Name) (wire.Name, bool) { return host, true })
	return r
}

// GroupState is how far a group of entries has come.
type GroupState uint8

// The states.
const (
	// Uncommitted: nothing of it is sent.
	Uncommitted GroupState = iota
	// Registering: it is being probed, or waits to be.
	Registering
	Established
	// Collided: another machine had one of its names, so it was withdrawn and emptied.
	Collided
)

// HostState is how far this machine's own name has come.
type HostState uint8

// The states. A lost name is followed at once by HostRegistering with the next.
const (
	HostRegistering HostState = iota + 1
	HostRunning
	HostCollided
)

// Origin tells whether this machine publishes something.
type Origin struct {
	Local bool
	// Owner is the client whose group has it, or "".
	Owner string
}

// Why a change to a group, or of the host's name, is refused.
var (
	ErrNotPermitted = errors.New("publishing is turned off")
	ErrCommitted    = errors.New("the group is committed")
	ErrEmptyGroup   = errors.New("the group is empty")
	ErrCollision    = errors.New("this machine has another record of that name and type")
	ErrNoEntry      = errors.New("the group has no such record")
	ErrTooLarge     = errors.New("the record does not fit in a packet")
	ErrQuota        = errors.New("this user publishes too much already")
	ErrSameName     = errors.New("the host has that name already")
)
