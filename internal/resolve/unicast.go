package resolve

import (
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

func (w *walk) upstream(name wire.Name, d *policy.Decision) {
	servers, ok := w.Domains[d.Domain]
	if !ok {
		servers = w.Default
	}
	maybeRetry := !d.RetryOf.IsRoot()
	if maybeRetry && w.r.failures.has(w.r.sources.Now(), d.RetryOf) {
		w.immediate(wire.NXDomain)
	} else {
		searched := w.beginSearched(name)
		w.req.FailFast = d.FailFast
		w.unicast(servers, name)
		if searched && w.res.found() {
			w.r.searched.remove(name)
		}
	}
	if maybeRetry {
		w.res.Lease = lookup.Lease{}
	}
}

// unicast asks a source that takes one type at a time.
func (w *walk) unicast(source lookup.Resolver, name wire.Name) {
	w.ask(source, name, w.req.Question.Type)
	if w.anyFamily && !w.res.unfinished && w.res.Rcode != wire.NXDomain && !w.r.sources.Unreachable(w.res.Answer) {
		w.addIPv6(source, name)
	}
}

// addIPv6 joins the answer for AAAA to the one for A. Any address makes up for a
// failure of the other family; the lack of one does not.
func (w *walk) addIPv6(source lookup.Resolver, name wire.Name) {
	both := w.res
	w.ask(source, name, wire.TypeAAAA)
	if both.failed() && w.res.hasAddress() || w.res.failed() && !both.failed() && !both.hasAddress() {
		return
	}
	both.Answers, both.Cached, both.unfinished = slices.Clip(both.Answers), both.Cached && w.res.Cached, w.res.unfinished
	for _, r := range w.res.Answers {
		if r.Type == wire.TypeAAAA { // any aliases came with the first answer
			both.Answers = append(both.Answers, r)
		}
	}
	w.res = both
}

func (w *walk) ask(source lookup.Resolver, name wire.Name, t wire.Type) {
	req, done := w.req, true
	req.Question.Name, req.Question.Type = name, t
	if w.cacheOnly {
		w.res.Answer, done = source.Cached(req)
	} else {
		w.res.Answer = source.Resolve(w.ctx, req)
	}
	w.res.links, w.res.missed, w.res.addressless, w.res.unfinished = nil, false, false, !done
}
