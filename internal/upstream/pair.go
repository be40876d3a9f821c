package upstream

import (
	"slices"
	"time"

	"dotlocal/internal/dns/wire"
)

// glibc asks for A and AAAA as a pair, and stays with the server that answers
// either. To us they are two questions, so a fetch looks at what became of the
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
	// awaited is set while a fetch waits to learn of its pair.
	awaited bool
	// cutShort is the latest question that was failed for its pair's sake.
	cutShort   key
	cutShortAt instant
}

// half is the answer for one family.
type half struct {
	name   wire.Name
	server *server
	// at and took are zero for one from the cache.
	at     instant
	took   time.Duration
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

// notePair records the fetch's answer for the sake of the other half.
func (fe *fetch) notePair(o *outcome, now instant) {
	p := &fe.key.group.pairs
	if !fe.key.qtype.IsAddress() {
		return
	}
	rank := o.server.rank
	afterFailure := rank > 0 && !fe.returned && !slices.ContainsFunc(fe.exchanges[:rank], func(x exchange) bool { return x.failures == 0 })
	p.recent[p.next%maxRecent] = half{fe.key.name, o.server, now, now - fe.started, fe.key.qtype, o.denial, fe.exchange(o.server).failures, afterFailure}
	p.next++
	if p.awaited {
		p.awaited = false
		fe.f.wakeBy(now, now)
	}
}

// half returns the name's answer of type t, if that has just come or is cached.
// Otherwise it has no server.
func (fe *fetch) half(t wire.Type) (h half) {
	fe.key.group.pairs.awaited = true
	if recent := fe.recentHalf(t); recent != nil {
		return *recent
	}
	k := fe.key
	k.qtype = t
	h.server, h.denial = fe.f.cache.source(&k)
	return h
}

func (fe *fetch) recentHalf(t wire.Type) *half {
	p := &fe.key.group.pairs
	for i := range uint(maxRecent) {
		if h := &p.recent[(p.next-1-i)%maxRecent]; h.qtype == t && h.name == fe.key.name && h.at+retryWithin >= fe.started {
			return h
		}
	}
	return nil
}

// pairedAt reports whether s has answered the other half. A denial of AAAA does
// not count: A is worth pursuing whatever glibc does.
func (fe *fetch) pairedAt(s *server) bool {
	t := fe.key.qtype
	if !t.IsAddress() || fe.insistent {
		return false
	}
	h := fe.half(t.OtherFamily())
	sameServer := h.server == s || h.server != nil && s.group.spec.Rotate
	// If both halves failed alike, glibc made another attempt at both.
	return sameServer && (!h.denial || t == wire.TypeAAAA) && (h.failures == 0 || h.failures < fe.exchange(s).failures)
}

// knownByBackup reports whether the denial o is of one type only, by a server
// whose addresses for the name have already stood in.
func (fe *fetch) knownByBackup(o *outcome) bool {
	ipv4, ipv6 := fe.half(wire.TypeA), fe.half(wire.TypeAAAA)
	return ipv4.server == o.server && !ipv4.denial || ipv6.server == o.server && !ipv6.denial
}

// skipFailed spares the second half of a pair, when it is asked after the first,
// the servers that have just failed that: glibc has moved on with both.
func (fe *fetch) skipFailed() {
	// glibc asks for A first, and a failure of AAAA says little about A.
	if fe.key.qtype != wire.TypeAAAA || fe.key.group.front < 2 || fe.insistent {
		return
	}
	if h := fe.recentHalf(wire.TypeA); h != nil && h.afterFailure {
		for rank := range h.server.rank {
			fe.exchanges[rank] = exchange{askedAt: fe.started, done: true}
		}
	}
}

// followPair deals with a server's failure. If that server has answered the other
// half, the failure stands. If it is about to, the fetch waits until it has.
func (fe *fetch) followPair(now instant) (until instant, settled bool) {
	if fe.lastResort == nil || !fe.key.qtype.IsAddress() || fe.insistent || len(fe.waiters) == 0 {
		return never, false
	}
	k := fe.key
	k.qtype = k.qtype.OtherFamily()
	other := fe.f.open[k]
	for _, s := range fe.servers() {
		x := fe.exchange(s)
		switch {
		case x.failures == 0 || x.outcome != nil || !x.failedPlain && !x.done:
		case !fe.pairedAt(s):
			if x.done && other != nil && other.exchange(s).pending() && other.exchange(s).failures < x.failures && s.health != dead {
				until = other.exchange(s).giveUpAt
				if now < until {
					return min(until, now+retryWithin), false
				}
			}
		case fe.half(k.qtype).at == 0 && x.failures == 1 && !x.final && s.group.timing.Attempts > 1:
			if x.done {
				fe.ask(s, now) // the cached half might have failed too
			}
			return never, false
		default:
			p := &fe.key.group.pairs
			p.cutShort, p.cutShortAt = fe.key, now
			fe.abort(&fe.failure().Answer)
			return never, true
		}
	}
	return never, false
}

// pairWindowEnds is the time until which glibc, having one half of the pair from
// s, takes the other half from it: it asks a second time on the same socket.
func (fe *fetch) pairWindowEnds(s *server) instant {
	if fe.ignoredBy(s) || !fe.pairedAt(s) {
		return 0
	}
	return fe.started + fe.pairRTT(s) + 2*s.window
}

// pairRTT is the round trip to s, or the other half's if that was shorter. The
// estimate may still stem from another name, which was slow.
func (fe *fetch) pairRTT(s *server) time.Duration {
	if h := fe.recentHalf(fe.key.qtype.OtherFamily()); h != nil && h.server == s {
		return min(s.rtt(), h.took)
	}
	return s.rtt()
}

// ignoredBy reports whether s has never answered a question of this type, and
// has let one go unanswered to the end.
func (fe *fetch) ignoredBy(s *server) bool {
	return fe.key.qtype == wire.TypeAAAA && s.ipv6Support == ignored
}

// pairBudget adjusts the time that a fetch has. With half a pair glibc waits
// three windows, whatever its attempts. Nobody gains by waiting for a server
// that ignores the type.
func (fe *fetch) pairBudget(budget time.Duration) time.Duration {
	for _, s := range fe.servers() {
		switch x := fe.exchange(s); {
		case x.resends == 0 || x.done || !fe.pairedAt(s):
		case fe.ignoredBy(s):
			return min(budget, max(lastChance, s.overdueFor(fe.pairRTT(s))))
		case fe.key.qtype == wire.TypeA:
			return max(budget, s.rtt()+2*s.window)
		default:
			return min(max(budget, fe.pairRTT(s)+2*s.window), fe.pairRTT(s)+3*s.window)
		}
	}
	return budget
}

// noteUnanswered notes the servers that answered for A and never said a word on AAAA.
func (fe *fetch) noteUnanswered() {
	for _, s := range fe.servers() {
		if fe.key.qtype == wire.TypeAAAA && s.ipv6Support == untested && fe.exchange(s).pending() && fe.pairedAt(s) {
			s.ipv6Support = ignored
		}
	}
}
