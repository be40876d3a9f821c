package querier

import (
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// A record goes when this many queries for it have had no answer for
	// doubtPeriod (RFC 6762 section 10.5).
	unansweredLimit = 2
	doubtPeriod     = 10 * time.Second
	// observeGap keeps copies of one query from counting as two.
	observeGap = 900 * time.Millisecond
)

// observe draws what can be drawn from another host's query. Its records are
// never cached (RFC 6762 section 7.1).
func (q *Querier) observe(l *linkState, p *mdns.Packet) {
	// Other queries are answered by unicast, or have known answers still to come.
	if p.Source.Port() != mdns.Port || !p.Dest.IsMulticast() || p.Flags.Has(wire.TC) {
		return
	}
	family := inet.FamilyOf(p.Source.Addr())
	for _, question := range p.Questions {
		if question.Unicast || question.Class != wire.ClassIN {
			continue
		}
		name := question.Name.Fold()
		a, s := l.activeQuestion(name, question.Type), l.nodes[name].set(question.Type)
		counts := s != nil && q.now.sub(s.observed[family>>1]) >= observeGap
		duplicate := a != nil && a.imminent(q.now) && a.heardFor(question.Type)&family == 0
		if !counts && !duplicate {
			continue
		}
		theirs, sameAsOurs := q.theirKnownAnswers(p, question, l.nodes[name])
		if duplicate && sameAsOurs && (a.listings == 0 || allKnownOver(theirs, family, q.now)) {
			a.hear(question.Type, family) // section 7.3
		}
		if counts {
			q.expectAnswers(s, family, theirs)
		}
	}
}

// theirKnownAnswers finds the query's known answers in the cache, and reports
// whether this querier would have listed all of them too.
func (q *Querier) theirKnownAnswers(p *mdns.Packet, question wire.Question, n *node) (theirs map[*entry]bool, sameAsOurs bool) {
	theirs, sameAsOurs = map[*entry]bool{}, true
	for _, r := range p.Answers {
		if r.Name.Equal(question.Name) && (r.Type == question.Type || question.Type == wire.TypeANY) {
			e := n.set(r.Type).find(r)
			theirs[e] = true
			sameAsOurs = sameAsOurs && e != nil && e.isKnownAnswer(q.now)
		}
	}
	return theirs, sameAsOurs
}

func allKnownOver(entries map[*entry]bool, family inet.Families, now instant) bool {
	for e := range entries {
		if e.knownOver(now)&family == 0 {
			return false
		}
	}
	return true
}

// expectAnswers counts a query against the records that it should bring forth.
func (q *Querier) expectAnswers(s *rrset, family inet.Families, known map[*entry]bool) {
	s.observed[family>>1] = q.now
	for _, e := range s.entries {
		// Its owner may not hear the other family, and may not repeat a record
		// within a second (section 6).
		if known[e] || e.doubted || e.family != family || q.now.sub(e.received) < time.Second {
			continue
		}
		e.unanswered++
		if e.unanswered >= unansweredLimit {
			q.doubt(e, doubtPeriod)
		}
	}
}
