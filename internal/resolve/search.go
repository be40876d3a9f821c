package resolve

import (
	"slices"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// searchMemory outlasts libc's way through a search list on a slow link.
const searchMemory = 30 * time.Second

// search tries the search list in order. A name with an address of either family
// ends it, so that A and AAAA come from one host.
func (w *walk) search(label wire.Name) {
	w.immediate(wire.NXDomain)
	res, best, cached := &w.res, w.res, true
	for _, name := range w.Policy.Candidates(label) {
		w.resolve(name)
		found := res.found()
		addressless := found && w.lacksAddresses(func() { w.resolve(name) })
		cached = cached && res.Cached
		res.Cached = cached
		if res.unfinished {
			return
		}
		if found {
			res.prepend(wire.NewPointer(label, wire.TypeCNAME, shortestTTL(res.Answers), name))
			res.addressless = addressless
		}
		switch {
		case found && !addressless:
			return
		case res.failed() && !res.missed, addressless && best.Rcode == wire.NXDomain:
			best = *res
		}
	}
	*res = best
	res.Cached = cached
}

// skipSearched turns rule 6 round for libc, which asks for the bare label when the
// search list has given it nothing. It has no time to spare for the same names
// again, so they come last.
func (w *walk) skipSearched(label wire.Name, d *policy.Decision) {
	if d.Route != policy.Search || d.Fallback.Route != policy.Upstream || w.door != DoorDNS {
		return
	}
	names, now := w.Policy.Candidates(label), w.r.sources.Now()
	if !slices.ContainsFunc(names, func(name wire.Name) bool { return w.r.searched.has(now, name) }) {
		return
	}
	cacheOnly := w.cacheOnly
	w.cacheOnly = true
	known := slices.ContainsFunc(names, func(name wire.Name) bool {
		w.resolve(name)
		return !w.res.unfinished && w.res.hasAddress()
	})
	w.cacheOnly = cacheOnly
	if !known {
		d.Route, d.Fallback = policy.Upstream, policy.Fallback{Route: policy.Search}
	}
}

// beginSearched notes a client's own question for a label with a search domain,
// and reports whether name is one. It is noted before the answer, for which the
// client may not wait.
func (w *walk) beginSearched(name wire.Name) bool {
	q := &w.req.Question
	if w.cacheOnly || w.door != DoorDNS || name != q.Name || !q.Type.IsAddress() || !slices.ContainsFunc(w.Policy.Search, name.Parent().Equal) {
		return false
	}
	w.r.searched.add(name, w.r.sources.Now().Add(searchMemory))
	return true
}
