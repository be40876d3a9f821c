package querier

import (
	"cmp"
	"slices"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// budget returns how many packets a second a kind of client may bring about.
// Remote clients leave some for this machine (RFC 8766 section 9.3).
func (q *Querier) budget(remote bool) int {
	if remote {
		return q.opts.QueryRate * 3 / 4
	}
	return q.opts.QueryRate
}

// sendableAt returns when the rate limit lets l send a query in all its families.
func (q *Querier) sendableAt(l *linkState, remote bool) instant {
	burst := q.opts.QueryRate * 4 / 5
	if crowded := len(l.active) > 2; crowded {
		burst = q.opts.QueryRate / 2
	}
	size := max(1, len(l.Families.Each()))
	// What the others must leave is not spread out behind their packets.
	if !remote && l.localLimiter.used(q.now)+size <= q.budget(false)-q.budget(true) {
		burst = q.opts.QueryRate
	}
	return l.limiter.readyAt(q.now, size, burst, q.budget(remote))
}

// send transmits what is due on l, as far as the rate limit allows.
func (q *Querier) send(l *linkState) {
	var due, extra []*activeQuestion
	localOnly := q.sendableAt(l, true) > q.now
	for _, group := range l.active {
		for _, a := range group {
			// Listings may have thousands waiting, which a lookup should not have to sort.
			if localOnly && a.listings > 0 && a.forRemote {
				continue
			}
			// An extra query that is overtaken by a regular one is skipped.
			if wantsExtra := a.passExtras(l, q.now); a.due <= q.now {
				due = append(due, a)
			} else if wantsExtra {
				extra = append(extra, a)
			}
		}
	}
	due = slices.DeleteFunc(due, func(a *activeQuestion) bool {
		switch {
		case q.answeredForGood(l, a):
			a.due = never
		case a.needs(l) == 0:
			q.markSent(l, a)
		default:
			return false
		}
		return true
	})
	slices.SortFunc(due, byUrgency)
	for len(due) > 0 && q.sendableAt(l, due[0].forRemote) <= q.now {
		if q.putOffLongList(l, due[0]) {
			due = due[1:]
			continue
		}
		var b batch
		b, due = q.nextBatch(l, due)
		q.sendBatch(l, b)
	}
	q.sendExtras(l, extra)

	l.nextSend = never
	local, remote := q.sendableAt(l, false), q.sendableAt(l, true)
	for _, group := range l.active {
		for _, a := range group {
			ready := local
			if a.forRemote {
				ready = remote
			}
			l.nextSend = min(l.nextSend, max(a.due, ready), a.extraDue(l, q.now))
		}
	}
}

// byUrgency puts this machine's questions first, then those never sent, then the
// newest: under overload the oldest would miss its deadline anyway.
func byUrgency(a, b *activeQuestion) int {
	rank := func(a *activeQuestion) (r int) {
		if a.forRemote {
			r += 4
		}
		if a.local+a.remote+a.watches == 0 {
			r += 2
		}
		return r + min(a.sent, 1)
	}
	return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(b.created, a.created),
		cmp.Compare(a.name.Wire(), b.name.Wire()), cmp.Compare(a.typ, b.typ))
}

// batch is the content of one query.
type batch struct {
	active    []*activeQuestion
	questions []wire.Question
	known     []knownAnswer
}

// knownAnswer is listed in the queries of some families.
type knownAnswer struct {
	wire.Record
	over inet.Families
}

// nextBatch takes the first question and those that fit in a packet with it (RFC 6762
// section 5.3). Address questions travel apart from others, because some ESP32
// firmware ignores a packet that mixes them.
func (q *Querier) nextBatch(l *linkState, active []*activeQuestion) (b batch, rest []*activeQuestion) {
	room := l.MessageLimit() - wire.HeaderLen
	forAddresses := active[0].typ == wire.TypeA
	rest = active[:0]
	for _, a := range active {
		if (a.typ == wire.TypeA) != forAddresses || len(b.active) > 0 && room < a.name.Len() {
			rest = append(rest, a)
			continue
		}
		const pointer, questionFields, recordFields = 2, 4, 10
		questions, known := a.questions(), q.knownAnswers(l, a)
		size := a.name.Len() - pointer + len(questions)*(pointer+questionFields)
		for _, r := range known {
			size += pointer + recordFields + len(r.Data)
		}
		if len(b.active) > 0 && size > room {
			rest = append(rest, a)
			continue
		}
		room -= size
		b.active, b.questions, b.known = append(b.active, a), append(b.questions, questions...), append(b.known, known...)
	}
	return b, rest
}

