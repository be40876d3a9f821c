// Package resolve is the one lookup path: it asks the policy where a question
// goes, takes it there, and shapes what comes back for unicast clients.
package resolve

import (
	"cmp"
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/hosts"
	"dotlocal/policy"
)

// Link is the multicast DNS querier.
type Link interface {
	Cached(mdns.Lookup) (mdns.Result, bool)
	Lookup(context.Context, mdns.Lookup) mdns.Result
	NameOf(netip.Addr) []mdns.Found
	Related([]mdns.Found) []mdns.Found
}

// Sources are what stays the same for the life of a Resolver.
type Sources struct {
	Link Link
	// Gateways returns the default routers.
	Gateways func() []lookup.HostAddr
	// Unreachable reports whether an upstream's answer means that no server replied.
	Unreachable func(lookup.Answer) bool
	Now         func() time.Time
}

// Snapshot is a configuration. It is not changed once published.
type Snapshot struct {
	Policy   *policy.Config
	Hosts    *hosts.Table
	OwnAddrs []lookup.HostAddr
	// Default takes the upstream names whose domain is not a key of Domains.
	Default lookup.Resolver
	Domains map[*policy.Domain]lookup.Resolver
	// LLMNR may be nil.
	LLMNR lookup.Resolver
	// Link returns the routes of one interface. Only OnLink needs it.
	Link func(index int) LinkRoutes
}

// Resolver implements lookup.Resolver and lookup.HostResolver.
type Resolver struct {
	sources    Sources
	snapshot   atomic.Pointer[Snapshot]
	generation lookup.Generation
	// failures are the .local names that have just given a client nothing, and
	// searched the names of the search list that one has just asked for in vain.
	failures, searched recentNames
	observers          observers
}

// New returns a resolver that works by s.
func New(sources Sources, s *Snapshot) *Resolver {
	r := &Resolver{sources: sources}
	r.snapshot.Store(s)
	return r
}

// Publish puts s in force, and revokes every lease. Lookups under way finish as
// they began.
func (r *Resolver) Publish(s *Snapshot) {
	r.snapshot.Store(s)
	r.generation.Advance()
}

// Snapshot returns the configuration in force.
func (r *Resolver) Snapshot() *Snapshot { return r.snapshot.Load() }

// Cached implements lookup.Resolver.
func (r *Resolver) Cached(req lookup.Request) (lookup.Answer, bool) {
	return r.begin(context.Background(), FromDNS, &req).cached()
}

// cached runs w without waiting, and ends it.
func (w *walk) cached() (lookup.Answer, bool) {
	defer w.end()
	if res := w.run(question{cacheOnly: true}); res != nil {
		return res.Answer, true
	}
	return lookup.Answer{}, false
}

// Resolve implements lookup.Resolver.
func (r *Resolver) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	w := r.begin(ctx, FromDNS, &req)
	defer w.end()
	return w.run(question{}).Answer
}

// Trace is Resolve for the command line. It keeps link-local IPv6 addresses,
// tells the link of each answer record (or 0), and lists the steps taken. Type 0
// asks for the addresses of both families.
func (r *Resolver) Trace(ctx context.Context, name wire.Name, t wire.Type) (answer lookup.Answer, links []int, steps []Step) {
	w := r.begin(ctx, FromCommand, &lookup.Request{Question: wire.NewQuestion(name, cmp.Or(t, wire.TypeA))})
	defer w.end()
	w.steps = &steps
	res := w.run(question{anyFamily: t == 0})
	links = make([]int, len(res.Answers))
	copy(links, res.links)
	return res.Answer, links, steps
}
