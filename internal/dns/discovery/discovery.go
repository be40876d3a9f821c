// Package discovery is the vocabulary of programs that follow records, and hosts and
// services made of them, link by link as they come and go.
package discovery

import (
	"errors"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// Transport is the kind of DNS to ask.
type Transport uint8

// The transports.
const (
	ByPolicy Transport = iota
	Multicast
	Unicast
)

// Where says where to look. The scope is for multicast alone.
type Where struct {
	dnssd.Scope
	Transport Transport
}

// Query asks for the records of a name and type. Aliases are followed.
type Query struct {
	Where
	Name wire.Name
	Type wire.Type
	// BrowseDomains, for a name in local, adds the same name in each domain that the
	// network offers for automatic browsing (RFC 6763 section 11).
	BrowseDomains bool
	// PreferIPP, for the instances of _printer._tcp, leaves out those on a link that are
	// placeholders, or that offer IPP too.
	PreferIPP bool
}

// Place is where something was found: one link and one IP version, or neither for
// unicast DNS.
type Place = dnssd.Scope

// Item is a record in one place.
type Item struct {
	wire.Record
	Place Place
	// Cached is set if it was known before it was asked for.
	Cached bool
}

// Change is what an Event tells.
type Change uint8

// A query brings what is cached, CacheRead, what else is there, and Settled or Failed.
// Items come and go after that too.
const (
	Added Change = iota
	Removed
	CacheRead
	Settled
	Failed
)

// Event is news of a Query.
type Event struct {
	Change Change
	Item
	// Err goes with Failed.
	Err error
}

// Kind is what a Target's name is of.
type Kind uint8

// The kinds.
const (
	// Host wants an address.
	Host Kind = iota
	// Reverse wants the name of an address.
	Reverse
	// Service wants SRV, TXT and an address (RFC 6763 sections 5 and 6).
	Service
)

// Target is a name to resolve.
type Target struct {
	Where
	Kind Kind
	Name wire.Name
	// AddressFamily is zero for either.
	AddressFamily inet.Families
	// NoText and NoAddress waive those parts of a service.
	NoText, NoAddress bool
}

// Result is a Target's first whole answer, or a change of it, or Err.
type Result struct {
	// Main is the address, the pointer or the SRV record. Text and Address are the
	// other parts of a service, and zero if waived.
	Main, Text, Address Item
	Err                 error
}

// Parts returns the items that are set.
func (r Result) Parts() []Item {
	parts := make([]Item, 0, 3)
	for _, part := range [...]Item{r.Main, r.Text, r.Address} {
		if part.Type != 0 {
			parts = append(parts, part)
		}
	}
	return parts
}

// Errors besides DNSError.
var (
	ErrTimeout = errors.New("no answer in time")
	ErrLimit   = errors.New("too much is being browsed and resolved at once")
)

// DNSError is an answer of unicast DNS without the records. With NoError, the name exists.
type DNSError wire.Rcode

func (e DNSError) Error() string { return "no records: " + wire.Rcode(e).String() }
