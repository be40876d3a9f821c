package resolver

import (
	"slices"
	"sync"
	"time"

	"dotlocal/internal/clock"
	"dotlocal/internal/mdns"
	"dotlocal/internal/wire"
	"dotlocal/policy"
)

// maxFailures bounds each half of the table. Under a flood names are forgotten
// early, but libc's retry comes within a millisecond.
const maxFailures = 4096

// failures remembers the .local names that have just given a client nothing.
// libc then appends the search domains, which would leak the name upstream.
type failures struct {
	mu           sync.Mutex
	recent, past map[wire.Name]time.Time
}

func (f *failures) add(now time.Time, name wire.Name) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.recent == nil || len(f.recent) >= maxFailures {
		f.recent, f.past = map[wire.Name]time.Time{}, f.recent
	}
	f.recent[name.Fold()] = now.Add(mdns.MissMemory)
}

func (f *failures) has(now time.Time, name wire.Name) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	name = name.Fold()
	return now.Before(f.recent[name]) || now.Before(f.past[name])
}

// ForgetFailures lets libc's retries of the names that have just failed go upstream.
func (r *Resolver) ForgetFailures() {
	r.failures.mu.Lock()
	defer r.failures.mu.Unlock()
	r.failures.recent, r.failures.past = nil, nil
}

// noteFailure counts NODATA and SERVFAIL too, since glibc retries after those.
func (w *walk) noteFailure(name wire.Name, d *policy.Decision) {
	res := &w.res
	if res.unfinished || len(w.Policy.Search) == 0 || d.Route == policy.Upstream || !name.Below(wire.Local) {
		return
	}
	// Judged as the stub would, so that "dotlocal explain" sees what libc does.
	if slices.ContainsFunc(res.Answers, func(r wire.Record) bool { return r.Type != wire.TypeCNAME && !needsScope(r) }) {
		return
	}
	now := w.r.sources.Now()
	w.r.failures.add(now, name)
	// A repeated answer must not outlast the memory of it.
	if !res.Lease.Until.IsZero() {
		res.Lease.Until = clock.Earliest(res.Lease.Until, now.Add(mdns.MissMemory/2))
	}
}
