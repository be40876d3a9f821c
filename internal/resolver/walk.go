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

var unfinished = result{unfinished: true}

func (r *Resolver) newWalk(ctx context.Context, door Door, req lookup.Request) walk {
	// Stamped first, so that a snapshot published meanwhile revokes the lease.
	stamp := r.generation.Stamp()
	return walk{Snapshot: r.snapshot.Load(), r: r, ctx: ctx, door: door, req: req, stamp: stamp}
}

func (w *walk) run() result {
	observed := w.r.observers.any()
	var began time.Time
	if observed {
		began = w.r.sources.Now()
	}
	d := w.Policy.Decide(w.req.Question.Name, w.req.Question.Type)
	res := w.follow(w.req.Question.Name, &d)
	res.Lease.Policy = w.stamp
	if observed && !res.unfinished {
		// Without leases every query comes this way, and so is seen.
		res.Lease = lookup.Lease{}
		w.r.observers.tell(Event{w.door, w.req, d, res.Answer, w.r.sources.Now().Sub(began)})
	}
	return res
}

func (w *walk) resolve(name wire.Name) result {
	d := w.Policy.Decide(name, w.req.Question.Type)
	return w.follow(name, &d)
}

// follow takes a decision's route, and its fallback if that is called for.
func (w *walk) follow(asked wire.Name, d *policy.Decision) result {
	res := w.take(asked, d, d.Route)
	if d.Fallback.Route != "" && !res.unfinished && w.fallsBack(d, &res) {
		second := w.take(asked, d, d.Fallback.Route)
		waited := !res.Cached
		// Absence in one place does not make up for a failure in the other, and
		// a failure does not undo the link's word on its own names.
		if second.unfinished || second.found() || d.Route == policy.Search && res.Rcode == wire.NXDomain {
			res = second
		}
		res.Cached, res.Lease = second.Cached && !waited, lookup.Lease{}
	}
	if d.Exists && res.Rcode == wire.NXDomain {
		res.Rcode, res.Authority, res.Authentic = wire.NoError, nil, false
	}
	w.noteFailure(asked, d, &res)
	return res
}

// found reports whether the name exists, with or without the type.
func (res *result) found() bool { return res.Rcode == wire.NoError && !res.missed }

func (w *walk) fallsBack(d *policy.Decision, res *result) bool {
	if d.Fallback.OnlyIfUnreachable {
		return w.r.sources.Unreachable(res.Answer)
	}
	switch d.Route {
	case policy.Upstream:
		return len(res.Answers) == 0
	case policy.Search:
		return !res.found()
	default:
		// Only a real miss: a busy link may well have the name.
		return res.missed && len(res.Answers) == 0
	}
}

func (w *walk) take(asked wire.Name, d *policy.Decision, route policy.Route) (res result) {
	if w.steps != nil {
		*w.steps = append(*w.steps, Step{Name: asked, Decision: *d, Route: route})
		defer func(i int) { (*w.steps)[i].Answer = res.Answer }(len(*w.steps) - 1)
	}
	switch route {
	case policy.Here:
		return w.own(asked, d.Name)
	case policy.NoSuch:
		return w.immediate(wire.NXDomain)
	case policy.Empty:
		return w.immediate(wire.NoError)
	case policy.LinkOff:
		res = w.immediate(missCode(d.Name))
		res.missed = true
		return res
	case policy.Link:
		return w.link(asked, d.Name)
	case policy.LinkCache:
		return w.linkCache(asked)
	case policy.Search:
		return w.search(asked)
	case policy.LLMNR:
		if w.LLMNR == nil {
			return w.immediate(wire.NXDomain)
		}
		return w.unicast(w.LLMNR, asked)
	default:
		return w.upstream(asked, d)
	}
}

// policyLease is how long an answer that rests on the snapshot alone may be
// repeated. Publishing another revokes it sooner.
const policyLease = time.Hour

func (w *walk) immediate(rcode wire.Rcode) result {
	lease := lookup.Lease{Until: w.r.sources.Now().Add(policyLease)}
	return result{Answer: lookup.Answer{Rcode: rcode, Source: lookup.FromLocal, Cached: true, Lease: lease}}
}

func (w *walk) upstream(name wire.Name, d *policy.Decision) result {
	servers, ok := w.Domains[d.Domain]
	if !ok {
		servers = w.Default
	}
	if d.RetryOf.IsRoot() {
		return w.unicast(servers, name)
	}
	res := w.immediate(wire.NXDomain)
	if !w.r.failures.has(w.r.sources.Now(), d.RetryOf) {
		res = w.unicast(servers, name)
	}
	res.Lease = lookup.Lease{}
	return res
}

// unicast asks a source that takes one type at a time.
func (w *walk) unicast(source lookup.Resolver, name wire.Name) result {
	req := w.req
	req.Question.Name = name
	res := w.ask(source, req)
	if !w.anyFamily || res.unfinished || res.Rcode != wire.NoError {
		return res
	}
	req.Question.Type = wire.TypeAAAA
	v6 := w.ask(source, req)
	res.Answers, res.Cached, res.unfinished = slices.Clip(res.Answers), res.Cached && v6.Cached, v6.unfinished
	for _, r := range v6.Answers {
		if r.Type == wire.TypeAAAA { // any aliases came with the first answer
			res.Answers = append(res.Answers, r)
		}
	}
	return res
}

func (w *walk) ask(source lookup.Resolver, req lookup.Request) result {
	if w.cacheOnly {
		answer, ok := source.Cached(req)
		return result{Answer: answer, unfinished: !ok}
	}
	return result{Answer: source.Resolve(w.ctx, req)}
}

// search tries the search list in order. A name that exists ends it even if it
// lacks the type, so that A and AAAA come from one host.
func (w *walk) search(label wire.Name) result {
	last := w.immediate(wire.NXDomain)
	cached := true
	for _, name := range w.Policy.Candidates(label) {
		res := w.resolve(name)
		res.Cached = res.Cached && cached
		switch cached = res.Cached; {
		case res.unfinished:
			return res
		case res.found():
			return res.behind(wire.NewPointer(label, wire.TypeCNAME, shortestTTL(res.Answers), name))
		case res.Rcode != wire.NXDomain && !res.missed:
			last = res
		}
	}
	last.Cached = cached
	return last
}

// behind puts an alias in front of the answer. The two may change apart, so
// there is no lease.
func (res result) behind(alias wire.Record) result {
	res.Answers = append([]wire.Record{alias}, res.Answers...)
	res.links = append([]int{0}, res.links...)
	res.Authentic, res.Lease = false, lookup.Lease{}
	return res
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
