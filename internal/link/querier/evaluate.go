package querier

import (
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// How long to wait for a type once the host has shown itself. Avahi and
	// ESP32 devices are silent about what they lack.
	shortGrace = 20 * time.Millisecond // an IPv4 address in our subnet has come, and will do
	grace      = 120 * time.Millisecond
	lossyGrace = 400 * time.Millisecond // covers two extra queries
	// gathering outlasts the 20-120 ms by which responders delay shared
	// records (RFC 6762 section 6).
	gathering = 150 * time.Millisecond
	// firstRecheck is the least time after which a conclusion drawn from silence
	// is checked again, if a client still uses it.
	firstRecheck = 10 * time.Second
)

// evaluation is what one link's records say to a lookup.
type evaluation struct {
	outcome mdns.Outcome
	// sets hold the answer or, for NoData, show that the name exists.
	sets []*rrset
	// ready is when waiting for more stops being worthwhile.
	ready instant
	// bySilence is set when the evaluation rests on nothing more having come.
	bySilence bool
}

// evaluate returns the best result that the cache gives now, and when that becomes
// final if nothing more is heard. A final result keeps its records fresh.
func (q *Querier) evaluate(k mdns.Lookup) (mdns.Result, instant) {
	var verdicts []evaluation
	best, ready := mdns.Miss, never
	for _, l := range q.scope(k.Link) {
		n := l.nodes[k.Name]
		if n == nil {
			continue
		}
		v := q.evaluateNode(k, n)
		if v.outcome == mdns.Miss || best != mdns.Miss && v.outcome > best {
			continue
		}
		if v.outcome != best {
			best, ready, verdicts = v.outcome, never, verdicts[:0]
		}
		ready, verdicts = min(ready, v.ready), append(verdicts, v)
	}
	if best == mdns.Miss {
		return mdns.Result{}, never
	}
	result := mdns.Result{Outcome: best, Stamp: q.cache.generation(k.Name).Stamp()}
	expires, until := never, never
	for _, v := range verdicts {
		for _, s := range v.sets {
			for _, e := range s.entries {
				expires = min(expires, e.expires)
			}
		}
		if ready <= q.now {
			until = min(until, q.keepFresh(k, v))
		}
	}
	if best != mdns.NoData {
		result.Records, result.Reachable = q.records(verdicts, k.Type, (*linkState).InSubnet)
	}
	// Routes take a system call, so they are asked only where that can matter.
	if k.Type.IsAddress() && !result.Reachable && len(result.Records) > 1 {
		result.Records, result.Reachable = q.records(verdicts, k.Type, (*linkState).hasRouteTo)
	}
	if best == mdns.Alias {
		result.Records = result.Records[:1]
	}
	result.Expires = expires.time()
	if ready <= q.now {
		result.Until = min(until, expires).time()
	}
	return result, ready
}

// records lists an answer for clients that try addresses in order: those that
// pass test come first, and those on their way out last.
func (q *Querier) records(verdicts []evaluation, t wire.Type, test addressTest) (records []mdns.Found, anyReachable bool) {
	var doubted []mdns.Found
	front := 0
	for _, v := range verdicts {
		for _, s := range v.sets {
			for _, e := range s.entries {
				reachable := t.IsAddress() && e.passes(test)
				anyReachable = anyReachable || reachable
				switch {
				case e.doubted:
					doubted = append(doubted, e.found(q.now))
				case reachable:
					records = slices.Insert(records, front, e.found(q.now))
					front++
				default:
					records = append(records, e.found(q.now))
				}
			}
		}
	}
	return append(records, doubted...), anyReachable
}

// addressTest tells whether a program can connect to an address on a link.
type addressTest func(*linkState, netip.Addr) bool

func (l *linkState) hasRouteTo(addr netip.Addr) bool {
	return l.Families&inet.FamilyOf(addr) != 0 && l.Routed(addr)
}

// passes tests an address that needs no scope, on the link where it was heard: a
// device's 172.17.0.1 is not brought nearer by this machine's own docker0. Unlike
// a reply, a connection to 169.254/16 needs a subnet or a route too.
func (e *entry) passes(test addressTest) bool {
	addr, ok := e.record(0).Addr()
	return ok && !lookup.NeedsScope(addr) && test(e.set.node.link, addr)
}

