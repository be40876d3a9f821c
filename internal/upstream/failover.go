package upstream

import (
	"slices"
	"time"
)

const (
	// leadFor is how long a live server has a question to itself.
	leadFor = time.Second
	// shortLead is that time for a server whose answer is not preferred.
	shortLead = 300 * time.Millisecond
)

// pursue settles the flight, or asks the servers whose turn has come.
func (fl *flight) pursue(now instant) (next instant) {
	o, holdUntil := fl.choose(now)
	if o != nil && now >= holdUntil {
		if o.denial && holdUntil > fl.started+o.server.window {
			fl.noteUnanswered()
		}
		fl.accept(o, now)
		return never
	}
	awaitPair, settled := fl.followPair(now)
	if settled {
		return never
	}
	next = min(holdUntil, awaitPair)
	if o == nil && awaitPair == never {
		for now >= fl.leadEnds() && fl.askNext(now) {
		}
		next = fl.retryFailed(now)
		if at := fl.leadEnds(); at > now {
			next = min(next, at)
		}
	}
	next = min(next, fl.resend(now))

	until := fl.deadline()
	if o == nil && awaitPair == never {
		until = min(until, fl.hopeUntil())
	}
	switch {
	case now < until:
		return min(next, until)
	case o != nil:
		fl.noteUnanswered()
		fl.accept(o, now)
	default:
		fl.noteUnanswered()
		fl.fail(now)
	}
	return never
}

// leadEnds is when the next server is asked as well.
func (fl *flight) leadEnds() instant {
	s := fl.lead
	if s == nil || s.health != up || fl.exchange(s).done {
		return 0
	}
	x := fl.exchange(s)
	if s.group.spec.Rotate || s.tooSlow() {
		return x.askedAt + shortLead
	}
	return x.askedAt + min(max(min(leadFor, s.window/2), s.overdueAfter()), s.window)
}

// askNext hands the lead to the first server that is up and has not been asked,
// asking silent ones and probing dead ones on the way. If there is none, it asks
// all the rest.
func (fl *flight) askNext(now instant) bool {
	servers := fl.servers()
	for i := range servers {
		s := servers[(fl.first+i)%len(servers)]
		switch {
		case fl.exchange(s).asked():
		case s.health == up:
			fl.passLead(s, now)
			return true
		case s.health == silent || s.probeDue(now):
			fl.ask(s, now)
		}
	}
	for _, s := range servers {
		if !fl.exchange(s).asked() {
			fl.ask(s, now)
		}
	}
	return false
}

func (fl *flight) passLead(to *server, now instant) {
	// The backup may settle the flight before a repeat is due, and a server
	// that drops EDNS would then never be found out.
	if s := fl.lead; s != nil && fl.exchange(s).pending() && !fl.exchange(s).sentPlain && !fl.key.dnssecOK {
		fl.repeat(s, now)
	}
	fl.lead = to
	fl.ask(to, now)
}

// retryFailed makes libc's further attempts at the servers that failed, once the
// others have had their time. The client's own would meet the cached failure.
func (fl *flight) retryFailed(now instant) (next instant) {
	failed := func(s *server) bool {
		x := fl.exchange(s)
		return x.done && x.failures > 0 && int(x.failures) < s.group.timing.Attempts && !x.final
	}
	if !slices.ContainsFunc(fl.servers(), failed) {
		return never
	}
	var at instant
	for _, s := range fl.servers() {
		if x := fl.exchange(s); x.pending() && s.health != dead {
			at = max(at, x.giveUpAt)
		}
	}
	if now < at {
		return at
	}
	for _, s := range fl.servers() {
		if failed(s) {
			fl.ask(s, now)
		}
	}
	return never
}

// hopeUntil is when no server can be expected to answer any more, deadline apart.
func (fl *flight) hopeUntil() (until instant) {
	for _, s := range fl.servers() {
		switch x := fl.exchange(s); {
		case x.done:
		case x.wasDead && s.health == dead && fl.setback != nil:
			until = max(until, x.askedAt+s.overdueAfter())
		default:
			return never
		}
	}
	return until
}

// choose returns the best outcome so far, if any, and the time until which
// another server may still overrule it.
func (fl *flight) choose(now instant) (best *outcome, until instant) {
	for _, s := range fl.servers() {
		o := fl.exchange(s).outcome
		// A reply that libc would have missed yields to one that it would have got.
		if o != nil && (best == nil || best.missedRounds > 0 && o.missedRounds == 0 && !o.denial) {
			best = o
		}
	}
	if best == nil {
		return nil, never
	}
	if fl.key.group.spec.Rotate {
		return best, now
	}
	for _, s := range fl.servers() {
		x := fl.exchange(s)
		preferred := s.rank < best.server.rank
		if preferred && !x.asked() && s.health != dead {
			fl.ask(s, now) // it has come back since the flight went past it
		}
		switch {
		case x.done:
		case preferred:
			until = max(until, fl.outranksUntil(s, best))
		case best.missedRounds > 0 && x.asked() && s.health == up:
			until = max(until, x.giveUpAt)
		}
	}
	return best, until
}

// outranksUntil says how long the outcome of a backup waits for s.
func (fl *flight) outranksUntil(s *server, o *outcome) instant {
	x := fl.exchange(s)
	if !o.denial || fl.knownByBackup(o) {
		switch {
		case s.health == dead || s.smoothRTT == 0 || s.tooSlow() && o.missedRounds == 0:
			return 0
		case x.truncated || x.edns > ednsUnanswered:
			// It has replied, and is being asked again.
			return x.sentAt + 2*s.overdueAfter()
		}
		return x.askedAt + min(s.overdueAfter(), x.giveUpAt-x.askedAt+o.missedFor())
	}
	if s.health == dead && (!x.asked() || x.wasDead || o.missedRounds == 0) {
		// Known to be down. If it is back, the latest probe is about to show it.
		return min(s.probedAt+max(s.rtt()*5/4, minOverdue), fl.started+s.window)
	}
	return max(x.giveUpAt+o.missedFor(), fl.pairWindowEnds(s))
}

// accept makes o the answer.
func (fl *flight) accept(o *outcome, now instant) {
	g := fl.key.group
	fl.accepted = o.server
	fl.rate(o)
	if !g.retired {
		g.provisional = g.provisional || o.provisional
		fl.f.cache.put(&fl.key, o, now)
	}
	fl.notePair(o, now)
	fl.settle(&o.answer)
}

// rate marks the answer of a stand-in, which a preferred server might contradict,
// and limits how long it can hide what that one knows.
func (fl *flight) rate(o *outcome) {
	if fl.key.group.spec.Rotate {
		return
	}
	for _, s := range fl.servers() {
		if s.rank < o.server.rank && !fl.exchange(s).refused {
			o.provisional = true
			// The first reply of a server that is not up flushes the answer.
			if o.denial || s.health == up {
				o.limitTTL(provisionalTTL)
			}
		}
	}
}
