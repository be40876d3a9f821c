package responder

import (
	"cmp"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// The least time between multicasts of a record, and the same in defence of
	// a name (RFC 6762 section 6).
	repeatInterval, defenceInterval = time.Second, 250 * time.Millisecond
	// largestMessage leaves room for the IPv6 and UDP headers (section 17).
	largestMessage = mdns.MaxPacket - 40 - 8
)

// groupQueue is what waits for a link's multicast group in one family. The two are timed apart,
// since a querier may hear only one.
type groupQueue struct {
	queued []*set
	// batch is when the delayed answers go, together (section 6.4).
	batch    time.Time
	goodbyes []wire.Record
}

func familyIndex(family inet.Families) int { return int(family >> 1) }

// queue multicasts s at a time, or as soon after it as interval allows.
func (l *linkState) queue(s *set, family inet.Families, at time.Time, interval time.Duration) {
	i := familyIndex(family)
	if s.due[i].IsZero() {
		l.queues[i].queued = append(l.queues[i].queued, s)
	}
	s.due[i] = clock.Earliest(s.due[i], clock.Latest(at, s.last[i].Add(interval)))
}

// sharedAnswerTime joins the answers that are waiting, unless they go too soon.
func (m *Machine) sharedAnswerTime(l *linkState, family inet.Families) time.Time {
	c := &l.queues[familyIndex(family)]
	if c.batch.Before(m.now.Add(minSharedDelay)) {
		c.batch = m.after(minSharedDelay, maxSharedDelay)
	}
	return c.batch
}

// sendMulticast sends the sets that are due, and returns when the next one is.
func (m *Machine) sendMulticast(l *linkState, family inet.Families) (next time.Time) {
	i := familyIndex(family)
	var ready []*set
	l.queues[i].queued = slices.DeleteFunc(l.queues[i].queued, func(s *set) bool {
		if s.due[i].After(m.now) {
			next = clock.Earliest(next, s.due[i])
			return false
		}
		if !s.due[i].IsZero() && s.live(family) {
			ready = append(ready, s)
		}
		s.due[i] = time.Time{}
		return true
	})
	m.respond(l, inet.Outgoing{Link: l.Index, To: mdns.Group(family)}, 0, ready)
	return next
}

// respond sends sets as answers, in as many packets as they take, and fills each
// packet with what goes with its answers.
func (m *Machine) respond(l *linkState, out inet.Outgoing, id uint16, answers []*set) {
	family, multicast := inet.FamilyOf(out.To.Addr()), out.To.Addr().IsMulticast()
	i, header := familyIndex(family), wire.Header{ID: id, Flags: wire.QR | wire.AA}
	answers = l.completed(answers, family)
	if multicast {
		for _, s := range answers {
			s.last[i], s.due[i] = m.now, time.Time{}
		}
	}
	for len(answers) > 0 {
		b, count := wire.NewMulticastBuilder(header, l.MessageLimit()), 0
		for count < len(answers) && b.Add(wire.Answer, answers[count].records...) {
			answers[count].sent |= family
			count++
		}
		if count == 0 {
			m.sendRecords(l, out, header, answers[0].records)
			answers[0].sent |= family
			answers = answers[1:]
			continue
		}
		for _, s := range l.additional(answers[:count], family) {
			if multicast && m.now.Sub(s.last[i]) < repeatInterval || !b.Add(wire.Additional, s.records...) {
				continue
			}
			s.sent |= family
			if multicast {
				s.last[i], s.due[i] = m.now, time.Time{}
			}
		}
		m.emit(out, b)
		answers = answers[count:]
	}
}

// completed adds to each unique record the others of its name and type, which it
// would flush from caches if it went alone (section 10.2).
func (l *linkState) completed(answers []*set, family inet.Families) []*set {
	var all []*set
	done := map[setKey]bool{}
	for _, s := range answers {
		if key := keyOf(s.records[0], true); !s.unique() {
			all = append(all, s)
		} else if !done[key] {
			done[key] = true
			all = append(all, l.liveSets(s.name(), s.typ(), family)...)
		}
	}
	return all
}

