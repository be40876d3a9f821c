package querier

import (
	"slices"
	"time"

	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// remoteTimeout is the Discovery Proxy's deadline (RFC 8766 section 5.6).
	remoteTimeout = 6 * time.Second
	// Different lookups that may wait at once: more than the rate limit lets
	// the link be asked within a deadline.
	maxLocalPending, maxRemotePending = 1024, 512
)

// Finished pairs the Key of a lookup that had to wait with its result.
type Finished struct {
	Lookup mdns.Lookup
	Result mdns.Result
}

type pending struct {
	mdns.Lookup
	started, deadline instant
	// due is when to evaluate it again if nothing is heard.
	due instant
}

// Cached answers a lookup if that takes no waiting. It may still cause a query,
// to refresh the answer.
func (q *Querier) Cached(now time.Time, k mdns.Lookup) (mdns.Result, bool) {
	q.tick(now)
	k = k.Key()
	if len(q.scope(k.Link)) == 0 {
		return mdns.Result{Outcome: mdns.Miss}, true
	}
	if result, ready := q.evaluate(k); ready <= q.now {
		return result, true
	}
	return q.recallMiss(k)
}

// Start begins a lookup, or joins an equal one. Unless it is done at once, its
// result comes in Output.Finished.
func (q *Querier) Start(now time.Time, k mdns.Lookup) (result mdns.Result, done bool) {
	if result, ok := q.Cached(now, k); ok {
		return result, true
	}
	k = k.Key()
	if slices.ContainsFunc(q.pending[k.Name], func(p *pending) bool { return p.Lookup == k }) {
		return mdns.Result{}, false
	}
	limit, timeout := maxLocalPending, q.opts.Timeout
	if k.Remote {
		limit, timeout = maxRemotePending, remoteTimeout
	}
	if *q.countOf(k) >= limit || q.unlistedCount() >= maxActive {
		pressure.Met()
		return mdns.Result{Outcome: mdns.Busy}, true
	}
	p := &pending{Lookup: k, started: q.now, deadline: q.now.add(timeout)}
	q.pending[k.Name] = append(q.pending[k.Name], p)
	*q.countOf(k)++
	for _, l := range q.scope(k.Link) {
		q.holdForLookup(l, p)
	}
	q.review(p)
	return mdns.Result{}, false
}

func (q *Querier) countOf(k mdns.Lookup) *int {
	if k.Remote {
		return &q.pendingCount[1]
	}
	return &q.pendingCount[0]
}

// typesToAsk lists what to ask. Any question about a host also asks for its
// addresses, since only they show that it is there and lacks the type.
func typesToAsk(k mdns.Lookup) []wire.Type {
	if k.Type.IsAddress() || !mdns.IsHostName(k.Name) {
		return []wire.Type{k.Type}
	}
	return []wire.Type{wire.TypeA, k.Type}
}

func (a *activeQuestion) holders(k mdns.Lookup) *int {
	if k.Remote {
		return &a.remote
	}
	return &a.local
}

// holdForLookup asks at once: the random first delay of RFC 6762 section 5.2 is
// for continuous queries, and here a program is waiting.
func (q *Querier) holdForLookup(l *linkState, p *pending) {
	for _, t := range typesToAsk(p.Lookup) {
		*q.want(l, p.Name, t, q.now, p.Remote).holders(p.Lookup)++
	}
}

// startGrace schedules the lookups of a name whose question has just been sent.
// None can be ready yet, since every wait for silence runs from the question.
func (q *Querier) startGrace(name wire.Name) {
	for _, p := range q.pending[name] {
		p.due = min(p.due, q.now.add(shortGrace))
		q.nextReview = min(q.nextReview, p.due)
	}
}

func (q *Querier) reviewName(name wire.Name) {
	for _, p := range slices.Clone(q.pending[name]) {
		q.review(p)
	}
}

func (q *Querier) reviewDue() {
	var due []*pending
	q.nextReview = never
	for _, group := range q.pending {
		for _, p := range group {
			if p.due <= q.now {
				due = append(due, p)
			} else {
				q.nextReview = min(q.nextReview, p.due)
			}
		}
	}
	for _, p := range due {
		q.review(p)
	}
}

// review finishes p if it can, and otherwise says when to look again.
func (q *Querier) review(p *pending) {
	result, ready := q.evaluate(p.Lookup)
	if ready > q.now && p.deadline > q.now {
		p.due = min(ready, p.deadline)
		q.nextReview = min(q.nextReview, p.due)
		return
	}
	if result.Outcome == mdns.Miss {
		result = q.giveUp(p)
	}
	q.out.Finished = append(q.out.Finished, Finished{p.Lookup, result})
	without(q.pending, p.Name, p)
	*q.countOf(p.Lookup)--
	if len(q.pending) == 0 {
		q.nextReview = never
	}
	for _, l := range q.scope(p.Link) {
		q.release(l, p)
	}
}

func (q *Querier) release(l *linkState, p *pending) {
	for _, t := range typesToAsk(p.Lookup) {
		a := l.activeQuestion(p.Name, t)
		*a.holders(p.Lookup)--
		// Where packets get lost, silence about one family is checked once more.
		n := l.nodes[p.Name]
		if a.typ == wire.TypeA && a.sent == 1 && q.now < l.lossyUntil && (n.set(wire.TypeA) == nil) != (n.set(wire.TypeAAAA) == nil) {
			a.owed = max(a.owed, 1)
		}
		q.dropIfUnwanted(l, a)
	}
}

// giveUp ends a lookup that nothing has answered.
func (q *Querier) giveUp(p *pending) mdns.Result {
	links := q.scope(p.Link)
	asked, outcome := len(links) == 0, mdns.Miss
	var lastSent instant
	for _, l := range links {
		if a := l.activeQuestion(p.Name, p.Type); a.lastSent != 0 {
			asked, lastSent = true, max(lastSent, a.lastSent)
		}
		if l.nodes[p.Name].exists(p.started) {
			outcome = mdns.NoData
		}
	}
	if !asked {
		return mdns.Result{Outcome: mdns.Busy}
	}
	if remembersMisses(p.Lookup) {
		q.rememberMiss(p.Lookup, outcome, lastSent)
	}
	return mdns.Result{Outcome: outcome}
}

// exists discounts an old NSEC record, which may outlive its host by an hour.
func (n *node) exists(since instant) bool {
	return n != nil && slices.ContainsFunc(n.sets, func(s *rrset) bool {
		return s.typ != wire.TypeNSEC || s.newest().received >= since
	})
}
