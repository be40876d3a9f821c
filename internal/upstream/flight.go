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
	// maxFlights leaves each room for a second try.
	maxFlights = transport.MaxSockets / 2
	// jostleAfter is the age from which a flight must yield to a new one when
	// there is no room, so that slow names cannot shut out quick ones.
	jostleAfter = 250 * time.Millisecond
	// afterLibc lets libc's own timeout come first.
	afterLibc = 100 * time.Millisecond
)

// flight is the pursuit of one answer. It is settled once it has the answer or
// has failed, and ends when its last try has.
type flight struct {
	links[flight]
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
	// accepted gave the answer that the flight was settled with.
	accepted *server
	// setback is the answer to give if no server does better.
	setback *setback
	// partial is a truncated reply, and patientUntil the end of the wait for the whole.
	partial      *lookup.Answer
	patientUntil instant

	joined, settled, ended bool
	// returned says that the question came back to us, and is now for the
	// servers behind the one that sent it.
	returned bool
	// insistent marks a client's retry of an address question: see pair.go.
	insistent bool

	// The usual flight needs no allocation but its own.
	firstTry     try
	oneTry       [1]*try
	oneWaiter    [1]*waiter
	twoExchanges [2]exchange
}

// setback is a failure, or a reply that will do only for want of another.
type setback struct {
	lookup.Answer
	// lasting ones are cached for a moment.
	lasting bool
}

func (f *Forwarder) newFlight(k *key, now instant) *flight {
	g := k.group
	fl := &flight{f: f, key: *k, started: now}
	fl.tries, fl.waiters, fl.exchanges = fl.oneTry[:0], fl.oneWaiter[:0], fl.twoExchanges[:]
	if len(g.servers) > len(fl.exchanges) {
		fl.exchanges = make([]exchange, len(g.servers))
	}
	if g.spec.Rotate {
		// By the name, so that A and AAAA go to one server.
		fl.first = int(maphash.Comparable(f.cache.seed, k.name) % uint64(g.front))
	}
	f.open[*k] = fl
	f.flights.push(fl)
	return fl
}

// makeRoom reports whether there can be another flight.
func (f *Forwarder) makeRoom(now instant) bool {
	full := func() bool { return f.flights.len >= maxFlights || f.openTries >= transport.MaxSockets }
	if full() {
		f.udp.CatchUp()
	}
	if !full() {
		return true
	}
	oldest := f.flights.first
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
func (fl *flight) servers() []*server {
	g := fl.key.group
	if fl.returned {
		return g.servers[g.front:]
	}
	return g.servers[:g.front]
}

func (fl *flight) health() health { return bestHealth(fl.servers()) }

// advance does what is due, and asks for a tick when more will be.
func (fl *flight) advance(now instant) {
	if fl.ended {
		return
	}
	wake := never
	fl.judge(now)
	if !fl.settled {
		wake = fl.pursue(now)
	}
	if !fl.settled {
		wake = min(wake, fl.checkLoops(now), fl.releaseOverdue(now))
	}
	wake = min(wake, fl.expireTries(now))
	if fl.settled && len(fl.tries) == 0 {
		fl.end()
		return
	}
	fl.f.wakeBy(min(wake, fl.judge(now)), now)
}

// expireTries closes the tries that nobody waits for and that have lingered long enough.
func (fl *flight) expireTries(now instant) (next instant) {
	next = never
	for i := len(fl.tries) - 1; i >= 0; i-- {
		t := fl.tries[i]
		if t.kind == question && !fl.settled {
			continue
		}
		if t.kind == liveness && !t.quiet() {
			t.close() // something else has shown it
		} else if at := t.sent + max(fl.key.group.timing.linger(), t.server.deadAfter()); now < at {
			next = min(next, at)
		} else {
			t.abandon()
		}
	}
	return next
}

// deadline is just after libc would have made all its attempts. It then times out
// as it would without us, whereas SERVFAIL would send it on through its search list.
func (fl *flight) deadline() instant {
	var round time.Duration
	for i, s := range fl.servers() {
		switch x := fl.exchange(s); {
		case x.done:
			round += min(s.rtt(), s.window)
		case i < libcServers:
			round += s.window
		}
	}
	timing := fl.key.group.timing
	budget := max(round, timing.Timeout) * time.Duration(timing.Attempts)
	if fl.key.group.spec.TCP {
		budget = streamPatience // all servers have been asked by then
	}
	return max(fl.started+fl.pairBudget(budget+afterLibc), fl.patientUntil)
}

// noteSetback keeps the first setback; what a server said goes before our own findings.
func (fl *flight) noteSetback(why *setback) {
	if why != nil && (fl.setback == nil || fl.setback.Source == lookup.FromLocal || why.Rcode == wire.NoError || isVerdict(why.Error)) {
		fl.setback = why
	}
}

// failure says why there is no answer.
func (fl *flight) failure() *setback {
	alive := func(s *server) bool {
		return s.health == up && (s.quietSince == 0 || s.quietSince > fl.exchange(s).askedAt)
	}
	switch {
	case fl.setback != nil:
		return fl.setback
	case slices.ContainsFunc(fl.servers(), alive):
		return &setback{errSlow, true}
	}
	s := fl.servers()[0]
	return &setback{Answer: failure(wire.ErrorNoReachableAuthority, "no upstream server can be reached ("+s.String()+": "+cmp.Or(s.problem, "no reply")+")")}
}

// fail settles the flight without an answer, and remembers that (RFC 9520 section 3.2).
func (fl *flight) fail(now instant) {
	g, why := fl.key.group, fl.failure()
	if Unreachable(why.Answer) {
		g.failFastUntil = now + failFastFor
	}
	if why.lasting && fl.partial == nil && !g.retired {
		fl.f.cache.putFailure(&fl.key, &why.Answer, fl.setback == nil)
	}
	fl.releaseTruncated()
	fl.settle(&why.Answer)
}

// settle answers the waiters. Tries stay open, for what their replies will tell.
func (fl *flight) settle(a *lookup.Answer) {
	if fl.settled {
		return
	}
	fl.settled = true
	delete(fl.f.open, fl.key)
	if isFailure(a) {
		fl.f.counts.Failures += uint64(len(fl.waiters))
	}
	for _, w := range fl.waiters {
		w.give(a)
	}
	fl.waiters = nil
}

func isFailure(a *lookup.Answer) bool { return a.Rcode != wire.NoError && a.Rcode != wire.NXDomain }

func (fl *flight) abort(a *lookup.Answer) {
	fl.settle(a)
	for len(fl.tries) > 0 {
		fl.tries[0].abandon()
	}
	fl.end()
}

func (fl *flight) end() {
	if !fl.ended {
		fl.ended = true
		fl.f.flights.remove(fl)
	}
}
