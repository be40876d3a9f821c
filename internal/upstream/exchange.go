package upstream

import (
	"slices"
)

// exchange is a fetch's dealings with one server, in one or more tries.
type exchange struct {
	// askedAt is zero until the server is asked. giveUpAt is when libc would
	// turn from it to the next.
	askedAt, giveUpAt instant
	sentAt, resendAt  instant
	// abandonAt, if set, ends the wait for a better reply than one that was cut short.
	abandonAt instant
	// outcome is the server's answer, while it waits for a preferred server's.
	outcome *outcome
	// doubted is a denial that waits for a plain query to bear it out.
	doubted *outcome

	resends, failures uint8
	edns              ednsResult
	// wasDead says that the server was dead when it was asked.
	wasDead                           bool
	sentPlain, failedPlain, truncated bool
	// done has nothing more to say, unless it is asked again after a failure.
	done bool
	// refused will never answer this question, so that it matters little who does.
	refused bool
	// final is not asked again: it failed on purpose, or the network refused it.
	final bool
	// checked got a canary.
	checked bool
	// validating has replied, and waits for the verdict on that.
	validating bool
}

func (x *exchange) asked() bool   { return x.askedAt != 0 }
func (x *exchange) pending() bool { return x.asked() && !x.done }

func (x *exchange) confirms(o *outcome) bool {
	return x.doubted != nil && o.denial && o.answer.Rcode == x.doubted.answer.Rcode
}

func (fe *fetch) exchange(s *server) *exchange { return &fe.exchanges[s.rank] }

// ask puts the question to s, for the first time or after a failure.
func (fe *fetch) ask(s *server, now instant) {
	x := fe.exchange(s)
	plain := x.sentPlain || s.prefersPlain(now)
	if x.failures > 0 && x.edns == ednsNotSent && s.edns.answeredAt != 0 {
		plain = false // only EDNS can bring the reason for the failure
	}
	*x = exchange{
		askedAt: now, giveUpAt: now + s.window, wasDead: s.health == dead,
		failures: x.failures, edns: min(x.edns, ednsUnanswered), sentPlain: x.sentPlain, failedPlain: x.failedPlain, checked: x.checked,
	}
	probing := s.health == dead && s.probeDue(now)
	if probing {
		s.probedAt = now
	}
	t := fe.newTry(s, question)
	// DNSSEC records are worth finding out again that the server lacks EDNS.
	t.plain = plain && !fe.wantsSignatures()
	t.send(now)
	if probing && t.open && fe.health() == dead {
		// A quick sign of life buys the time that a slow name needs.
		fe.probe(s, now)
	}
}

// noteSent schedules the repeat of a question. Each waits twice as long as the
// one before, up to the server's window.
func (x *exchange) noteSent(t *try, now instant) {
	if t.plain {
		x.sentPlain = true
	} else if x.edns == ednsNotSent {
		x.edns = ednsUnanswered
	}
	s := t.server
	wait := s.resendAfter() << min(x.resends, 8)
	x.sentAt, x.resendAt = now, now+min(wait, s.window)
}

func (s *server) resendAfter() instant {
	return max(s.group.timing.resendAfter(), min(s.overdueAfter(), s.window/2))
}

// hurry brings the next repeats forward. A client that asks again, or a new
// one, would have sent a query of its own by now.
func (fe *fetch) hurry() {
	for _, s := range fe.servers() {
		if x := fe.exchange(s); x.pending() {
			x.resendAt = min(x.resendAt, x.sentAt+s.resendAfter())
		}
	}
}

// resend repeats the question to the servers that have had time to answer.
func (fe *fetch) resend(now instant) (next instant) {
	next = never
	for _, s := range fe.servers() {
		x := fe.exchange(s)
		if x.pending() && x.abandonAt != 0 && now >= x.abandonAt {
			fe.giveUpOn(s, nil)
		}
		if x.pending() && now >= x.resendAt {
			fe.repeat(s, now)
		}
		if x.pending() {
			next = min(next, x.resendAt)
		}
		if x.pending() && x.abandonAt != 0 {
			next = min(next, x.abandonAt)
		}
	}
	return next
}

// repeat asks s again, without EDNS if it can. Earlier tries stay open.
func (fe *fetch) repeat(s *server, now instant) {
	x, last := fe.exchange(s), fe.lastTry(s)
	x.resendAt = now + s.resendAfter()
	if x.validating || fe.f.shortOfSockets() && last != nil {
		return
	}
	t := fe.newTry(s, question)
	t.tcp, t.plain = x.truncated, !s.Encrypted() && (!fe.wantsSignatures() || x.sentPlain)
	if last != nil && last.isCarried() && (last.plain || !t.plain) {
		return // a connection that has not stalled loses nothing
	}
	if t.plain && !x.sentPlain && !s.edns.understood {
		x.giveUpAt = max(x.giveUpAt, now+s.window) // this may be the first that it sees
	}
	x.resends++
	t.send(now)
}

// recheck follows up what went wrong with t, which had EDNS, by a plain query,
// unless one is under way.
func (t *try) recheck(result ednsResult, now instant) {
	fe, s := t.fetch, t.server
	x := fe.exchange(s)
	x.edns = result
	if !fe.hasTry(s, func(o *try) bool { return o.plain }) {
		retry := t.again()
		retry.plain = true
		s.edns.rechecks++
		x.giveUpAt = max(x.giveUpAt, now+s.window)
		retry.send(now)
	}
}

// fetchWhole follows up a truncated or cut reply to t over TCP. A server may
// have no TCP, so a plain query is also repeated with EDNS, which has more room.
func (t *try) fetchWhole(now instant) {
	fe, s := t.fetch, t.server
	x := fe.exchange(s)
	if x.edns == ednsNotSent && x.abandonAt == 0 && now >= s.edns.sparedUntil {
		roomy := t.again()
		roomy.plain = false
		roomy.send(now)
	}
	if !x.truncated && !x.done {
		x.truncated = true
		retry := t.again()
		retry.tcp = true
		retry.send(now)
	}
}

// lastTry returns the latest open try that puts the question to s, or nil.
func (fe *fetch) lastTry(s *server) *try {
	for _, t := range slices.Backward(fe.tries) {
		if t.server == s && t.kind == question {
			return t
		}
	}
	return nil
}

func (fe *fetch) hasTry(s *server, such func(*try) bool) bool {
	return slices.ContainsFunc(fe.tries, func(t *try) bool { return t.server == s && t.kind == question && such(t) })
}

// giveUpOn ends all tries of the question at s. why, if not nil, may become the
// fetch's answer.
func (fe *fetch) giveUpOn(s *server, why *lastResort) {
	fe.exchange(s).done = true
	fe.noteLastResort(why)
	fe.closeTries(s)
}

func (fe *fetch) closeTries(s *server) {
	for t := fe.lastTry(s); t != nil; t = fe.lastTry(s) {
		t.close()
	}
}
