// Package service implements package api on the daemon's parts, and maps their
// types to the api's field by field. Fronts do not import it.
package service

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/link/llmnr"
	"dotlocal/internal/link/publish"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/proxy"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/nss"
	"dotlocal/stub"
)

// Parts are those that last as long as the daemon.
type Parts struct {
	Resolver  *resolve.Resolver
	Links     *querier.Service
	Forwarder *upstream.Forwarder
	Publisher *publish.Publisher
	Stub      *stub.Server
	NSS       *nss.Server
}

// Daemon is the owner of the state that is in force.
type Daemon interface {
	Machine() *state.Machine
	Plan() *state.Plan
	// Change edits a copy of the state, and puts it in force.
	Change(edit func(*state.Machine))
	// SyncLinks puts the kernel's present interfaces in force.
	SyncLinks()
	// Reload leaves the old configuration in force if it fails.
	Reload() error
	// Inspect calls read while no change is under way. It fails if the daemon is
	// stopping.
	Inspect(read func(*Runtime)) error
}

// Runtime is what only the daemon knows about itself.
type Runtime struct {
	Version    string
	Started    time.Time
	ConfigPath string
	// Fallback is set while the stored configuration stands in for the files.
	Fallback *api.Fallback
	Warnings []string

	// Each of these is zero while its feature is off.
	LLMNR   *llmnr.Responder
	Proxy   *proxy.Service
	Metrics netip.AddrPort

	AvahiBus, ResolvedBus *api.BusStatus
}

// Service is safe for concurrent use. All fronts share one, and so its quotas.
type Service struct {
	parts  Parts
	daemon Daemon

	browsing *quota.Quota
	lookups  lookupState
	monitors atomic.Int32
	sleep    sleepState
	// dumping lets only one copy of the caches exist at a time.
	dumping sync.Mutex
}

var _ api.Service = (*Service)(nil)

// New returns a service that must not be called before d has a state in force.
func New(d Daemon, parts Parts) *Service {
	return &Service{parts: parts, daemon: d, browsing: browse.NewBudget()}
}

func (s *Service) linkName(index int) string { return s.daemon.Machine().InterfaceName(index) }