func (q *Querier) evaluateNode(k mdns.Lookup, n *node) evaluation {
	v4, v6 := n.set(wire.TypeA), n.set(wire.TypeAAAA)
	addresses := slices.DeleteFunc([]*rrset{v4, v6}, func(s *rrset) bool { return s == nil })
	if k.AnyFamily && len(addresses) > 0 {
		v := evaluation{outcome: mdns.Answered, sets: addresses}
		switch {
		case v4 == nil:
			v.awaitSilence(n, k.Type, q.graceOn(n.link))
		case v6 != nil, n.deniedInReply(wire.TypeAAAA):
		case !slices.ContainsFunc(v4.entries, func(e *entry) bool { return e.passes((*linkState).InSubnet) }):
			v.awaitSilence(n, k.Type, q.graceOn(n.link))
		case n.denies(wire.TypeAAAA):
			v.bySilence = true // the client need not wait for the check
		default:
			v.awaitSilence(n, k.Type, shortGrace)
		}
		return v
	}
	if sets := n.matching(k.Type); len(sets) > 0 {
		v := evaluation{outcome: mdns.Answered, sets: sets}
		if isShared(k.Name, k.Type) {
			v.awaitSilence(n, k.Type, gathering)
		}
		if k.Remote {
			v.ready = 0
		}
		return v
	}
	if alias := n.set(wire.TypeCNAME); alias != nil {
		return evaluation{outcome: mdns.Alias, sets: []*rrset{alias}}
	}
	v := evaluation{outcome: mdns.NoData, sets: addresses}
	if n.denies(k.Type) && (!k.AnyFamily || n.denies(wire.TypeAAAA)) {
		v.sets = append(v.sets, n.set(wire.TypeNSEC))
	}
	if len(v.sets) == 0 {
		return evaluation{}
	}
	if !n.deniedInReply(k.Type) {
		v.awaitSilence(n, k.Type, q.graceOn(n.link))
	}
	return v
}

func (q *Querier) graceOn(l *linkState) time.Duration {
	if q.now < l.lossyUntil {
		return lossyGrace
	}
	return grace
}

// awaitSilence makes v final some time after both the question and the first record.
func (v *evaluation) awaitSilence(n *node, t wire.Type, wait time.Duration) {
	v.bySilence, v.ready = true, never
	if r := n.round(t); r != nil {
		first := never
		for _, s := range v.sets {
			for _, e := range s.entries {
				first = min(first, e.added)
			}
		}
		v.ready = max(r.first, first).add(wait)
	}
}

// denies reports whether an NSEC record rules out type t (RFC 6762 section 6.1).
// Some python-zeroconf versions list the address types that are absent instead,
// so the list must agree with the records that have come.
func (n *node) denies(t wire.Type) bool {
	nsec := n.set(wire.TypeNSEC)
	if nsec == nil || t == wire.TypeANY {
		return false
	}
	listed, _ := nsec.newest().record(0).NSECTypes()
	for _, s := range n.sets {
		if s != nsec && !slices.Contains(listed, s.typ) {
			return false
		}
	}
	confirmed := len(n.sets) > 1 || !slices.ContainsFunc(listed, wire.Type.IsAddress)
	return confirmed && !slices.Contains(listed, t)
}

// deniedInReply reports whether a denial of type t is final. One that was
// overheard counts only as silence would, since a second stack on the same host
// may hold the type. So does any denial of A: Thread and Matter stacks answer for
// their host in IPv6 alone, and may be quicker than the stack that has IPv4.
func (n *node) deniedInReply(t wire.Type) bool {
	if t == wire.TypeA || !n.denies(t) {
		return false
	}
	came := n.set(wire.TypeNSEC).newest().added
	return slices.ContainsFunc(n.rounds, func(r round) bool {
		return (r.typ == t || r.typ == wire.TypeA) && r.first <= came && came <= r.first.add(unicastWindow)
	})
}

func (s *rrset) newest() *entry {
	newest := s.entries[0]
	for _, e := range s.entries {
		if e.received >= newest.received {
			newest = e
		}
	}
	return newest
}

// keepFresh asks again, in the background, for what a client is using and is
// about to expire. It returns when that should next be considered.
func (q *Querier) keepFresh(k mdns.Lookup, v evaluation) instant {
	n := v.sets[0].node
	q.cache.use(n)
	next := never
	for _, s := range v.sets {
		t := s.typ
		if t == wire.TypeNSEC || t == wire.TypeCNAME {
			t = k.Type // both come in answer to any question
		}
		for _, e := range s.entries {
			if e.passRefreshPoints(q.now) {
				q.owe(n.link, n.name, t, 1, k.Remote)
			}
			next = min(next, e.nextRefresh())
		}
	}
	if !v.bySilence {
		return next
	}
	// A packet may have been lost. The gaps grow, as those of a series do.
	recheck := q.now
	if r := n.round(k.Type); r != nil {
		recheck = r.last.add(max(firstRecheck, 2*r.last.sub(r.first)))
	}
	if recheck <= q.now {
		for _, l := range q.scope(k.Link) {
			if l == n.link || v.outcome == mdns.Answered && !k.AnyFamily {
				q.owe(l, n.name, k.Type, 1, k.Remote)
			}
		}
	}
	return min(next, recheck)
}
