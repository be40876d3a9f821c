package api

import (
	"context"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// RecordFinder looks up records by the same path as the stub, within the caller's
// quota. Every error is a [*lookup.QueryError]. The name of a host, and the domain
// of a service, are asked of unicast DNS in their ASCII form (RFC 5891).
type RecordFinder interface {
	FindRecords(context.Context, lookup.Query) (lookup.RecordSet, error)
	FindHost(ctx context.Context, name wire.Name, family lookup.Family, limits lookup.Limits) (lookup.RecordSet, error)
	FindService(context.Context, ServiceQuery) (FoundService, error)
	// Forget empties the caches, but for the names that someone is browsing. VPNs ask
	// for it at each change, which must not make printers come and go.
	Forget()
}

// ServiceQuery asks for the SRV records of a name, and what goes with them.
type ServiceQuery struct {
	// The name is Prefix, which may be empty, in Domain.
	Prefix, Domain wire.Name
	// Family is that of the targets' addresses.
	Family             lookup.Family
	NoTXT, NoAddresses bool
	lookup.Limits
}

// FoundService is the answer to a ServiceQuery.
type FoundService struct {
	// Name is the owner of the SRV records.
	Name wire.Name
	// Targets is not empty. Where addresses were asked for, it lacks those that have none.
	Targets []ServiceTarget
	// TXT has the raw strings that are not empty.
	TXT []string
	lookup.Provenance
}

// ServiceTarget is an SRV record, with the address records of its target.
type ServiceTarget struct {
	wire.SRV
	Addresses []lookup.LinkRecord
}

// Counter counts the lookups of all fronts. Any user may see the counts.
type Counter interface {
	// Statistics counts from the start, or the last reset. It never waits for a change.
	Statistics() Statistics
	// ResetStatistics leaves the status and the metrics as they are.
	ResetStatistics()
}

// Statistics are of questions for upstream servers, but for the first two.
type Statistics struct {
	// Pending and Cached are what is under way and held now, the links' included.
	Pending, Cached uint64
	Hits, Misses    uint64
	// Timeouts are queries that a server left unanswered.
	Timeouts uint64
	// Failures got no fresh answer. Stale are the expired answers that were given.
	Failures, Stale uint64
	Verdicts        Verdicts
}
