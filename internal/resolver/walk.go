package resolver

import (
	"context"
	"slices"
	"time"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
	"dotlocal/policy"
)

// walk is one lookup on its way through the policy, the search list and aliases.
//
// Each step leaves its outcome in res instead of returning it. Over a thousand
// walks may be waiting at once, and copies in every frame would double their stacks.
type walk struct {
	*Snapshot
	r     *Resolver
	ctx   context.Context
	door  Door
	req   lookup.Request
	stamp lookup.Stamp
	// cacheOnly gives up, as unfinished, where the walk would have to wait.
	cacheOnly bool
	// anyFamily makes a question of type A stand for AAAA too.
	anyFamily bool
	// aliases are the names that CNAMEs on the link have led away from.
	aliases []wire.Name
	// steps, if not nil, collects what was done.
	steps *[]Step
	res   result
}

// result is an answer with what only some doors can pass on.
type result struct {
	lookup.Answer
	// links parallels Answers, as far as it goes.
	links []int
	// missed marks a name that the link did not know, whatever Rcode says.
	missed     bool
	unfinished bool
}

// found reports whether the name exists, with or without the type.
func (res *result) found() bool { return res.Rcode == wire.NoError && !res.missed }

// prepend puts an alias in front of the answer. The two may change apart, so
// there is no lease.
func (res *result) prepend(alias wire.Record) {
	res.Answers = append([]wire.Record{alias}, res.Answers...)
	res.links = append([]int{0}, res.links...)
	res.Authentic, res.Lease = false, lookup.Lease{}
}

func (w *walk) begin(ctx context.Context, r *Resolver, door Door) {
	// Stamped first, so that a snapshot published meanwhile revokes the lease.
	w.stamp = r.generation.Stamp()
	w.Snapshot, w.r, w.ctx, w.door = r.snapshot.Load(), r, ctx, door
}

func (w *walk) run() {
	var began time.Time
	if w.r.observers.any() {
		began = w.r.sources.Now()
	}
	w.resolve(w.req.Question.Name)
	w.res.Lease.Policy = w.stamp
	if !began.IsZero() && !w.res.unfinished {
		w.report(began)
	}
}

// resolve takes the route that the policy gives, and its fallback if called for.
func (w *walk) resolve(name wire.Name) {
	d := w.Policy.Decide(name, w.req.Question.Type)
	w.take(name, &d, d.Route)
	res := &w.res
	if d.Fallback.Route != "" && !res.unfinished && w.needsFallback(&d) {
		w.fallBack(name, &d)
	}
	if d.Exists && res.Rcode == wire.NXDomain {
		res.Rcode, res.Authority, res.Authentic = wire.NoError, nil, false
	}
	w.noteFailure(name, &d)
}

func (w *walk) needsFallback(d *policy.Decision) bool {
	switch {
	case d.Fallback.OnlyIfUnreachable:
		return w.r.sources.Unreachable(w.res.Answer)
	case d.Route == policy.Upstream:
		return len(w.res.Answers) == 0
	case d.Route == policy.Search:
		return !w.res.found()
	default:
		// Only a real miss: a busy link may well have the name.
		return w.res.missed && len(w.res.Answers) == 0
	}
}

func (w *walk) fallBack(name wire.Name, d *policy.Decision) {
	first := w.res
	w.take(name, d, d.Fallback.Route)
	cached := first.Cached && w.res.Cached
	// Absence in one place does not make up for a failure in the other, and a
	// failure does not undo the link's word on its own names.
	lastWord := d.Route == policy.Search && first.Rcode == wire.NXDomain
	if !w.res.unfinished && !w.res.found() && !lastWord {
		w.res = first
	}
	w.res.Cached, w.res.Lease = cached, lookup.Lease{}
}

func (w *walk) take(asked wire.Name, d *policy.Decision, route policy.Route) {
	step := w.beginStep(asked, d, route)
	switch route {
	case policy.Here:
		w.own(asked, d.Name)
	case policy.NoSuch:
		w.immediate(wire.NXDomain)
	case policy.Empty:
		w.immediate(wire.NoError)
	case policy.LinkOff:
		w.immediate(missCode(d.Name))
		w.res.missed = true
	case policy.Link:
		w.link(asked, d.Name)
	case policy.LinkCache:
		w.linkCache(asked)
	case policy.Search:
		w.search(asked)
	case policy.LLMNR:
		if w.immediate(wire.NXDomain); w.LLMNR != nil {
			w.unicast(w.LLMNR, asked)
		}
	case policy.Upstream:
		w.upstream(asked, d)
	}
	if w.steps != nil {
		(*w.steps)[step].Answer = w.res.Answer
	}
}

// policyLease is how long an answer that rests on the snapshot alone may be
// repeated. Publishing another revokes it sooner.
const policyLease = time.Hour

func (w *walk) immediate(rcode wire.Rcode) {
	w.res = result{}
	w.res.Rcode, w.res.Source, w.res.Cached = rcode, lookup.FromLocal, true
	w.res.Lease.Until = w.r.sources.Now().Add(policyLease)
}

func (w *walk) fail(code wire.ErrorCode, text string) {
	w.res = result{Answer: lookup.Failure(wire.ServFail, code, text)}
}

func (w *walk) upstream(name wire.Name, d *policy.Decision) {
	servers, ok := w.Domains[d.Domain]
	if !ok {
		servers = w.Default
	}
	maybeRetry := !d.RetryOf.IsRoot()
	if maybeRetry && w.r.failures.has(w.r.sources.Now(), d.RetryOf) {
		w.immediate(wire.NXDomain)
	} else {
		w.unicast(servers, name)
	}
	if maybeRetry {
		w.res.Lease = lookup.Lease{}
	}
}

// unicast asks a source that takes one type at a time.
func (w *walk) unicast(source lookup.Resolver, name wire.Name) {
	w.ask(source, name, w.req.Question.Type)
	if w.anyFamily && !w.res.unfinished && w.res.Rcode == wire.NoError {
		w.addIPv6(source, name)
	}
}

func (w *walk) addIPv6(source lookup.Resolver, name wire.Name) {
	both := w.res
	w.ask(source, name, wire.TypeAAAA)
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
	w.res.links, w.res.missed, w.res.unfinished = nil, false, !done
}

// search tries the search list in order. A name that exists ends it even if it
// lacks the type, so that A and AAAA come from one host.
func (w *walk) search(label wire.Name) {
	w.immediate(wire.NXDomain)
	res, failure, cached := &w.res, w.res, true
	for _, name := range w.Policy.Candidates(label) {
		w.resolve(name)
		res.Cached = res.Cached && cached
		switch cached = res.Cached; {
		case res.unfinished:
			return
		case res.found():
			res.prepend(wire.NewPointer(label, wire.TypeCNAME, shortestTTL(res.Answers), name))
			return
		case res.Rcode != wire.NXDomain && !res.missed:
			failure = *res
		}
	}
	*res = failure
	res.Cached = cached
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
