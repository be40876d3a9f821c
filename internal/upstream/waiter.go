package upstream

import (
	"context"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
)

const (
	maxWaiters = 4096 // of one flight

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

// waiter is a caller of Resolve. Its answer is set before done is signalled.
type waiter struct {
	done   chan struct{}
	answer lookup.Answer
	flight *flight
	since  instant
	// hasStale is set if the cache has an expired answer. The others are the request's.
	hasStale, failFast, datagram bool
}

func newWaiter() any { return &waiter{done: make(chan struct{}, 1)} }

func (w *waiter) give(a *lookup.Answer) {
	w.answer, w.flight = *a, nil
	w.done <- struct{}{}
}

// Resolve answers from the cache or the servers, within the time that libc
// would give them.
func (g *Group) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	if len(g.servers) == 0 {
		return errNoServers
	}
	k := g.key(&req)
	w := g.f.waiters.Get().(*waiter)
	w.failFast, w.datagram = req.FailFast, req.Datagram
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
	if h.expired && isFailure(&a) {
		if h = g.f.cache.get(&k, evenStale); h.usable {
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
	h := f.cache.get(k, freshOrFailing)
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
		// Over TCP it is rather glibc repeating the pair after TC.
		fl.insistent = w.datagram && g.pairs.isRetry(k, now)
		fl.skipFailed()
	case fl == nil || len(fl.waiters) >= maxWaiters:
		f.drops.Overload++
		w.give(&errBusy)
		return h
	default:
		f.counts.Joined++
		fl.joined = true
		fl.hurry()
	}
	w.flight, w.since, w.hasStale = fl, now, h.expired
	fl.waiters = append(fl.waiters, w)
	if len(fl.waiters) <= 2 { // it may have to start, or to suspect a loop
		fl.guarded(func() { fl.advance(now) })
	} else {
		f.wakeBy(now, now)
	}
	return h
}

// releaseAt is when w stops waiting ahead of its flight, as things stand.
func (fl *flight) releaseAt(w *waiter) instant {
	g, at := fl.key.group, never
	if w.datagram && fl.partial != nil {
		at = w.since + truncateAfter
	}
	if w.hasStale {
		at = min(at, max(w.since+briefChance, fl.deadline()-2*afterLibc))
	}
	health := fl.health()
	if health == up {
		return at
	}
	var roundTrips time.Duration
	var quietSince instant
	for _, s := range fl.servers() {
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
// flight goes on without them, unless all its servers are dead.
func (fl *flight) releaseOverdue(now instant) (next instant) {
	next = never
	waiting := len(fl.waiters)
	fl.waiters = slices.DeleteFunc(fl.waiters, func(w *waiter) bool {
		switch at := fl.releaseAt(w); {
		case now < at:
			next = min(next, at)
			return false
		case w.datagram && fl.partial != nil:
			w.give(fl.partial)
		default:
			fl.f.counts.Failures++
			w.give(&fl.failure().Answer)
		}
		return true
	})
	if waiting > 0 && len(fl.waiters) == 0 && fl.health() == dead {
		fl.fail(now)
	}
	return next
}

// releaseTruncated gives a truncated reply to the clients that would have got it
// from the server. musl before 1.2.4 makes do with its records.
func (fl *flight) releaseTruncated() {
	if fl.partial == nil {
		return
	}
	fl.waiters = slices.DeleteFunc(fl.waiters, func(w *waiter) bool {
		datagram := w.datagram // w is not ours once it has its answer
		if datagram {
			w.give(fl.partial)
		}
		return datagram
	})
}
