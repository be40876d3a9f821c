package upstream

import (
	"cmp"
	"hash/maphash"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/transport"
)

const (
	// maxFetches leaves each room for a second try.
	maxFetches = transport.MaxSockets / 2
	// jostleAfter is the age from which a fetch must yield to a new one when
	// there is no room, so that slow names cannot shut out quick ones.
	jostleAfter = 250 * time.Millisecond
	// afterLibc lets libc's own timeout come first.
	afterLibc = 100 * time.Millisecond
)

// fetch is the pursuit of one answer. It is settled once it has the answer or
// has failed, and ends when its last try has.
type fetch struct {
	links[fetch]
	f       *Forwarder
	key     key
	started instant
	waiters []*waiter
	tries   []*try // the open ones
	// exchanges are by the servers' rank.
	exchanges []exchange

	// first is the rank at which the search for a server begins.
	first int
	// lead is the server whose turn it is.
	lead *server
	// accepted gave the answer that the fetch was settled with.
	accepted *server
	// lastResort is the answer to give if no server does better.
	lastResort *lastResort
	// partial is a truncated reply, and patientUntil the end of the wait for the whole.
	partial      *lookup.Answer
	patientUntil instant

	joined, settled, ended bool
	// returned says that the question came back to us, and is now for the
	// servers behind the one that sent it.
	returned bool
	// insistent marks a client's retry of an address question: see pair.go.
	insistent bool
	// aliased says that a name which is exempt from validation leads to one that is not.
	aliased bool
	// checks is nil until a reply is validated.
	checks *checks

	// The usual fetch needs no allocation but its own.
	firstTry     try
	oneTry       [1]*try
	oneWaiter    [1]*waiter
	twoExchanges [2]exchange
}

// lastResort is a failure, or a reply that will do only for want of another.
type lastResort struct {
	lookup.Answer
	// lasting ones are cached for a moment.
	lasting bool
}

func (f *Forwarder) newFetch(k *key, now instant) *fetch {
	g := k.group
	fe := &fetch{f: f, key: *k, started: now}
	fe.tries, fe.waiters, fe.exchanges = fe.oneTry[:0], fe.oneWaiter[:0], fe.twoExchanges[:]
	if len(g.servers) > len(fe.exchanges) {
		fe.exchanges = make([]exchange, len(g.servers))
	}
	if g.spec.Rotate {
		// By the name, so that A and AAAA go to one server.
		fe.first = int(maphash.Comparable(f.cache.seed, k.name) % uint64(g.front))
	}
	f.open[*k] = fe
	f.fetches.push(fe)
	if k.purpose == validated {
		fe.renewProofs()
	}
	return fe
}

// makeRoom reports whether there can be a fetch for k.
func (f *Forwarder) makeRoom(k *key, now instant) bool {
	limit := maxFetches
	if k.purpose == evidence {
		limit += transport.MaxSockets // the others may all be waiting for it, and hold none
	}
	full := func() bool { return f.fetches.len >= limit || f.openTries >= transport.MaxSockets }
	if full() {
		f.udp.CatchUp()
	}
	if !full() {
		return true
	}
	oldest := f.fetches.first
	if len(oldest.waiters) > 0 {
		if now-oldest.started < jostleAfter {
			return false
		}
		f.drops.Overload++
	}
	oldest.abort(&errBusy)
	return true
}

// shortOfSockets keeps the last sockets for first tries.
func (f *Forwarder) shortOfSockets() bool { return f.openTries >= transport.MaxSockets*3/4 }

// servers returns those that may get the question, in order of preference.
func (fe *fetch) servers() []*server {
	g := fe.key.group
	if only := int(fe.key.only); only != 0 {
		return g.servers[only-1 : only]
	}
	if fe.returned {
		return g.servers[g.front:]
	}
	return g.servers[:g.front]
}

func (fe *fetch) health() health { return bestHealth(fe.servers()) }

// advance does what is due, and asks for a tick when more will be.
func (fe *fetch) advance(now instant) {
	if fe.ended {
		return
	}
	wake := never
	fe.judge(now)
	if !fe.settled {
		wake = fe.pursue(now)
	}
	if !fe.settled {
		wake = min(wake, fe.checkLoops(now), fe.releaseOverdue(now))
	}
	wake = min(wake, fe.expireTries(now))
	if fe.settled && len(fe.tries) == 0 && !fe.checks.busy() {
		fe.end()
		return
	}
	fe.f.wakeBy(min(wake, fe.judge(now)), now)
}

