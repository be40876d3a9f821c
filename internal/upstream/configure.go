package upstream

import (
	"crypto/x509"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// DefaultCacheBytes holds about 27,000 ordinary answers.
const DefaultCacheBytes = 8 << 20

// Options apply to all groups.
type Options struct {
	// ServeStale allows expired answers while they cannot be renewed (RFC 8767).
	ServeStale bool
	// CacheBytes bounds the cache. Zero turns it off.
	CacheBytes int
	// Authorities may sign the certificates of DNS over TLS and HTTPS. Nil means the system's.
	Authorities *x509.CertPool
	// Bootstraps find the servers that are given by name, under those names.
	Bootstraps map[string]lookup.Bootstrap
	// Trust and Route are for the groups that validate. Route returns the places,
	// among the upstreams, of those that may be asked for a name's keys.
	Trust Trust
	Route func(wire.Name) []int
}

// Configure replaces all groups and returns one for each of upstreams, in order.
// A group that was there before keeps its cache, health and connections. The
// answers of the others are flushed, though their lookups still finish.
func (f *Forwarder) Configure(opts Options, upstreams ...Upstreams) []*Group {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := f.groups
	reusable := slices.DeleteFunc(slices.Clone(old), func(g *Group) bool {
		return !opts.Authorities.Equal(f.trust) && g.usesTLS()
	})
	f.groups, f.trust = nil, opts.Authorities
	f.bootstraps = opts.Bootstraps

	handles := make([]*Group, len(upstreams))
	inUse := map[*Group]bool{}
	for i, u := range upstreams {
		at := slices.IndexFunc(reusable, func(g *Group) bool { return g.spec.equal(&u) })
		if at < 0 {
			at, reusable = len(reusable), append(reusable, f.newGroup(u))
		}
		handles[i] = reusable[at]
		if !inUse[handles[i]] {
			inUse[handles[i]] = true
			f.groups = append(f.groups, handles[i])
		}
	}
	for _, g := range old {
		if !inUse[g] {
			g.retire()
		}
	}
	f.configureValidation(&opts, handles)
	f.cache.configure(opts.CacheBytes, opts.ServeStale)
	return handles
}
