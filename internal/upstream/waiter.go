package upstream

import (
	"context"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
)

const (
	maxWaiters = 4096 // of one fetch

	// failFastFor is how long after a lookup has found all servers dead the next
	// gets only a last chance. After a pause they may be back, on a slower link.
	failFastFor = 2 * time.Second
	// lastChance is the least wait for a sign of life from dead servers.
	lastChance = 800 * time.Millisecond
	// briefChance takes its place when there is something else to answer with.
	briefChance = 50 * time.Millisecond
	// staleAfter is the silence of all servers that makes an expired answer
	// usable: the client response timer of RFC 8767 section 5.
	staleAfter = 1800 * time.Millisecond
	// truncateAfter is how long a client over UDP waits for an answer that needs
	// TCP. It then gets TC too, and so the patience that libc has over TCP.
	truncateAfter = 500 * time.Millisecond
)

// waiter is a caller of Resolve. Its answer is set before it is sent on done.
type waiter struct {
	done   chan *waiter
	answer lookup.Answer
	fetch  *fetch
	since  instant
	// hasStale is set if the cache has an expired answer. The others are the request's.
	hasStale, failFast, datagram bool
	mode                         readMode
	// limit is set once another group of a Parallel has an answer that will do.
	limit waitLimit
}

func (w *waiter) prepare(req *lookup.Request) {
	w.failFast, w.datagram, w.mode = req.FailFast, req.Datagram, modeOf(req)
}

func newWaiter() any { return &waiter{done: make(chan *waiter, 1)} }

func (w *waiter) give(a *lookup.Answer) {
	w.answer, w.fetch = *a, nil
	w.done <- w
}

// Resolve answers from the cache or the servers, within the time that libc
// would give them.
func (g *Group) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	if len(g.servers) == 0 {
		return errNoServers
	}
	k := g.key(&req)
	return g.await(ctx, &k, &req)
}

func (g *Group) await(ctx context.Context, k *key, req *lookup.Request) lookup.Answer {
	w := g.f.waiters.Get().(*waiter)
	w.prepare(req)
	h := g.enter(k, w)
	if h.usable {
		g.f.waiters.Put(w)
		return g.serve(k, &h)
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
	if h.expired && isFailure(&a) {
		g.takeStale(k, &a)
	}
	return a
}

// takeStale replaces a with what the cache has, however old.
func (g *Group) takeStale(k *key, a *lookup.Answer) {
	if h := g.f.cache.get(k, evenStale); h.usable {
		*a = h.answer(k)
	}
}

// withdraw ends w's wait. Its fetch goes on, for others and for the cache.
func (f *Forwarder) withdraw(w *waiter) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if fe := w.fetch; fe != nil {
		at := slices.Index(fe.waiters, w)
		fe.waiters = slices.Delete(fe.waiters, at, at+1)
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
	// The cache is read under f.mu so that no fetch can end in between.
	h := f.cache.get(k, w.mode)
	if h.usable {
		return h
	}
	f.counts.Misses++
	fe := f.open[*k]
	switch {
	case f.closed:
		w.give(&errClosed)
		return h
	case fe == nil && f.makeRoom(k, now):
		fe = f.newFetch(k, now)
		// Over TCP it is rather glibc repeating the pair after TC.
		fe.insistent = w.datagram && g.pairs.isRetry(k, now)
		fe.skipFailed()
	case fe == nil || len(fe.waiters) >= maxWaiters:
		f.drops.Overload++
		w.give(&errBusy)
		return h
	default:
		f.counts.Joined++
		fe.joined = true
		fe.hurry()
	}
	w.fetch, w.since, w.hasStale = fe, now, h.expired
	fe.waiters = append(fe.waiters, w)
	if len(fe.waiters) <= 2 { // it may have to start, or to suspect a loop
		fe.guarded(func() { fe.advance(now) })
	} else {
		f.wakeBy(now, now)
	}
	return h
}

// releaseAt is when w stops waiting ahead of its fetch, as things stand.
func (fe *fetch) releaseAt(w *waiter) instant {
	g, at := fe.key.group, never
	if w.datagram && fe.partial != nil {
		at = w.since + truncateAfter
	}
	if w.hasStale {
		at = min(at, max(w.since+briefChance, fe.deadline()-2*afterLibc))
	}
	health := fe.health()
	at = min(at, w.limit.end(w.since, health))
	if health == up {
		return at
	}
	var roundTrips time.Duration
	var quietSince instant
	for _, s := range fe.servers() {
		roundTrips = max(roundTrips, s.overdueAfter())
		if s.health == silent {
			quietSince = max(quietSince, s.quietSince)
		}
	}
	if w.failFast {
		at = min(at, w.since+briefChance)
	}
	if w.hasStale {
		at = min(at, max(w.since+max(roundTrips, briefChance), quietSince+staleAfter))
	}
	if health == dead && w.since < g.failFastUntil {
		at = min(at, w.since+max(roundTrips, lastChance))
	}
	return at
}

// releaseOverdue answers the waiters whose time is up with what there is. The
// fetch goes on without them, unless all its servers are dead.
func (fe *fetch) releaseOverdue(now instant) (next instant) {
	next = never
	waiting := len(fe.waiters)
	fe.waiters = slices.DeleteFunc(fe.waiters, func(w *waiter) bool {
		switch at := fe.releaseAt(w); {
		case now < at:
			next = min(next, at)
			return false
		case w.datagram && fe.partial != nil:
			w.give(fe.partial)
		default:
			fe.f.counts.Failures++
			w.give(&fe.failure().Answer)
		}
		return true
	})
	if waiting > 0 && len(fe.waiters) == 0 && fe.health() == dead {
		fe.fail(now)
	}
	return next
}

// releaseTruncated gives a truncated reply to the clients that would have got it
// from the server. musl before 1.2.4 makes do with its records.
func (fe *fetch) releaseTruncated() {
	if fe.partial == nil {
		return
	}
	fe.waiters = slices.DeleteFunc(fe.waiters, func(w *waiter) bool {
		datagram := w.datagram // w is not ours once it has its answer
		if datagram {
			w.give(fe.partial)
		}
		return datagram
	})
}
