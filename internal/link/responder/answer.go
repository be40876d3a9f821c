package responder

import (
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// Delays of RFC 6762 section 6.
const (
	minSharedDelay, maxSharedDelay       = 20 * time.Millisecond, 120 * time.Millisecond
	minTruncatedDelay, maxTruncatedDelay = 400 * time.Millisecond, 500 * time.Millisecond
)

const (
	// legacyTTL is for clients that will hear no goodbye (section 6.7).
	legacyTTL = 10
	// legacySize is what a client without EDNS takes (RFC 1035 section 4.2.1).
	legacySize = 512
	// maxReplies bounds the queriers on one link for whom an answer is waiting.
	maxReplies = 128
	// maxUnicasts bounds the unicast packets in a second on one link, so that
	// forged queries cannot make a flood of us.
	maxUnicasts = 500
)

// reply is what one querier is owed, while that may still go by unicast or be cut
// down by further known answers.
type reply struct {
	to netip.AddrPort
	// from and id are those of a query sent to one of our addresses.
	from       netip.Addr
	id         uint16
	asked, due time.Time
	sets       []*set
	// wantsMulticast has the sets that a QM question asked for.
	wantsMulticast map[*set]bool
	// truncated: more known answers may follow (section 7.2).
	truncated bool
}

// matching returns the sets that answer q, or else the NSEC record that denies it.
func (l *linkState) matching(q wire.Question, family inet.Families) []*set {
	if q.Class != wire.ClassIN && q.Class != wire.ClassANY {
		return nil
	}
	var answers []*set
	for _, s := range l.byName[q.Name.Fold()] {
		asked := s.typ() == q.Type || q.Type == wire.TypeANY || s.typ() == wire.TypeCNAME
		if asked && s.typ() != wire.TypeNSEC && s.live(family) {
			answers = append(answers, s)
		}
	}
	if answers == nil {
		return l.denial(q.Name, family)
	}
	return answers
}

// knownAnswers returns the sets that the querier has, whole and with half their
// TTL left (section 7.1).
func (l *linkState) knownAnswers(p *mdns.Packet) map[*set]bool {
	if len(p.Answers) == 0 {
		return nil
	}
	listed := map[*set][]wire.Record{}
	for _, r := range p.Answers {
		if s := l.find(r); s != nil && r.TTL >= s.records[0].TTL/2 {
			listed[s] = append(listed[s], r)
		}
	}
	known := map[*set]bool{}
	for s, records := range listed {
		known[s] = covers(records, s)
	}
	return known
}

// answer takes a query from port 5353.
func (m *Machine) answer(l *linkState, p *mdns.Packet) {
	family, known := inet.FamilyOf(p.Source.Addr()), l.knownAnswers(p)
	r := &reply{to: p.Source, asked: m.now, due: m.now, truncated: p.Flags.Has(wire.TC)}
	direct := !p.Dest.IsMulticast()
	if direct {
		r.from, r.id = p.Dest, p.ID
	}
	m.continueReplies(l, p, known)
	// Unicast would not reach another subnet (section 11), and on this machine
	// might come back to us (section 15.1).
	reachable := func() bool { return !l.hasAddr(p.Source.Addr()) && l.OnLink(p.Source.Addr()) }
	defence := *r
	delayed := len(p.Questions) > 1 // section 6.3
	for _, q := range distinct(p.Questions) {
		target := r
		if slices.ContainsFunc(p.Authority, func(a wire.Record) bool { return a.Name.Equal(q.Name) }) {
			if m.isHostName(q.Name) && m.isFromHere(l, p) {
				continue // the name is shared with the other responder here
			}
			if m.isProxysProbe(l, p, q.Name) {
				continue
			}
			target = &defence
		} else {
			m.checkHolder(l, q)
		}
		for _, s := range l.matching(q, family) {
			if !known[s] {
				target.add(s, (q.Unicast || direct) && reachable())
				delayed = delayed || !s.unique()
			}
		}
	}
	m.deliver(l, &defence, defenceInterval)
	switch {
	case len(r.sets) == 0:
		return
	case r.truncated:
		r.due = m.after(minTruncatedDelay, maxTruncatedDelay)
	case delayed:
		r.due = m.sharedAnswerTime(l, family)
	}
	if waits := r.truncated || delayed && slices.ContainsFunc(r.sets, r.mayUnicast); waits && len(l.replies) < maxReplies {
		l.replies = append(l.replies, r)
	} else {
		m.deliver(l, r, repeatInterval)
	}
}

// checkHolder starts to find out whether whoever has what q asks for is still there.
func (m *Machine) checkHolder(l *linkState, q wire.Question) {
	m.retry(q.Name)
	for _, t := range addressTypes {
		if c := l.yieldedSet(q.Name, t); c != nil && (q.Type == t || q.Type == wire.TypeANY) {
			c.doubt(m.now)
		}
	}
}

// distinct keeps a packet full of one question from multiplying the work.
func distinct(questions []wire.Question) []wire.Question {
	if len(questions) == 1 {
		return questions
	}
	seen := map[wire.Question]bool{}
	return slices.DeleteFunc(slices.Clone(questions), func(q wire.Question) bool {
		q.Name = q.Name.Fold()
		again := seen[q]
		seen[q] = true
		return again
	})
}

func (r *reply) add(s *set, unicast bool) {
	if r.wantsMulticast == nil {
		r.wantsMulticast = map[*set]bool{}
	}
	multicast, listed := r.wantsMulticast[s]
	r.wantsMulticast[s] = multicast || !unicast
	if !listed {
		r.sets = append(r.sets, s)
	}
}

func (r *reply) mayUnicast(s *set) bool { return !r.wantsMulticast[s] }

// continueReplies applies a querier's further known answers (section 7.2).
func (m *Machine) continueReplies(l *linkState, p *mdns.Packet, known map[*set]bool) {
	for _, r := range l.replies {
		if r.truncated && r.to == p.Source {
			r.sets = slices.DeleteFunc(r.sets, func(s *set) bool { return known[s] })
			if p.Flags.Has(wire.TC) && len(p.Questions) == 0 {
				r.due = m.after(minTruncatedDelay, maxTruncatedDelay)
			}
		}
	}
}

// sendReplies delivers those that are due, and returns when the next one is.
func (m *Machine) sendReplies(l *linkState) (next time.Time) {
	l.replies = slices.DeleteFunc(l.replies, func(r *reply) bool {
		if !m.isDue(r.due) {
			next = clock.Earliest(next, r.due)
			return false
		}
		m.deliver(l, r, repeatInterval)
		return true
	})
	return next
}

// deliver sends by unicast what was asked for that way, and queues the rest. A
// record not multicast for a quarter of its TTL is due for that (section 5.4).
func (m *Machine) deliver(l *linkState, r *reply, interval time.Duration) {
	family := inet.FamilyOf(r.to.Addr())
	canUnicast := !r.due.After(m.now) && l.mayUnicast(m.now)
	var unicast []*set
	for _, s := range r.sets {
		last := s.last[familyIndex(family)]
		if !s.live(family) || last.After(r.asked) {
			continue
		}
		byUnicast, stale := canUnicast && r.mayUnicast(s), m.now.Sub(last) > s.ttl()/4
		// A prober cannot wait, and a direct querier may not be in the group.
		if byUnicast && (!stale || interval == defenceInterval || r.from.IsValid()) {
			unicast = append(unicast, s)
		}
		if !byUnicast || stale {
			l.queue(s, family, r.due, interval)
		}
	}
	before := len(m.out.Packets)
	m.respond(l, inet.Outgoing{Link: l.Index, To: r.to, From: r.from}, r.id, unicast)
	l.unicasts += len(m.out.Packets) - before
}

func (l *linkState) mayUnicast(now time.Time) bool {
	if !now.Before(l.unicastsUntil) {
		l.unicasts, l.unicastsUntil = 0, now.Add(time.Second)
	}
	return l.unicasts < maxUnicasts
}

// answerLegacy replies as a unicast DNS server would (section 6.7).
func (m *Machine) answerLegacy(l *linkState, p *mdns.Packet) {
	if !l.mayUnicast(m.now) {
		return
	}
	family := inet.FamilyOf(p.Source.Addr())
	var r reply
	for _, q := range distinct(p.Questions) {
		m.checkHolder(l, q)
		for _, s := range l.matching(q, family) {
			r.add(s, true)
		}
	}
	// Through a router, a reply could be aimed at anyone by a forged source.
	if len(r.sets) == 0 || !l.OnLink(p.Source.Addr()) {
		return
	}
	var edns *wire.EDNS
	limit := legacySize
	if p.EDNS != nil {
		edns, limit = &wire.EDNS{Size: uint16(l.MessageLimit())}, min(max(int(p.EDNS.Size), legacySize), l.MessageLimit())
	}
	b := wire.NewBuilder(nil, wire.Header{ID: p.ID, Flags: wire.QR | wire.AA | p.Flags&wire.RD}, edns, limit)
	if !b.AddQuestions(p.Questions...) {
		return
	}
	// A conventional client would stumble on NSEC among the answers.
	var answered, denials []*set
	for _, s := range r.sets {
		switch {
		case s.typ() == wire.TypeNSEC:
			denials = append(denials, s)
		case b.Add(wire.Answer, legacyRecords(s)...):
			answered = append(answered, s)
		default:
			b.SetFlags(wire.TC)
		}
	}
	for _, s := range append(denials, l.additional(slices.Concat(answered, denials), family)...) {
		b.Add(wire.Additional, legacyRecords(s)...)
	}
	out := inet.Outgoing{Link: l.Index, To: p.Source}
	if !p.Dest.IsMulticast() {
		out.From = p.Dest
	}
	l.unicasts++
	m.emit(out, b)
}

func legacyRecords(s *set) []wire.Record {
	records := slices.Clone(s.records)
	for i := range records {
		records[i].TTL, records[i].Flush = min(records[i].TTL, legacyTTL), false
	}
	return records
}
