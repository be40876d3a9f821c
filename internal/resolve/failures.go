package resolve

import (
	"slices"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// ForgetFailures lets libc's retries of the names that have just failed go upstream.
func (r *Resolver) ForgetFailures() {
	r.failures.clear()
	r.searched.clear()
}

// noteFailure remembers a .local name that has given a client nothing. libc then
// appends the search domains, which would leak the name upstream. It counts NODATA
// and SERVFAIL too, since glibc retries after those.
func (w *walk) noteFailure(name wire.Name, d *policy.Decision, res *result) {
	if len(w.Policy.Search) == 0 || d.Route == policy.Upstream || !name.Below(wire.Local) {
		return
	}
	// Judged as the stub would, so that "dotlocal explain" sees what libc does.
	if slices.ContainsFunc(res.Answers, func(r wire.Record) bool { return r.Type != wire.TypeCNAME && !needsScope(r) }) {
		return
	}
	now := w.r.sources.Now()
	w.r.failures.add(now, name, mdns.MissMemory)
	// A repeated answer must not outlast the memory of it.
	if !res.Lease.Until.IsZero() {
		res.Lease.Until = clock.Earliest(res.Lease.Until, now.Add(mdns.MissMemory/2))
	}
}
