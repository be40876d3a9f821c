package upstream

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// ownServersFirst is how long a routed domain's servers have the question for its
// DS records to themselves. A router may drop it.
const ownServersFirst = 500 * time.Millisecond

// keySource fetches what the validator needs to judge a reply to a group.
type keySource struct {
	group *Group
	// server, unless it is nil, gave the reply. It is asked in place of its group,
	// so that one bad server cannot spoil the replies of another.
	server *server
	// direct asks it whatever the routes say.
	direct bool
}

// Fetch implements dnssec.Source. A question goes where a client's would, so that
// no server learns of a name that is routed elsewhere.
func (src keySource) Fetch(ctx context.Context, name wire.Name, t wire.Type) (*wire.Message, error) {
	q := wire.NewQuestion(name, t)
	a := src.route(ctx, q)
	if isFailure(&a) {
		return nil, errors.New(cmp.Or(a.Error.Text, a.Rcode.String()))
	}
	return messageOf(q, &a), nil
}

func messageOf(q wire.Question, a *lookup.Answer) *wire.Message {
	return &wire.Message{
		Header: wire.Header{Flags: wire.QR | wire.RA, Rcode: a.Rcode}, Questions: []wire.Question{q},
		Answers: a.Answers, Authority: a.Authority, Additional: a.Additional,
	}
}

func (src keySource) route(ctx context.Context, q wire.Question) lookup.Answer {
	f := src.group.f
	f.mu.Lock()
	route := src.group.route
	f.mu.Unlock()
	if src.direct {
		return src.group.evidence(ctx, q, src.server)
	}
	groups := route(q.Name)
	if q.Type == wire.TypeDS {
		if above := route(q.Name.Parent()); !slices.Equal(above, groups) {
			return src.askAcrossRoutes(ctx, groups, above, q)
		}
	}
	return src.askRoute(ctx, groups, q)
}

// askAcrossRoutes fetches the DS records of a routed domain itself. They are its
// parent's (RFC 4034 section 5), whose servers learn of the domain only if its own
// do not have them.
func (src keySource) askAcrossRoutes(ctx context.Context, own, above []*Group, q wire.Question) lookup.Answer {
	briefly, cancel := context.WithTimeout(ctx, ownServersFirst)
	defer cancel()
	a := src.askRoute(briefly, own, q)
	if isFromParent(&a, q.Name) || ctx.Err() != nil {
		return a
	}
	a = src.askRoute(ctx, above, q)
	if isFailure(&a) {
		return src.askRoute(ctx, own, q)
	}
	return a
}

func isFromParent(a *lookup.Answer, zone wire.Name) bool {
	isOwnSOA := func(r wire.Record) bool { return r.Type == wire.TypeSOA && r.Name.Equal(zone) }
	return isSigned(a) && !slices.ContainsFunc(a.Authority, isOwnSOA)
}

func isSigned(a *lookup.Answer) bool {
	return hasType(a.Answers, wire.TypeRRSIG) || hasType(a.Authority, wire.TypeRRSIG)
}

// askRoute keeps to the source's own group if that is on the route, or no other
// is. Otherwise the first signed reply wins.
func (src keySource) askRoute(ctx context.Context, groups []*Group, q wire.Question) lookup.Answer {
	groups = slices.DeleteFunc(slices.Clone(groups), func(g *Group) bool { return len(g.servers) == 0 })
	if len(groups) == 0 || slices.Contains(groups, src.group) {
		return src.group.evidence(ctx, q, src.server)
	}
	answerC := make(chan lookup.Answer, len(groups))
	for _, g := range groups {
		g.f.env.Workers.Go(func() {
			a := errInternal
			guard.Run("key fetch", func() { a = g.evidence(ctx, q, nil) })
			answerC <- a
		})
	}
	best := <-answerC
	for left := len(groups) - 1; left > 0 && !isSigned(&best); left-- {
		if a := <-answerC; isFailure(&best) || isSigned(&a) {
			best = a
		}
	}
	return best
}

// evidence asks one server, or with nil the whole group.
func (g *Group) evidence(ctx context.Context, q wire.Question, only *server) lookup.Answer {
	k := key{group: g, name: q.Name.Fold(), qtype: q.Type, class: q.Class, dnssecOK: true, checkingDisabled: true, purpose: evidence}
	if only != nil {
		k.only = uint8(only.rank + 1)
	}
	return g.await(ctx, &k, &lookup.Request{NoStale: true})
}

var unverified = verdict{Validation: lookup.Validation{Verdict: lookup.Indeterminate}}

// takeEvidence passes over a reply without signatures while another server may have them.
func (fe *fetch) takeEvidence(o *outcome, now instant) {
	o.ttl, o.verdict = min(o.ttl, uint32(failureTTL/time.Second)), &unverified
	if len(fe.servers()) == 1 || isSigned(&o.answer) {
		fe.take(o, now)
		return
	}
	fe.exchange(o.server).refused = true
	fe.giveUpOn(o.server, &lastResort{Answer: o.answer})
}
