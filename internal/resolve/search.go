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
func (w *walk) search(q question) *result {
	best, cached := w.immediate(wire.NXDomain), true
	for _, name := range w.Policy.Candidates(q.name) {
		res := w.resolve(q.withName(name))
		if res != nil && res.found() {
			res = w.checkOtherFamily(q.withName(name), res, w.resolve)
		}
		if res == nil {
			return nil
		}
		cached = cached && res.Cached
		if res.found() {
			res.prepend(wire.NewPointer(q.name, wire.TypeCNAME, shortestTTL(res.Answers), name))
			res.renamed = true
		}
		if res.found() && !res.addressless || res.bogus() {
			best = res
			break
		}
		if res.failed() && !res.missed || res.found() && best.Rcode == wire.NXDomain {
			best = res
		}
	}
	best.Cached = cached
	return best
}

// wasSearched reports whether this is libc asking for the bare label, after the
// search list has given it nothing. It has no time to spare for the same names
// again, so they are to come last.
func (w *walk) wasSearched(q question, d *policy.Decision) bool {
	if d.Route != policy.Search || d.Fallback.Route != policy.Upstream || w.frontend != FromDNS {
		return false
	}
	names, now := w.Policy.Candidates(q.name), w.r.sources.Now()
	q.cacheOnly = true
	isKnown := func(name wire.Name) bool {
		res := w.resolve(q.withName(name))
		return res != nil && res.hasAddress()
	}
	wasTried := func(name wire.Name) bool { return w.r.searched.has(now, name) }
	return slices.ContainsFunc(names, wasTried) && !slices.ContainsFunc(names, isKnown)
}

// beginSearched notes a client's own question for a label with a search domain,
// and reports whether q is one. It is noted before the answer, for which the
// client may not wait.
func (w *walk) beginSearched(q question) bool {
	isClients := w.frontend == FromDNS && q.name == w.req.Question.Name
	if q.cacheOnly || !isClients || !q.qtype.IsAddress() || !slices.ContainsFunc(w.Policy.Search, q.name.Parent().Equal) {
		return false
	}
	w.r.searched.add(w.r.sources.Now(), q.name, searchMemory)
	return true
}
