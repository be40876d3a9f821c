package api

import (
	"context"

	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/wire"
)

// Finder follows records, hosts and services for programs that may hold thousands of
// them, and so takes no goroutine for each. All count against the caller's quota, until
// stop is called.
//
// Reports come one at a time, the first perhaps before the method returns, and none
// after stop has. A report delays all others, but no lookup. It may ask
// [LocalRecords], and must call neither the Finder nor a stop.
type Finder interface {
	FindRecords(ctx context.Context, q discovery.Query, report func(discovery.Event)) (stop func(), err error)
	// FindTarget reports the first whole answer, and again whenever that changes. It
	// reports an error after five seconds without one, and goes on.
	FindTarget(ctx context.Context, t discovery.Target, report func(discovery.Result)) (stop func(), err error)
	// SearchDomains returns the system's search list.
	SearchDomains() []wire.Name
}
