package resolve

import (
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// result is what a step returns: an answer, with what only some frontends can
// pass on. It belongs to the caller. A step that would have to wait, and may
// not, returns nil.
type result struct {
	lookup.Answer
	// links parallels Answers, as far as it goes.
	links []int
	// missed marks a name that the link did not know, whatever Rcode says.
	missed bool
	// addressless marks a name that exists, but has no address of either family.
	addressless bool
	// otherBogus marks a name whose addresses of the other family failed validation.
	otherBogus bool
	// renamed marks a first answer that is an alias of our own making, as for the search list.
	renamed bool
	// fault, if set, tells a Query what the Answer does not.
	fault lookup.Fault
}

// newResult returns an empty result. Most walks need one, which they carry.
// Returned by value, results would take a quarter kilobyte in every frame.
func (w *walk) newResult() *result {
	if w.firstUsed {
		return new(result)
	}
	w.firstUsed = true
	return &w.first
}

// policyLease is how long an answer that rests on the snapshot alone may be
// repeated. Publishing another revokes it sooner.
const policyLease = time.Hour

func (w *walk) immediate(rcode wire.Rcode) *result {
	res := w.newResult()
	res.Rcode, res.Source, res.Cached = rcode, lookup.FromLocal, true
	res.Lease.Until = w.r.sources.Now().Add(policyLease)
	return res
}

func (w *walk) failure(code wire.ErrorCode, text string) *result {
	res := w.newResult()
	res.Answer = lookup.Failure(wire.ServFail, code, text)
	return res
}

func (w *walk) faulty(fault lookup.Fault) *result {
	res := w.newResult()
	res.Rcode, res.Source, res.Cached, res.fault = wire.ServFail, lookup.FromLocal, true, fault
	return res
}

// found reports whether the name exists, with or without the type.
func (res *result) found() bool { return res.Rcode == wire.NoError && !res.missed }

func (res *result) failed() bool { return res.Rcode != wire.NoError && res.Rcode != wire.NXDomain }

// bogus reports whether the name has failed validation. No other name or source
// may then answer in its place, or a forger could choose which does.
func (res *result) bogus() bool { return res.otherBogus || res.Validation.Is(lookup.Bogus) }

// disclaim takes back the word that the answer is authentic, once it holds more
// or less than was validated.
func (res *result) disclaim() {
	res.Authentic = false
	if res.Validation.Is(lookup.Secure) {
		res.Validation = &mixed
	}
}

var mixed = lookup.Validation{Verdict: lookup.Insecure, Reason: "only a part of the answer was validated"}

func (res *result) hasAddress() bool {
	return slices.ContainsFunc(res.Answers, func(r wire.Record) bool { return r.Type.IsAddress() })
}

// dependsOn notes that another result went into this one. The two may change
// apart, so there is no lease.
func (res *result) dependsOn(other *result) {
	res.Cached, res.Lease = res.Cached && other.Cached, lookup.Lease{}
}

// prepend puts an alias in front of the answer, which likewise ends the lease.
func (res *result) prepend(alias wire.Record) {
	res.Answers = append([]wire.Record{alias}, res.Answers...)
	res.links = append([]int{0}, res.links...)
	res.Lease, res.renamed = lookup.Lease{}, false
	res.disclaim()
}

func shortestTTL(records []wire.Record) uint32 {
	if len(records) == 0 {
		return 0
	}
	ttl := records[0].TTL
	for _, r := range records {
		ttl = min(ttl, r.TTL)
	}
	return ttl
}
