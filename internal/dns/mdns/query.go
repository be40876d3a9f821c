package mdns

import (
	"errors"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// MissMemory is how long a querier remembers a miss. It spares NSS, the stub and
// the search list from each paying the deadline for one name.
const MissMemory = 5 * time.Second

// AllLinks stands in place of a link's index, for every link.
const AllLinks = 0

// Options are a querier's settings.
type Options struct {
	// Timeout is the deadline for a miss.
	Timeout time.Duration
	// QueryRate is the most query packets a second on one link, both families
	// counted. It is at least 2.
	QueryRate int
	// RequireTTL255 drops responses with any other IP TTL, as the drafts did.
	RequireTTL255 bool
	// Off has the IP versions that are not used. It takes effect with the next links.
	Off inet.Families
}

// Lookup is a question that wants one answer.
type Lookup struct {
	Name wire.Name
	Type wire.Type
	// AnyFamily, with Type A, wants the addresses of both families.
	AnyFamily bool
	// Link is a link's index, or AllLinks.
	Link int
	// Remote asks on behalf of another machine, by the rules of RFC 8766
	// section 5.6: any record is an answer at once, a miss takes six seconds and
	// is not remembered, and this machine's own questions go first.
	Remote bool
}

// Key returns the form in which equal lookups compare equal.
func (k Lookup) Key() Lookup {
	k.Name = k.Name.Fold()
	return k
}

// Outcome is how a lookup ended.
type Outcome uint8

// The outcomes.
const (
	Miss     Outcome = iota // nobody answered for the name
	Answered                // Records holds the answer
	Alias                   // Records holds one CNAME, for the caller to follow
	NoData                  // the name exists, without the type
	Busy                    // a limit kept the question from being asked
)

// Found is a cached record, with the TTL that remains and no cache-flush bit.
type Found struct {
	wire.Record
	Link int
}

// Result is the end of a lookup. Its slice may be shared, so do not change it.
type Result struct {
	Outcome Outcome
	// Records begins with an address that needs neither a router nor a scope, if
	// there is one and it is not on its way out.
	Records []Found
	// Reachable tells, of an answer with several addresses, that there is one.
	Reachable bool
	// Expires is when the first record behind the result does.
	Expires time.Time
	// The querier need not be asked again before Until, while Stamp is current.
	Until time.Time
	Stamp lookup.Stamp
}

// ErrTooManyWatches refuses a continuous query.
var ErrTooManyWatches = errors.New("too many continuous queries")

// Watch is a continuous query (RFC 6762 section 5.2). It reports the records of
// its type, or with ANY all but NSEC, and any CNAME at the name.
type Watch struct {
	Name wire.Name
	Type wire.Type
	// Link is a link's index, or AllLinks.
	Link int
	// Remote lets this machine's own questions go first.
	Remote bool
	// Listing is for a program that waits for a list. It asks promptly but after
	// lookups, and reports a record once for each IP version over which it has come.
	Listing bool
	// Only limits a listing to one IP version; zero is both.
	Only inet.Families
	// Settles makes a listing report Settled.
	Settles bool
}

// WatchID names a running Watch.
type WatchID uint64

// Change is what happened to a record.
type Change uint8

// The changes.
const (
	Added Change = iota
	Removed
	// Settled comes once, with no record, when all that is on the links has had time
	// to answer.
	Settled
)

// Event tells a watch of a change. A record on two links is two records.
type Event struct {
	Watch  WatchID
	Change Change
	Found
	// Family is set for a listing.
	Family inet.Families
}

// Dispute names records that a client believes to be stale.
type Dispute struct {
	Name wire.Name
	Type wire.Type // or ANY
	// Data, if not empty, narrows it to one record.
	Data   string
	Link   int
	Remote bool
}