// sendRecords sends answers in a burst. One that needs fragments goes alone
// (section 17).
func (m *Machine) sendRecords(l *linkState, out inet.Outgoing, header wire.Header, records []wire.Record) {
	for len(records) > 0 {
		b := wire.NewMulticastBuilder(header, l.MessageLimit())
		for len(records) > 0 && b.Add(wire.Answer, records[0]) {
			records = records[1:]
		}
		if b.Empty() {
			b = wire.NewMulticastBuilder(header, largestMessage)
			b.Add(wire.Answer, records[0])
			records = records[1:]
		}
		m.emit(out, b)
	}
}

// additional returns what a client will want next: for a PTR the SRV and TXT, for
// an SRV or a CNAME the addresses (RFC 6763 section 12), and for an address the other
// family, or word that there is none (RFC 6762 section 6.2).
func (l *linkState) additional(answers []*set, family inet.Families) []*set {
	all := slices.Clone(answers)
	add := func(name wire.Name, types ...wire.Type) {
		for _, t := range types {
			sets := l.liveSets(name, t, family)
			if sets == nil && t.IsAddress() {
				sets = l.denial(name, family)
			}
			for _, s := range sets {
				if !slices.Contains(all, s) {
					all = append(all, s)
				}
			}
		}
	}
	for i := 0; i < len(all); i++ { //nolint:intrange // the list grows on the way
		switch target, _ := all[i].records[0].Target(); all[i].typ() {
		case wire.TypePTR:
			add(target, wire.TypeSRV, wire.TypeTXT)
		case wire.TypeSRV, wire.TypeCNAME:
			add(target, wire.TypeA, wire.TypeAAAA)
		case wire.TypeA, wire.TypeAAAA:
			add(all[i].name(), wire.TypeA, wire.TypeAAAA)
		}
	}
	return all[len(answers):]
}

// sayGoodbye takes back, no later than due, those of the sets that caches may hold
// (section 10.1).
func (l *linkState) sayGoodbye(sets []*set, due time.Time) {
	for _, s := range sets {
		for _, family := range (s.sent & l.Families).Each() {
			q := &l.queues[familyIndex(family)]
			q.goodbyes = append(q.goodbyes, s.records...)
		}
		s.sent = 0
	}
	if len(l.queues[0].goodbyes)+len(l.queues[1].goodbyes) > 0 {
		l.goodbyeTime = clock.Earliest(l.goodbyeTime, due)
	}
}

// sendGoodbyes sends them if they are due, and else returns when they are.
func (m *Machine) sendGoodbyes(l *linkState) (next time.Time) {
	if !m.isDue(l.goodbyeTime) {
		return l.goodbyeTime
	}
	for _, family := range l.Families.Each() {
		var records []wire.Record
		for _, r := range l.queues[familyIndex(family)].goodbyes {
			if s := l.find(r); s.live(family) {
				s.sent |= family // it has come back meanwhile
				continue
			}
			r.TTL, r.Flush = 0, false
			records = append(records, r)
		}
		slices.SortFunc(records, func(a, b wire.Record) int {
			return cmp.Or(cmp.Compare(a.Name.Wire(), b.Name.Wire()), compareRecords(a, b))
		})
		m.sendRecords(l, inet.Outgoing{Link: l.Index, To: mdns.Group(family)}, wire.Header{Flags: wire.QR | wire.AA}, slices.Compact(records))
	}
	l.queues[0].goodbyes, l.queues[1].goodbyes, l.goodbyeTime = nil, nil, time.Time{}
	return time.Time{}
}

func (m *Machine) emit(out inet.Outgoing, b *wire.Builder) {
	if len(m.handovers) > 0 && out.To.Addr().IsMulticast() {
		m.addOwner(out.Link, b)
	}
	out.Data = b.Finish()
	if out.To.Addr().IsMulticast() {
		m.echoes.add(m.now, out.Data)
	}
	m.out.Packets = append(m.out.Packets, out)
}