// isKnownAnswer follows RFC 6762 section 7.1.
func (e *entry) isKnownAnswer(now instant) bool {
	return !e.doubted && e.expires.sub(now) > seconds(e.ttl)/2
}

func (q *Querier) knownAnswers(l *linkState, a *activeQuestion) []knownAnswer {
	n := l.nodes[a.name]
	if n == nil {
		return nil
	}
	var known []knownAnswer
	for _, s := range n.sets {
		if questionType(s.typ) != a.typ && !s.answers(a.typ) {
			continue
		}
		for _, e := range s.entries {
			over := e.knownOver(q.now)
			if over == 0 {
				continue
			}
			// Only a listing wants to hear a record again in the other family.
			if a.listings == 0 {
				over = bothFamilies
			}
			known = append(known, knownAnswer{e.record(e.remaining(q.now)), over})
		}
	}
	return known
}

// knownAnswerPackets returns how many packets a's query may take in each family: half of
// what is left, or for a listing all, since the next may be put off.
func (q *Querier) knownAnswerPackets(l *linkState, a *activeQuestion, families inet.Families) int {
	spare := q.budget(a.forRemote) - l.limiter.used(q.now)
	if !a.forRemote || !a.isForListings() {
		spare /= 2
	}
	return max(1, spare/max(1, len(families.Each())))
}

func (q *Querier) sendBatch(l *linkState, b batch) {
	var families inet.Families
	for _, a := range b.active {
		families |= a.needs(l)
	}
	maxPackets, sentBefore := q.knownAnswerPackets(l, b.active[0], families), l.sent
	for _, family := range (families &^ l.OneShot).Each() {
		for _, data := range b.pack(family, l.MessageLimit(), maxPackets) {
			q.emit(l, inet.Outgoing{To: mdns.Group(family), Data: data})
		}
	}
	q.sendOneShot(l, b, families&l.OneShot)
	if !b.active[0].forRemote {
		for range l.sent - sentBefore {
			l.localLimiter.note(q.now)
		}
	}
	for _, a := range b.active {
		q.markSent(l, a)
	}
}

// pack returns the query and, marked by TC, the packets in which its known
// answers go on (RFC 6762 section 7.2). Those beyond maxPackets are left out.
func (b batch) pack(family inet.Families, limit, maxPackets int) [][]byte {
	var packets [][]byte
	m := wire.NewMulticastBuilder(wire.Header{}, limit)
	m.AddQuestions(b.questions...)
	for _, known := range b.known {
		r := known.Record
		if known.over&family == 0 || r.Len() > limit-wire.HeaderLen || m.Add(wire.Answer, r) {
			continue
		}
		if len(packets)+1 == maxPackets {
			break
		}
		m.SetFlags(wire.TC)
		packets = append(packets, m.Finish())
		m = wire.NewMulticastBuilder(wire.Header{}, limit)
		m.Add(wire.Answer, r)
	}
	return append(packets, m.Finish())
}

// sendOneShot leaves out the known answers: Avahi drops a legacy query with any.
func (q *Querier) sendOneShot(l *linkState, b batch, families inet.Families) {
	for _, family := range families.Each() {
		if q.now >= l.oneShotUntil {
			l.oneShotID = uint16(1 + q.rand.IntN(0xffff))
		}
		l.oneShotUntil = q.now.add(unicastWindow)
		m := wire.NewMulticastBuilder(wire.Header{ID: l.oneShotID}, l.MessageLimit())
		m.AddQuestions(b.questions...)
		q.emit(l, inet.Outgoing{To: mdns.Group(family), Ephemeral: true, Data: m.Finish()})
	}
}

// sendExtras sends what it can of the extra queries, and skips the rest. They
// leave room in the budget for the regular ones.
func (q *Querier) sendExtras(l *linkState, active []*activeQuestion) {
	slices.SortFunc(active, byUrgency)
	for len(active) > 0 && l.limiter.used(q.now)+len(l.Families.Each()) <= q.budget(true) {
		var b batch
		b, active = q.nextBatch(l, active)
		q.sendOneShot(l, b, l.Families)
	}
}

func (q *Querier) emit(l *linkState, p inet.Outgoing) {
	p.Link = l.Index
	l.sent++
	l.limiter.note(q.now)
	q.out.Packets = append(q.out.Packets, p)
}
