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

// pursue settles the fetch, or asks the servers whose turn has come.
func (fe *fetch) pursue(now instant) (next instant) {
	o, holdUntil := fe.choose(now)
	if o != nil && now >= holdUntil {
		if o.denial && holdUntil > fe.started+o.server.window {
			fe.noteUnanswered()
		}
		fe.accept(o, now)
		return never
	}
	awaitPair, settled := fe.followPair(now)
	if settled {
		return never
	}
	next = min(holdUntil, awaitPair)
	if o == nil && awaitPair == never {
		for now >= fe.leadEnds() && fe.askNext(now) {
		}
		next = fe.retryFailed(now)
		if at := fe.leadEnds(); at > now {
			next = min(next, at)
		}
	}
	next = min(next, fe.resend(now))

	until := fe.deadline()
	if o == nil && awaitPair == never {
		until = min(until, fe.hopeUntil())
	}
	switch {
	case now < until:
		return min(next, until)
	case o != nil:
		fe.noteUnanswered()
		fe.accept(o, now)
	default:
		fe.noteUnanswered()
		fe.fail(now)
	}
	return never
}

// leadEnds is when the next server is asked as well.
func (fe *fetch) leadEnds() instant {
	s := fe.lead
	if s == nil || s.health != up || fe.exchange(s).done {
		return 0
	}
	x := fe.exchange(s)
	if s.group.spec.Rotate || s.tooSlow() {
		return x.askedAt + shortLead
	}
	return x.askedAt + min(max(min(leadFor, s.window/2), s.overdueAfter()), s.window)
}

// askNext hands the lead to the first server that is up and has not been asked,
// asking silent ones and probing dead ones on the way. If there is none, it asks
// all the rest.
func (fe *fetch) askNext(now instant) bool {
	servers := fe.servers()
	for i := range servers {
		s := servers[(fe.first+i)%len(servers)]
		switch {
		case fe.exchange(s).asked():
		case s.health == up:
			fe.passLead(s, now)
			return true
		case s.health == silent || s.probeDue(now):
			fe.ask(s, now)
		}
	}
	for _, s := range servers {
		if !fe.exchange(s).asked() {
			fe.ask(s, now)
		}
	}
	return false
}

func (fe *fetch) passLead(to *server, now instant) {
	// The backup may settle the fetch before a repeat is due, and a server
	// that drops EDNS would then never be found out.
	if s := fe.lead; s != nil && fe.exchange(s).pending() && !fe.exchange(s).sentPlain && !fe.wantsSignatures() {
		fe.repeat(s, now)
	}
	fe.lead = to
	fe.ask(to, now)
}

// retryFailed makes libc's further attempts at the servers that failed, once the
// others have had their time. The client's own would meet the cached failure.
func (fe *fetch) retryFailed(now instant) (next instant) {
	failed := func(s *server) bool {
		x := fe.exchange(s)
		return x.done && x.failures > 0 && int(x.failures) < s.group.timing.Attempts && !x.final
	}
	if !slices.ContainsFunc(fe.servers(), failed) {
		return never
	}
	var at instant
	for _, s := range fe.servers() {
		if x := fe.exchange(s); x.pending() && s.health != dead {
			at = max(at, x.giveUpAt)
		}
	}
	if now < at {
		return at
	}
	for _, s := range fe.servers() {
		if failed(s) {
			fe.ask(s, now)
		}
	}
	return never
}

// hopeUntil is when no server can be expected to answer any more, deadline apart.
func (fe *fetch) hopeUntil() (until instant) {
	for _, s := range fe.servers() {
		switch x := fe.exchange(s); {
		case x.done:
		case x.wasDead && s.health == dead && fe.lastResort != nil:
			until = max(until, x.askedAt+s.overdueAfter())
		default:
			return never
		}
	}
	return until
}

// choose returns the best outcome so far, if any, and the time until which
// another server may still overrule it.
func (fe *fetch) choose(now instant) (best *outcome, until instant) {
	for _, s := range fe.servers() {
		o := fe.exchange(s).outcome
		// A reply that libc would have missed yields to one that it would have got.
		if o != nil && (best == nil || best.missedRounds > 0 && o.missedRounds == 0 && !o.denial) {
			best = o
		}
	}
	if best == nil {
		return nil, never
	}
	if fe.key.group.spec.Rotate {
		return best, now
	}
	for _, s := range fe.servers() {
		x := fe.exchange(s)
		preferred := s.rank < best.server.rank
		if preferred && !x.asked() && s.health != dead {
			fe.ask(s, now) // it has come back since the fetch went past it
		}
		switch {
		case x.done:
		case preferred:
			until = max(until, fe.outranksUntil(s, best))
		case best.missedRounds > 0 && x.asked() && s.health == up:
			until = max(until, x.giveUpAt)
		}
	}
	return best, until
}

// outranksUntil says how long the outcome of a backup waits for s.
func (fe *fetch) outranksUntil(s *server, o *outcome) instant {
	x := fe.exchange(s)
	if !o.denial || fe.knownByBackup(o) {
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
		return min(s.probedAt+max(s.rtt()*5/4, minOverdue), fe.started+s.window)
	}
	until := max(x.giveUpAt+o.missedFor(), fe.pairWindowEnds(s))
	if o.repeated && s.tooSlow() {
		// libc would have lost the denial, and read the late reply in its next round.
		until = max(until, x.askedAt+s.overdueAfter())
	}
	return until
}

// accept makes o the answer.
func (fe *fetch) accept(o *outcome, now instant) {
	g := fe.key.group
	fe.accepted = o.server
	fe.rate(o)
	if !g.retired {
		g.provisional = g.provisional || o.provisional
		fe.f.cache.put(&fe.key, o, now)
	}
	fe.notePair(o, now)
	fe.settle(&o.answer)
}

// rate marks the answer of a stand-in, which a preferred server might contradict,
// and limits how long it can hide what that one knows.
func (fe *fetch) rate(o *outcome) {
	if fe.key.group.spec.Rotate {
		return
	}
	for _, s := range fe.servers() {
		if s.rank < o.server.rank && !fe.exchange(s).refused {
			o.provisional = true
			// The first reply of a server that is not up flushes the answer.
			if o.denial || s.health == up {
				o.limitTTL(provisionalTTL)
			}
		}
	}
}
