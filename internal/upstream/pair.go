package upstream

import (
	"slices"
	"time"

	"dotlocal/internal/dns/wire"
)

// glibc asks for A and AAAA as a pair, and stays with the server that answers
// either. To us they are two questions, so a flight looks at what became of the
// other before it turns to a backup. Else an internal A would be joined by a
// public AAAA, and the lack of an AAAA would cost a dead server's whole window.
const (
	// retryWithin is how soon a client repeats a question after SERVFAIL.
	retryWithin = 100 * time.Millisecond
	// maxRecent covers the answers that the cache does not keep.
	maxRecent = 32
)

// typeSupport says whether a server answers questions of a type.
type typeSupport uint8

const (
	untested typeSupport = iota
	ignored
	supported
)

// pairs remembers a group's latest address answers.
type pairs struct {
	recent [maxRecent]half
	next   uint
	// awaited is set while a flight waits to learn of its pair.
	awaited bool
	// cutShort is the latest question that was failed for its pair's sake.
	cutShort   key
	cutShortAt instant
}

// half is the answer for one family.
type half struct {
	name   wire.Name
	server *server
	// at is zero for one from the cache.
	at     instant
	qtype  wire.Type
	denial bool
	// failures are the server's, before it answered.
	failures uint8
	// afterFailure says that every server before it had failed.
	afterFailure bool
}

// isRetry tells a client that wants this family alone from glibc's pair, which
// is content with the other.
func (p *pairs) isRetry(k *key, now instant) bool {
	return now < p.cutShortAt+retryWithin && *k == p.cutShort
}

// notePair records the flight's answer for the sake of the other half.
func (fl *flight) notePair(o *outcome, now instant) {
	p := &fl.key.group.pairs
	if !fl.key.qtype.IsAddress() {
		return
	}
	rank := o.server.rank
	afterFailure := rank > 0 && !fl.returned && !slices.ContainsFunc(fl.exchanges[:rank], func(x exchange) bool { return x.failures == 0 })
	p.recent[p.next%maxRecent] = half{fl.key.name, o.server, now, fl.key.qtype, o.denial, fl.exchange(o.server).failures, afterFailure}
	p.next++
	if p.awaited {
		p.awaited = false
		fl.f.wakeBy(now, now)
	}
}

// half returns the name's answer of type t, if that has just come or is cached.
// Otherwise it has no server.
func (fl *flight) half(t wire.Type) (h half) {
	fl.key.group.pairs.awaited = true
	if recent := fl.recentHalf(t); recent != nil {
		return *recent
	}
	k := fl.key
	k.qtype = t
	h.server, h.denial = fl.f.cache.source(&k)
	return h
}

func (fl *flight) recentHalf(t wire.Type) *half {
	p := &fl.key.group.pairs
	for i := range uint(maxRecent) {
		if h := &p.recent[(p.next-1-i)%maxRecent]; h.qtype == t && h.name == fl.key.name && h.at+retryWithin >= fl.started {
			return h
		}
	}
	return nil
}

// pairedAt reports whether s has answered the other half. A denial of AAAA does
// not count: A is worth pursuing whatever glibc does.
func (fl *flight) pairedAt(s *server) bool {
	t := fl.key.qtype
	if !t.IsAddress() || fl.insistent {
		return false
	}
	h := fl.half(t.OtherFamily())
	sameServer := h.server == s || h.server != nil && s.group.spec.Rotate
	// If both halves failed alike, glibc made another attempt at both.
	return sameServer && (!h.denial || t == wire.TypeAAAA) && (h.failures == 0 || h.failures < fl.exchange(s).failures)
}

// knownByBackup reports whether the denial o is of one type only, by a server
// whose addresses for the name have already stood in.
func (fl *flight) knownByBackup(o *outcome) bool {
	ipv4, ipv6 := fl.half(wire.TypeA), fl.half(wire.TypeAAAA)
	return ipv4.server == o.server && !ipv4.denial || ipv6.server == o.server && !ipv6.denial
}

// skipFailed spares the second half of a pair, when it is asked after the first,
// the servers that have just failed that: glibc has moved on with both.
func (fl *flight) skipFailed() {
	// glibc asks for A first, and a failure of AAAA says little about A.
	if fl.key.qtype != wire.TypeAAAA || fl.key.group.front < 2 || fl.insistent {
		return
	}
	if h := fl.recentHalf(wire.TypeA); h != nil && h.afterFailure {
		for rank := range h.server.rank {
			fl.exchanges[rank] = exchange{askedAt: fl.started, done: true}
		}
	}
}

// followPair deals with a server's failure. If that server has answered the other
// half, the failure stands. If it is about to, the flight waits until it has.
func (fl *flight) followPair(now instant) (until instant, settled bool) {
	if fl.setback == nil || !fl.key.qtype.IsAddress() || fl.insistent || len(fl.waiters) == 0 {
		return never, false
	}
	k := fl.key
	k.qtype = k.qtype.OtherFamily()
	other := fl.f.open[k]
	for _, s := range fl.servers() {
		x := fl.exchange(s)
		switch {
		case x.failures == 0 || x.outcome != nil || !x.failedPlain && !x.done:
		case !fl.pairedAt(s):
			if x.done && other != nil && other.exchange(s).pending() && other.exchange(s).failures < x.failures && s.health != dead {
				if until = other.exchange(s).giveUpAt; now < until {
					return min(until, now+retryWithin), false
				}
			}
		case fl.half(k.qtype).at == 0 && x.failures == 1 && !x.final && s.group.timing.Attempts > 1:
			if x.done {
				fl.ask(s, now) // the cached half might have failed too
			}
			return never, false
		default:
			p := &fl.key.group.pairs
			p.cutShort, p.cutShortAt = fl.key, now
			fl.abort(&fl.failure().Answer)
			return never, true
		}
	}
	return never, false
}

// pairWindowEnds is the time until which glibc, having one half of the pair from
// s, takes the other half from it: it asks a second time on the same socket.
func (fl *flight) pairWindowEnds(s *server) instant {
	if fl.ignoredBy(s) || !fl.pairedAt(s) {
		return 0
	}
	return fl.started + s.rtt() + 2*s.window
}

// ignoredBy reports whether s has never answered a question of this type, and
// has let one go unanswered to the end.
func (fl *flight) ignoredBy(s *server) bool {
	return fl.key.qtype == wire.TypeAAAA && s.ipv6Support == ignored
}

// pairBudget adjusts the time that a flight has. With half a pair glibc waits
// three windows, whatever its attempts. Nobody gains by waiting for a server
// that ignores the type.
func (fl *flight) pairBudget(budget time.Duration) time.Duration {
	for _, s := range fl.servers() {
		switch x := fl.exchange(s); {
		case x.resends == 0 || x.done || !fl.pairedAt(s):
		case fl.ignoredBy(s):
			return min(budget, max(lastChance, s.overdueAfter()))
		case fl.key.qtype == wire.TypeA:
			return max(budget, s.rtt()+2*s.window)
		default:
			return max(min(budget, s.rtt()+3*s.window), s.rtt()+2*s.window)
		}
	}
	return budget
}

// noteUnanswered notes the servers that answered for A and never said a word on AAAA.
func (fl *flight) noteUnanswered() {
	for _, s := range fl.servers() {
		if fl.key.qtype == wire.TypeAAAA && s.ipv6Support == untested && fl.exchange(s).pending() && fl.pairedAt(s) {
			s.ipv6Support = ignored
		}
	}
}
