package resolve

import (
	"context"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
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
	missed bool
	// addressless marks a name that exists, but has no address of either family.
	addressless bool
	unfinished  bool
}

// found reports whether the name exists, with or without the type.
func (res *result) found() bool { return res.Rcode == wire.NoError && !res.missed }

func (res *result) failed() bool { return res.Rcode != wire.NoError && res.Rcode != wire.NXDomain }

func (res *result) hasAddress() bool {
	return slices.ContainsFunc(res.Answers, func(r wire.Record) bool { return r.Type.IsAddress() })
}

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

// resolve does what the policy decides for name.
func (w *walk) resolve(name wire.Name) {
	d := w.Policy.Decide(name, w.req.Question.Type)
	w.skipSearched(name, &d)
	w.follow(name, &d)
	res := &w.res
	if d.OwnName && w.lacksAddresses(func() { w.follow(name, &d) }) {
		cached := res.Cached
		w.take(name, &d, policy.Here)
		res.Cached, res.Lease = cached, lookup.Lease{}
	}
	if d.Exists && res.Rcode == wire.NXDomain {
		res.Rcode, res.Authority, res.Authentic = wire.NoError, nil, false
	}
	w.noteFailure(name, &d)
}

// follow takes the decision's route, and its fallback if called for.
func (w *walk) follow(name wire.Name, d *policy.Decision) {
	w.take(name, d, d.Route)
	if d.Fallback.Route != "" && !w.res.unfinished && w.needsFallback(name, d) {
		w.fallBack(name, d)
	}
}

// lacksAddresses reports whether the name at hand has none of either family. If
// it has none of the one asked, repeat is run for the other.
func (w *walk) lacksAddresses(repeat func()) bool {
	res := &w.res
	switch {
	case res.unfinished || res.Truncated || res.hasAddress():
		return false
	case w.anyFamily || res.addressless || w.r.sources.Unreachable(res.Answer):
		return true
	}
	asked, steps := *res, w.steps
	w.req.Question.Type, w.steps = w.req.Question.Type.OtherFamily(), nil
	repeat()
	w.req.Question.Type, w.steps = w.req.Question.Type.OtherFamily(), steps
	lacks := !res.unfinished && !res.Truncated && !res.hasAddress()
	asked.unfinished, asked.Cached, asked.Lease = res.unfinished, asked.Cached && res.Cached, lookup.Lease{}
	*res = asked
	return lacks
}

func (w *walk) needsFallback(name wire.Name, d *policy.Decision) bool {
	switch {
	case d.Fallback.OnlyIfUnreachable:
		return w.r.sources.Unreachable(w.res.Answer)
	case d.Fallback.Route == policy.Search:
		return w.res.Rcode == wire.NXDomain || w.lacksAddresses(func() { w.take(name, d, d.Route) })
	case d.Route == policy.Upstream:
		return len(w.res.Answers) == 0 && !w.res.Truncated
	case d.Route == policy.Search:
		return !w.res.found() || w.res.addressless
	default:
		// Only a real miss: a busy link may well have the name.
		return w.res.missed && len(w.res.Answers) == 0
	}
}

func (w *walk) fallBack(name wire.Name, d *policy.Decision) {
	first := w.res
	w.take(name, d, d.Fallback.Route)
	cached := first.Cached && w.res.Cached
	if !w.res.unfinished && !w.res.found() && !w.hasLastWord(&first, d) {
		w.res = first
	}
	w.res.Cached, w.res.Lease = cached, lookup.Lease{}
}

// hasLastWord reports whether a fallback that found nothing speaks for the name.
// Absence in one place does not make up for a failure in the other, but being
// offline does not undo the link's word on its own names.
func (w *walk) hasLastWord(first *result, d *policy.Decision) bool {
	switch {
	case first.Rcode != wire.NXDomain:
		return false
	case d.Route == policy.Search || d.Fallback.Route == policy.Search:
		return true
	case d.Route == policy.Link:
		return w.res.failed() && (!d.Name.Below(wire.Local) || !w.r.sources.Unreachable(w.res.Answer))
	}
	return false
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
