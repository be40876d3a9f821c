package lookup

import "dotlocal/internal/dns/wire"

// Query is the question of a client that wants records rather than a message, and
// can say where they may come from.
type Query struct {
	Name wire.Name
	// Type 0 asks for the addresses of both families.
	Type wire.Type
	Limits
}

// Limits narrow what the policy would do. They never send a name where it would
// not go otherwise. The zero value has none.
type Limits struct {
	// Link, unless 0, is the index of the only link whose servers or neighbours are asked.
	Link int

	NoDNS, NoLLMNR, NoMDNS bool
	// NoOwn passes over /etc/hosts and this machine's names.
	NoOwn bool
	// NoAliases makes a CNAME an AliasLoop.
	NoAliases bool
	NoSearch  bool
	// NoValidation is the CD bit (RFC 4035 section 3.2.2).
	NoValidation bool

	NoCache, NoStale, NoNetwork bool
}

// RecordSet is the answer to a Query.
type RecordSet struct {
	// Records is not empty. They are of the type asked for, and their owner is the
	// canonical name, after the search list and aliases.
	Records []LinkRecord
	Provenance
}

// LinkRecord is a record and the index of the link that it came from, or 0.
type LinkRecord struct {
	wire.Record
	Link int
}

// Provenance says how an answer was come by.
type Provenance struct {
	Source Source
	Cached bool
	// Trusted is set if the answer is this machine's own, or it has validated it. A server's AD bit is not enough.
	Trusted bool
	// Private is set if no part of the lookup crossed a network in the clear.
	Private bool
}

// Then returns the provenance of an answer that took a further lookup.
func (p Provenance) Then(next Provenance) Provenance {
	if p.Source == FromLocal {
		p.Source = next.Source
	}
	return Provenance{p.Source, p.Cached && next.Cached, p.Trusted && next.Trusted, p.Private && next.Private}
}

// Fault is the reason for which a Query has no records.
type Fault uint8

// The faults.
const (
	// BadRcode is NXDOMAIN, or a server's refusal or failure.
	BadRcode Fault = iota + 1
	// NoRecords: the name exists, without the type.
	NoRecords
	// NoServers: no server or link takes the name, within the Limits.
	NoServers
	// NotCached: the answer would take the network, which the Limits forbid.
	NotCached
	// NoReply: no server replied in time.
	NoReply
	BadReply
	AliasLoop
	// Busy: a limit was reached, so a later try may work.
	Busy
	// NoService: the domain says that it has no such service (RFC 2782).
	NoService
	// NotValid: the answer is bogus. Extended says why.
	NotValid
)

// QueryError is the failure of a Query.
type QueryError struct {
	Fault Fault
	// Name is the one that failed, which may be an alias's target.
	Name  wire.Name
	Rcode wire.Rcode
	// Extended may be nil.
	Extended *wire.ExtendedError
}

func (e *QueryError) Error() string {
	text := "'" + e.Name.Short() + "' " + e.reason()
	if e.Extended != nil && e.Extended.Text != "" {
		text += " (" + e.Extended.Text + ")"
	}
	return text
}

func (e *QueryError) reason() string {
	switch e.Fault {
	case BadRcode:
		if e.Rcode == wire.NXDomain {
			return "not found"
		}
	case NoRecords:
		return "has no record of that type"
	case NoServers:
		return "has no server or link to ask"
	case NotCached:
		return "is not known to the sources allowed"
	case NoReply:
		return "got no reply"
	case BadReply:
		return "got a malformed reply"
	case AliasLoop:
		return "has aliases that loop, or were not to be followed"
	case Busy:
		return "cannot be looked up now"
	case NotValid:
		return "failed DNSSEC validation"
	case NoService:
		return "is a service that is not offered"
	}
	return "was answered with " + e.Rcode.String()
}
