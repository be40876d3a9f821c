package forward

import (
	"time"

	"dotlocal/internal/wire"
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
	recent [maxRecent]recentAnswer
	next   uint
	// awaited is set while a flight waits to learn of its pair.
	awaited bool
	// cutShort is the latest question that was failed for its pair's sake.
	cutShort   key
	cutShortAt instant
}

type recentAnswer struct {
	name   wire.Name
	qtype  wire.Type
	server *server
	at     instant
	// failures are the server's, before it answered.
	failures uint8
}

// isRetry tells a client that wants this family alone from glibc's pair, which
// is content with the other.
func (p *pairs) isRetry(k *key, now instant) bool {
	return now < p.cutShortAt+retryWithin && *k == p.cutShort
}

// notePair records that the flight has addresses.
func (fl *flight) notePair(o *outcome, now instant) {
	p := &fl.key.group.pairs
	if !fl.key.qtype.IsAddress() {
		return
	}
	if !o.denial {
		p.recent[p.next%maxRecent] = recentAnswer{fl.key.name, fl.key.qtype, o.server, now, fl.exchange(o.server).failures}
		p.next++
	}
	if p.awaited {
		p.awaited = false
		fl.f.wakeBy(now, now)
	}
}

// addressesFrom returns the server that has just given the name's addresses of
// type t, or whose answer is cached, or nil; and how often it had failed first.
func (fl *flight) addressesFrom(t wire.Type) (s *server, failures uint8) {
	p, k := &fl.key.group.pairs, fl.key
	p.awaited = true
	for i := range uint(maxRecent) {
		r := &p.recent[(p.next-1-i)%maxRecent]
		if r.qtype == t && r.name == k.name && r.at+r.server.overdueAfter()+retryWithin >= fl.started {
			return r.server, r.failures
		}
	}
	k.qtype = t
	return fl.f.cache.recordsFrom(&k), 0
}

// pairedAt reports whether s has given addresses of the other family.
func (fl *flight) pairedAt(s *server) bool {
	t := fl.key.qtype
	if !t.IsAddress() || fl.insistent {
		return false
	}
	// If both halves failed alike, glibc made another attempt at both.
	from, failures := fl.addressesFrom(t.OtherFamily())
	return from == s && (failures == 0 || failures < fl.exchange(s).failures)
}

// knownByBackup reports whether the denial o is of one type only, by a server
// whose addresses for the name have already stood in.
func (fl *flight) knownByBackup(o *outcome) bool {
	ipv4From, _ := fl.addressesFrom(wire.TypeA)
	ipv6From, _ := fl.addressesFrom(wire.TypeAAAA)
	return ipv4From == o.server || ipv6From == o.server
}

// followPair deals with a failure of the lead. If that has answered the other
// half of the pair, the failure stands. If it still may, the flight waits.
func (fl *flight) followPair(now instant) (until instant, settled bool) {
	s := fl.lead
	if s == nil || !fl.key.qtype.IsAddress() || fl.insistent || len(fl.waiters) == 0 {
		return never, false
	}
	x := fl.exchange(s)
	if !x.done || x.failures == 0 || x.outcome != nil {
		return never, false
	}
	if fl.pairedAt(s) {
		if x.failures == 1 && !x.final && s.group.timing.Attempts > 1 {
			fl.ask(s, now) // the other half may be from the cache, and might have failed too
			return never, false
		}
		p := &fl.key.group.pairs
		p.cutShort, p.cutShortAt = fl.key, now
		fl.settle(&fl.failure().Answer)
		return never, true
	}
	k := fl.key
	k.qtype = k.qtype.OtherFamily()
	if other := fl.f.open[k]; other != nil && other.lead == s && now < other.leadEnds() && other.exchange(s).failures < x.failures {
		return min(other.leadEnds(), now+minOverdue), false
	}
	return never, false
}

// pairWindowEnds is the time until which glibc, having one half of the pair from
// s, takes the other half from it: it asks a second time on the same socket.
func (fl *flight) pairWindowEnds(s *server) instant {
	if fl.ignoredBy(s) || !fl.pairedAt(s) {
		return 0
	}
	return fl.started + 2*s.window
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
		default:
			return max(2*s.window, min(budget, 3*s.window))
		}
	}
	return budget
}

// noteUnanswered notes the servers that gave A records and never a word on AAAA.
func (fl *flight) noteUnanswered() {
	for _, s := range fl.servers() {
		if fl.key.qtype == wire.TypeAAAA && s.ipv6Support == untested && fl.exchange(s).pending() && fl.pairedAt(s) {
			s.ipv6Support = ignored
		}
	}
}
