package forward

import (
	"slices"
	"time"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
)

const (
	// maxWait bounds a lookup, well inside the 5 s after which libc gives up.
	maxWait = 3 * time.Second
	// staleWait bounds a lookup for which there is an expired answer: the
	// client response timer of RFC 8767 section 5.
	staleWait = 600 * time.Millisecond
	// flightLife outlasts maxWait so that a slow answer serves libc's retry.
	flightLife = 5 * time.Second
	// resendEvery is when a question counts as lost, or its server as too slow.
	resendEvery = time.Second
	maxResends  = 2

	maxFlights = 1024
	maxWaiters = 4096 // of one flight
	// jostleAfter is the age from which a flight must yield to a new one when
	// there are maxFlights, so that slow names cannot shut out quick ones.
	jostleAfter = 250 * time.Millisecond
)

// flight is the pursuit of one answer. It is settled once it has the answer or
// has failed, and ends when its probes have ended too.
type flight struct {
	links[flight]
	f       *Forwarder
	key     key
	started instant
	waiters []*waiter
	tries   []*try // the open ones
	resends int

	// lead is the server whose turn it is, since ledAt.
	lead  *server
	ledAt instant
	// asked got the question. done need not get it again; those in declined
	// have themselves said so. checked got a canary.
	asked, done, declined, checked serverSet

	joined, settled, ended bool
	// setback is the answer to give if no server does better.
	setback *lookup.Answer
	// held is a stand-in's denial, which waits a moment for a better server.
	held *outcome

	// The usual flight needs no allocation but its own.
	firstTry  try
	oneTry    [1]*try
	oneWaiter [1]*waiter
}

func (f *Forwarder) newFlight(k *key, now instant) *flight {
	fl := &flight{f: f, key: *k, started: now}
	fl.tries, fl.waiters = fl.oneTry[:0], fl.oneWaiter[:0]
	f.open[*k] = fl
	f.flights.push(fl)
	return fl
}

