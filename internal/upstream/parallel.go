package upstream

import (
	"context"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// recordsGrace is how long "no such type" or a stale answer from one group waits for
// records from another. Most names lack AAAA, so it must be short.
const recordsGrace = 500 * time.Millisecond

// Parallel asks several groups at once, none of them preferred: the first records
// win. The groups are those of one Forwarder.
type Parallel []*Group

var _ lookup.Resolver = Parallel(nil)

// InParallel returns the resolver that asks those of groups that have servers.
func InParallel(groups ...*Group) lookup.Resolver {
	var p Parallel
	for _, g := range groups {
		if len(g.servers) > 0 && !slices.Contains(p, g) {
			p = append(p, g)
		}
	}
	switch len(p) {
	case 0:
		return &Group{}
	case 1:
		return p[0]
	}
	return p
}

// merit orders the answers of different groups.
type merit uint8

const (
	noReply merit = iota
	serverFailure
	noSuchName
	noSuchType
	staleRecords
	freshRecords
)

func meritOf(a *lookup.Answer, t wire.Type) merit {
	switch {
	case Unreachable(*a):
		return noReply
	case isFailure(a):
		return serverFailure
	case a.Rcode == wire.NXDomain:
		return noSuchName
	case !a.Truncated && (len(a.Answers) == 0 || t != wire.TypeANY && !hasType(a.Answers, t)):
		return noSuchType
	case a.Cached && a.Error != nil && a.Error.Code == wire.ErrorStaleAnswer:
		return staleRecords
	}
	return freshRecords
}

// waitLimit shortens a wait, because there is already an answer to give. The zero
// value is no limit.
type waitLimit struct {
	length time.Duration
	// hopeless is the health at which servers get only a brief chance.
	hopeless health
}

// limitAfter returns how long g is waited for once another group has given an
// answer of merit m. Against NXDOMAIN it has the time that libc gives one server,
// so a slow VPN keeps its names, and a dead link does not fail every miss.
func (g *Group) limitAfter(m merit) waitLimit {
	if m == noSuchName {
		return waitLimit{g.timing.Timeout - afterLibc, dead}
	}
	return waitLimit{recordsGrace, silent}
}

func (l waitLimit) end(since instant, h health) instant {
	switch {
	case l.length == 0:
		return never
	case h >= l.hopeless:
		return since + briefChance
	}
	return since + l.length
}

// tally keeps the best answer so far.
type tally struct {
	qtype   wire.Type
	answers int
	best    lookup.Answer
	merit   merit
	// partial says that a group has not given its word, and waited that one was asked.
	partial, waited bool
	// until is the earliest end of a lease.
	until time.Time
}

func (t *tally) add(a *lookup.Answer) {
	m := meritOf(a, t.qtype)
	if t.answers == 0 || m > t.merit || m == t.merit && a.Validation.Is(lookup.Bogus) {
		t.best, t.merit = *a, m
	}
	if t.answers == 0 || a.Lease.Until.Before(t.until) {
		t.until = a.Lease.Until
	}
	t.answers++
	t.partial, t.waited = t.partial || m <= serverFailure, t.waited || !a.Cached
}

// answer returns the best. A denial holds only while all the groups' do.
func (t *tally) answer() lookup.Answer {
	a := t.best
	if t.merit == freshRecords {
		return a
	}
	a.Cached, a.Lease.Until = !t.waited, t.until
	if t.partial {
		a.Authority = slices.Clone(a.Authority) // other waiters share them
		capTTLs(a.Authority, provisionalTTL)
	}
	return a
}

// Cached implements lookup.Resolver.
func (p Parallel) Cached(req lookup.Request) (lookup.Answer, bool) {
	var few [4]hit
	hits, k, winner := few[:0], p[0].key(&req), -1
	hasRecords := func(h *hit) bool { return h.usable && !h.expired && !h.denial && h.failure == nil }
	for i, g := range p {
		k.moveTo(g)
		hits = append(hits, g.f.cache.get(&k, modeOf(&req)))
		if hasRecords(&hits[i]) && (winner < 0 || hits[i].stored < hits[winner].stored) {
			winner = i
		}
	}
	if winner >= 0 {
		// The records that came later go, so that the name keeps its answer.
		for i, g := range p {
			k.moveTo(g)
			if i != winner && hasRecords(&hits[i]) {
				g.f.cache.remove(&k)
			}
		}
		k.moveTo(p[winner])
		return k.group.serve(&k, &hits[winner]), true
	}
	if slices.ContainsFunc(hits, func(h hit) bool { return !h.usable }) {
		return lookup.Answer{}, false
	}
	t := tally{qtype: k.qtype}
	for i, g := range p {
		k.moveTo(g)
		a := g.serve(&k, &hits[i])
		t.add(&a)
	}
	return t.answer(), true
}

// Resolve implements lookup.Resolver. The fetches that lose go on, which tells
// each group how its servers are.
func (p Parallel) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	if a, ok := p.Cached(req); ok {
		return a
	}
	f, done := p[0].f, make(chan *waiter, len(p))
	waiters := make([]*waiter, len(p))
	for i, g := range p {
		w, k := &waiter{done: done}, g.key(&req)
		waiters[i] = w
		w.prepare(&req)
		if h := g.enter(&k, w); h.usable {
			a := g.serve(&k, &h)
			w.give(&a)
		}
	}
	defer func() {
		for _, w := range waiters {
			f.withdraw(w)
		}
	}()
	t := tally{qtype: req.Question.Type}
	for t.answers < len(p) && t.merit < freshRecords {
		if t.merit > serverFailure {
			p.limit(waiters, t.merit)
		}
		select {
		case <-ctx.Done():
			return errCanceled
		case w := <-done:
			if w.hasStale && isFailure(&w.answer) {
				k := p[slices.Index(waiters, w)].key(&req)
				k.group.takeStale(&k, &w.answer)
			}
			t.add(&w.answer)
		}
	}
	return t.answer()
}

func (p Parallel) limit(waiters []*waiter, m merit) {
	f := p[0].f
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.now()
	for i, w := range waiters {
		w.limit = p[i].limitAfter(m)
		if w.fetch != nil {
			f.wakeBy(w.fetch.releaseAt(w), now)
		}
	}
}
