package resolve

import (
	"context"
	"sync"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// walk is one lookup on its way through the policy, the search list and aliases.
// Each step takes a question and returns a result.
type walk struct {
	*Snapshot
	r        *Resolver
	ctx      context.Context
	frontend Frontend
	// req is the client's. Steps take its DO and CD bits, but their own question.
	req   lookup.Request
	stamp lookup.Stamp
	// steps, if not nil, collects what was done.
	steps *[]Step
	// limited is nil but for a Query.
	limited *limited

	first     result
	firstUsed bool
}

// question is what one step is to find out.
type question struct {
	name  wire.Name
	qtype wire.Type
	// anyFamily makes type A stand for AAAA too.
	anyFamily bool
	// cacheOnly forbids waiting.
	cacheOnly bool
	// aside keeps a question that the client did not ask out of the trace.
	aside bool
	// aliases counts the CNAMEs on the link that led to name.
	aliases uint8
}

func (q question) withName(name wire.Name) question {
	q.name = name
	return q
}

func (q question) otherFamily() question {
	q.qtype, q.aside = q.qtype.OtherFamily(), true
	return q
}

// askedType is a type that covers all that q asks for.
func (q question) askedType() wire.Type {
	if q.anyFamily {
		return wire.TypeANY
	}
	return q.qtype
}

var walks = sync.Pool{New: func() any { return new(walk) }}

// begin returns a walk for req. Its results are valid until end.
func (r *Resolver) begin(ctx context.Context, frontend Frontend, req *lookup.Request) *walk {
	w := walks.Get().(*walk)
	// Stamped first, so that a snapshot published meanwhile revokes the lease.
	w.stamp = r.generation.Stamp()
	w.Snapshot, w.r, w.ctx, w.frontend, w.req = r.snapshot.Load(), r, ctx, frontend, *req
	return w
}

func (w *walk) end() {
	*w = walk{}
	walks.Put(w)
}

// run answers the client's question, in the manner that q says.
func (w *walk) run(q question) *result {
	q.name, q.qtype = w.req.Question.Name, w.req.Question.Type
	var began time.Time
	if w.r.observers.any() {
		began = w.r.sources.Now()
	}
	res := w.resolve(q)
	if res == nil {
		return nil
	}
	res.Lease.Policy = w.stamp
	if !began.IsZero() {
		w.report(res, began)
	}
	return res
}

// resolve does what the policy decides.
func (w *walk) resolve(q question) *result {
	d := w.Policy.Decide(q.name, q.qtype)
	if w.wasSearched(q, &d) {
		d.Route, d.Fallback = policy.Upstream, policy.Fallback{Route: policy.Search}
	}
	if w.limited != nil {
		w.limited.narrow(&d)
	}
	res := w.follow(q, &d)
	if res != nil && d.OwnName {
		res = w.orOwnAddresses(q, &d, res)
	}
	if res == nil {
		return nil
	}
	if d.Exists && res.Rcode == wire.NXDomain {
		res.Rcode, res.Authority = wire.NoError, nil
		res.disclaim()
	}
	w.noteFailure(q.name, &d, res)
	return res
}

// follow takes the decision's route, and its fallback if called for.
func (w *walk) follow(q question, d *policy.Decision) *result {
	res := w.take(q, d, d.Route)
	if res == nil || d.Fallback.Route == "" {
		return res
	}
	return w.fallBack(q, d, res)
}

func (w *walk) take(q question, d *policy.Decision, route policy.Route) (res *result) {
	step := w.beginStep(q, d, route)
	switch route {
	case policy.Here:
		res = w.own(q, d.Name)
	case policy.NoSuch:
		res = w.immediate(wire.NXDomain)
	case policy.Empty:
		res = w.immediate(wire.NoError)
	case policy.LinkOff:
		res = w.immediate(missCode(d.Name))
		res.missed = true
	case policy.Link:
		res = w.link(q, d.Name)
	case policy.LinkCache:
		res = w.linkCache(q)
	case policy.Search:
		res = w.search(q)
	case policy.LLMNR:
		res = w.llmnr(q)
	case policy.Upstream:
		if w.limited != nil {
			res = w.upstreamAtOnce(q, d)
		} else {
			res = w.upstream(q, d)
		}
	case noServers:
		res = w.faulty(lookup.NoServers)
	case noSources:
		res = w.faulty(lookup.NotCached)
	}
	w.endStep(step, res)
	return res
}
