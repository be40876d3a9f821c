package forward

import (
	"context"
	"slices"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
)

// Group resolves questions through its own servers and no others.
type Group struct {
	f       *Forwarder
	spec    Upstreams
	servers []*server

	// These are guarded by f.mu.
	retired bool
	// provisional is set when the cache may hold answers from a stand-in.
	provisional bool
}

var _ lookup.Resolver = (*Group)(nil)

// key is all that an upstream's answer may depend on.
type key struct {
	group            *Group
	name             wire.Name // folded
	qtype            wire.Type
	class            wire.Class
	dnssecOK         bool
	checkingDisabled bool
}

func (g *Group) key(req *lookup.Request) key {
	q := req.Question
	return key{g, q.Name.Fold(), q.Type, q.Class, req.DNSSECOK, req.CheckingDisabled}
}

func (k *key) question() wire.Question {
	return wire.Question{Name: k.name, Type: k.qtype, Class: k.class}
}

func (u *Upstreams) equal(other *Upstreams) bool {
	return u.TrustAD == other.TrustAD && slices.Equal(u.Servers, other.Servers)
}

func (f *Forwarder) newGroup(u Upstreams) *Group {
	u.Servers = slices.Clone(u.Servers)
	g := &Group{f: f, spec: u}
	for _, spec := range u.Servers {
		if slices.ContainsFunc(g.servers, func(s *server) bool { return s.Server == spec }) {
			continue
		}
		if len(g.servers) == maxServers {
			f.log.Warn("too many upstream servers; the rest are ignored", "limit", maxServers, "first_ignored", spec)
			break
		}
		g.servers = append(g.servers, g.newServer(spec))
	}
	return g
}

func (g *Group) usesTLS() bool {
	return slices.ContainsFunc(g.servers, func(s *server) bool { return s.TLS })
}

func (g *Group) flush() { g.f.cache.removeIf(func(e *entry) bool { return e.key.group == g }) }

func (g *Group) retire() {
	g.retired = true
	g.flush()
	for _, s := range g.servers {
		s.stream.retire()
	}
}

// health is that of the healthiest server.
func (g *Group) health() health {
	best := dead
	for _, s := range g.servers {
		best = min(best, s.health)
	}
	return best
}

// Cached answers from the cache, and may start to renew the answer.
func (g *Group) Cached(req lookup.Request) (lookup.Answer, bool) {
	if len(g.servers) == 0 {
		return errNoServers, true
	}
	k := g.key(&req)
	h := g.f.cache.get(&k, staleIfFailing)
	if !h.usable {
		return lookup.Answer{}, false
	}
	return g.serve(&k, &h), true
}

func (g *Group) serve(k *key, h *hit) lookup.Answer {
	if h.renew != renewNot {
		g.renew(k, h)
	}
	return h.answer(k)
}

// renew starts a flight for which nobody waits.
func (g *Group) renew(k *key, h *hit) {
	f := g.f
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.now()
	if f.closed || f.open[*k] != nil || f.flights.len >= maxFlights/2 {
		return
	}
	wantsProbe := func(s *server) bool { return s.health != up && s.probeDue(now) }
	if h.renew == renewToProbe && !slices.ContainsFunc(g.servers[:h.server.rank], wantsProbe) {
		return
	}
	f.counts.Prefetches++
	fl := f.newFlight(k, now)
	fl.guarded(func() { fl.advance(now) })
}

// waiter is a caller of Resolve. Its answer is set before done is signalled.
type waiter struct {
	done     chan struct{}
	answer   lookup.Answer
	flight   *flight
	since    instant
	hasStale bool
}

func newWaiter() any { return &waiter{done: make(chan struct{}, 1)} }

func (w *waiter) give(a *lookup.Answer) {
	w.answer, w.flight = *a, nil
	w.done <- struct{}{}
}

// Resolve answers from the cache or the servers, within maxWait.
func (g *Group) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	if len(g.servers) == 0 {
		return errNoServers
	}
	k := g.key(&req)
	w := g.f.waiters.Get().(*waiter)
	h := g.enter(&k, w)
	if h.usable {
		g.f.waiters.Put(w)
		return g.serve(&k, &h)
	}
	select {
	case <-w.done:
	case <-ctx.Done():
		g.f.withdraw(w)
		<-w.done
		h.expired = false
	}
	a := w.answer
	w.answer = lookup.Answer{}
	g.f.waiters.Put(w)
	if h.expired && a.Rcode != wire.NoError && a.Rcode != wire.NXDomain {
		if h = g.f.cache.get(&k, staleAfterFailure); h.usable {
			return h.answer(&k)
		}
	}
	return a
}

// withdraw ends w's wait. Its flight goes on, for others and for the cache.
func (f *Forwarder) withdraw(w *waiter) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fl := w.flight; fl != nil {
		at := slices.Index(fl.waiters, w)
		fl.waiters = slices.Delete(fl.waiters, at, at+1)
		w.give(&errCanceled)
	}
}

// enter returns a usable hit, or sees to it that w gets an answer.
func (g *Group) enter(k *key, w *waiter) hit {
	f := g.f
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.now()
	if f.isCanary(k.name) {
		f.canaryReturned(k.name, now)
		w.give(&canaryAnswer)
		return hit{}
	}
	// The cache is read under f.mu so that no flight can end in between.
	mode := staleIfFailing
	if g.health() == dead {
		mode = staleAtOnce
	}
	h := f.cache.get(k, mode)
	if h.usable {
		return h
	}
	f.counts.Misses++
	fl := f.open[*k]
	switch {
	case f.closed:
		w.give(&errClosed)
		return h
	case fl == nil && f.makeRoom(now):
		fl = f.newFlight(k, now)
	case fl == nil || len(fl.waiters) >= maxWaiters:
		f.drops.Overload++
		w.give(&errBusy)
		return h
	default:
		f.counts.Joined++
		fl.joined = true
	}
	w.flight, w.since, w.hasStale = fl, now, h.expired
	fl.waiters = append(fl.waiters, w)
	if len(fl.waiters) <= 2 { // it may have to start, or to suspect a loop
		fl.guarded(func() { fl.advance(now) })
	} else {
		f.wakeBy(fl.deadline(w), now)
	}
	return h
}