// expireTries closes the tries that nobody waits for and that have lingered long enough.
func (fe *fetch) expireTries(now instant) (next instant) {
	next = never
	for i := len(fe.tries) - 1; i >= 0; i-- {
		t := fe.tries[i]
		if t.kind == question && !fe.settled {
			continue
		}
		if t.kind == liveness && !t.quiet() {
			t.close() // something else has shown it
		} else if at := t.sent + max(fe.key.group.timing.linger(), t.server.deadAfter()); now < at {
			next = min(next, at)
		} else {
			t.abandon()
		}
	}
	return next
}

// deadline is just after libc would have made all its attempts. It then times out
// as it would without us, whereas SERVFAIL would send it on through its search list.
func (fe *fetch) deadline() instant {
	var round time.Duration
	for i, s := range fe.servers() {
		switch x := fe.exchange(s); {
		case x.done:
			round += min(s.rtt(), s.window)
		case i < libcServers:
			round += s.window
		}
	}
	timing := fe.key.group.timing
	budget := max(round, timing.Timeout) * time.Duration(timing.Attempts)
	if fe.key.group.spec.TCP {
		budget = streamPatience // all servers have been asked by then
	}
	return max(fe.started+fe.pairBudget(budget+afterLibc), fe.patientUntil)
}

// noteLastResort keeps the first; what a server said goes before our own findings.
func (fe *fetch) noteLastResort(why *lastResort) {
	if why != nil && !isFailure(&why.Answer) && fe.validates() {
		why = &lastResort{errUnverifiable, true}
	}
	if why != nil && (fe.lastResort == nil || fe.lastResort.Source == lookup.FromLocal || why.Rcode == wire.NoError || isVerdict(why.Error)) {
		fe.lastResort = why
	}
}

// failure says why there is no answer.
func (fe *fetch) failure() *lastResort {
	alive := func(s *server) bool {
		return s.health == up && (s.quietSince == 0 || s.quietSince > fe.exchange(s).askedAt)
	}
	switch {
	case fe.lastResort != nil:
		return fe.lastResort
	case slices.ContainsFunc(fe.servers(), alive):
		return &lastResort{errSlow, true}
	}
	s := fe.servers()[0]
	return &lastResort{Answer: failure(wire.ErrorNoReachableAuthority, "no upstream server can be reached ("+s.String()+": "+cmp.Or(s.problem, "no reply")+")")}
}

// fail settles the fetch without an answer, and remembers that (RFC 9520 section 3.2).
func (fe *fetch) fail(now instant) {
	g, why := fe.key.group, fe.failure()
	if Unreachable(why.Answer) {
		g.failFastUntil = now + failFastFor
	}
	if why.Validation.Is(lookup.Bogus) {
		fe.f.cache.remove(&fe.key) // a stale answer may not overrule it
	}
	if why.lasting && fe.partial == nil && !g.retired {
		fe.f.cache.putFailure(&fe.key, &why.Answer, fe.lastResort == nil)
	}
	fe.releaseTruncated()
	fe.settle(&why.Answer)
}

// settle answers the waiters. Tries stay open, for what their replies will tell.
func (fe *fetch) settle(a *lookup.Answer) {
	if fe.settled {
		return
	}
	fe.settled = true
	delete(fe.f.open, fe.key)
	if isFailure(a) {
		fe.f.counts.Failures += uint64(len(fe.waiters))
	}
	for _, w := range fe.waiters {
		w.give(a)
	}
	fe.waiters = nil
}

func isFailure(a *lookup.Answer) bool { return a.Rcode != wire.NoError && a.Rcode != wire.NXDomain }

func (fe *fetch) abort(a *lookup.Answer) {
	fe.settle(a)
	for len(fe.tries) > 0 {
		fe.tries[0].abandon()
	}
	fe.end()
}

func (fe *fetch) end() {
	if !fe.ended {
		fe.ended = true
		fe.checks.stop()
		fe.f.fetches.remove(fe)
	}
}