// makeRoom reports whether there can be another flight.
func (f *Forwarder) makeRoom(now instant) bool {
	if f.flights.len >= maxFlights {
		f.udp.catchUp()
	}
	if f.flights.len < maxFlights {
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

// advance does what is due, and asks for a tick when more will be.
func (fl *flight) advance(now instant) {
	if fl.ended {
		return
	}
	wake := fl.started + flightLife
	if now >= wake {
		fl.abort(fl.failure())
		return
	}
	fl.judge(now)
	if !fl.settled {
		wake = min(wake, fl.pursue(now))
	}
	if !fl.settled {
		wake = min(wake, fl.inquire(now), fl.releaseOverdue(now))
	}
	if fl.settled && len(fl.tries) == 0 {
		fl.end()
	}
	if !fl.ended {
		fl.f.wakeBy(min(wake, fl.judge(now)), now)
	}
}

// judge gives up on servers and streams that have been quiet for too long.
func (fl *flight) judge(now instant) (next instant) {
	next = never
	for _, t := range fl.tries {
		if t.kind == canary {
			continue
		}
		if at := t.streamStallsAt(); now >= at {
			t.stream.retire()
		} else {
			next = min(next, at)
		}
		if !t.quiet() || t.overTCP() {
			continue
		}
		s := t.server
		switch age := now - t.sent; {
		case age >= deadAfter:
			s.demote(dead, "no reply", now)
		case age >= s.patience():
			s.demote(silent, "no reply", now)
			next = min(next, t.sent+deadAfter)
		default:
			next = min(next, t.sent+s.patience())
		}
	}
	return next
}

// pursue asks the servers whose turn has come, or settles the flight.
func (fl *flight) pursue(now instant) (next instant) {
	if o := fl.held; o != nil {
		if until := fl.holdUntil(o.server); now < until {
			return until
		}
		fl.accept(o, now)
		return never
	}
	for !fl.leadHolds(now) && fl.askNext(now) {
	}
	next = never
	if fl.leadHolds(now) {
		next = fl.ledAt + resendEvery
	}
	if fl.resends < maxResends && now >= fl.resendAt() {
		fl.resend(now)
	}
	if fl.resends < maxResends {
		next = min(next, fl.resendAt())
	}
	if !slices.ContainsFunc(fl.tries, fl.worthWaitingFor) {
		if fl.setback == &errLoop {
			fl.rememberLoop(now)
		}
		fl.settle(fl.failure())
		return never
	}
	return next
}

func (fl *flight) leadHolds(now instant) bool {
	s := fl.lead
	return s != nil && s.health == up && !fl.done.has(s) && now < fl.ledAt+resendEvery
}

func (fl *flight) worthWaitingFor(t *try) bool {
	return t.kind == question && (t.server.health != dead || fl.setback == nil)
}

// askNext hands the lead to the first server that is up and has not been asked,
// probing those before it on the way. If there is none, it asks all the rest.
func (fl *flight) askNext(now instant) bool {
	servers := fl.key.group.servers
	for _, s := range servers {
		switch {
		case fl.asked.has(s):
		case s.health == up:
			fl.lead, fl.ledAt = s, now
			fl.ask(s, now)
			return true
		case s.probeDue(now):
			fl.ask(s, now)
		}
	}
	for _, s := range servers {
		if !fl.asked.has(s) {
			fl.ask(s, now)
		}
	}
	return false
}

// ask puts the question to s for the first time.
func (fl *flight) ask(s *server, now instant) {
	fl.asked.add(s)
	t := fl.newTry(s, question, now)
	probe := s.health != up && s.probeDue(now)
	if t.lingers = probe; probe {
		s.probedAt = now
	}
	t.send(now)
	if probe && t.open && fl.key.group.health() == dead {
		// A quick sign of life buys the time that a slow name needs.
		fl.probe(s, now)
	}
}

func (fl *flight) resendAt() instant { return fl.started + instant(fl.resends+1)*resendEvery }

// resend repeats the question to servers that have had time to answer. Earlier
// tries stay open.
func (fl *flight) resend(now instant) {
	fl.resends++
	for _, s := range fl.key.group.servers {
		last := fl.lastTry(s)
		if last == nil || s.health == dead || now-last.sent < resendEvery/2 {
			continue
		}
		if last.stream != nil && last.stream == s.stream {
			continue // a stream in good standing loses nothing
		}
		t := fl.newTry(s, question, now)
		t.tcp = last.tcp
		// Some firewalls drop what has an OPT record.
		t.plain = t.plain || fl.resends == maxResends && !s.knowsEDNS && !s.TLS && !fl.key.dnssecOK
		t.send(now)
	}
}

// lastTry returns the latest open try that puts the question to s, or nil.
func (fl *flight) lastTry(s *server) *try {
	for _, t := range slices.Backward(fl.tries) {
		if t.server == s && t.kind == question {
			return t
		}
	}
	return nil
}

// inquire finds out why a server has not answered: it may be dead, or in a loop.
func (fl *flight) inquire(now instant) (next instant) {
	next = never
	for _, s := range fl.key.group.servers {
		t := fl.lastTry(s)
		if t == nil {
			continue
		}
		at := t.sent + s.checkAfter()
		if now < at {
			next = min(next, at)
		} else if t.quiet() && s.health == up && s.probeDue(now) {
			fl.probe(s, now)
		}
		// A question that has gone round joins its own flight, unless the
		// server has merged it with one that it was already forwarding.
		suspect := s.looped || now >= at && fl.joined || fl.resends > 0 && s.health == silent
		if suspect && s.health != dead && !fl.checked.has(s) {
			fl.sendCanary(s, now)
		}
	}
	return next
}

// probe asks s what any server can answer or refuse without delay.
func (fl *flight) probe(s *server, now instant) {
	s.probedAt = now
	t := fl.newTry(s, liveness, now)
	t.question, t.plain, t.lingers = wire.NewQuestion(wire.Name{}, wire.TypeNS), !s.TLS, true
	t.send(now)
}

// holdUntil says how long a denial by s waits for a server that is preferred
// and is being probed with the same question.
func (fl *flight) holdUntil(s *server) (until instant) {
	for _, t := range fl.tries {
		if t.kind == question && t.lingers && t.server.rank < s.rank {
			until = max(until, t.sent+t.server.twoTrips(minTick, 20*time.Millisecond))
		}
	}
	return until
}

// deadline is when w stops waiting, as things stand.
func (fl *flight) deadline(w *waiter) instant {
	switch g := fl.key.group; {
	case g.health() == dead:
		return w.since + g.lastChance()
	case w.hasStale:
		return w.since + staleWait
	}
	return w.since + maxWait
}

func (g *Group) lastChance() (wait time.Duration) {
	for _, s := range g.servers {
		wait = max(wait, s.lastChance())
	}
	return wait
}

// releaseOverdue fails the waiters whose time is up. The flight goes on without
// them, unless all its servers are dead.
func (fl *flight) releaseOverdue(now instant) (next instant) {
	next = never
	fl.waiters = slices.DeleteFunc(fl.waiters, func(w *waiter) bool {
		if at := fl.deadline(w); now < at {
			next = min(next, at)
			return false
		}
		fl.f.counts.Failures++
		w.give(fl.failure())
		return true
	})
	if g := fl.key.group; len(fl.waiters) == 0 && g.health() == dead {
		if next = fl.started + g.lastChance(); now >= next {
			fl.settle(&errSlow)
			return never
		}
	}
	return next
}

// failure says why there is no answer.
func (fl *flight) failure() *lookup.Answer {
	g := fl.key.group
	switch {
	case fl.setback != nil:
		return fl.setback
	case g.health() == up:
		return &errSlow
	}
	s := g.servers[0]
	return new(failure(wire.ErrorNoReachableAuthority, "no upstream server can be reached ("+s.String()+": "+s.problem+")"))
}

// giveUpOn ends all tries of the question at s. why, if not nil, may become the
// flight's answer; what a server said goes before our own findings.
func (fl *flight) giveUpOn(s *server, why *lookup.Answer) {
	fl.done.add(s)
	if why != nil && (fl.setback == nil || fl.setback.Source == lookup.FromLocal) {
		fl.setback = why
	}
	for t := fl.lastTry(s); t != nil; t = fl.lastTry(s) {
		t.close()
	}
}

// settle answers the waiters and closes the tries that are not probes.
func (fl *flight) settle(a *lookup.Answer) {
	if fl.settled {
		return
	}
	fl.settled, fl.held = true, nil
	delete(fl.f.open, fl.key)
	if a.Rcode != wire.NoError && a.Rcode != wire.NXDomain {
		fl.f.counts.Failures += uint64(len(fl.waiters))
	}
	for _, w := range fl.waiters {
		w.give(a)
	}
	fl.waiters = nil
	for i := len(fl.tries) - 1; i >= 0; i-- {
		if t := fl.tries[i]; !t.lingers {
			t.abandon()
		}
	}
}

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
