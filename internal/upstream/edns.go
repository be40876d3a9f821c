package upstream

import (
	"time"

	"dotlocal/internal/dns/wire"
)

// libc sends no EDNS by default, and some routers and portals mishandle it: they
// drop the query or a large reply, fail, deny a name that exists, or garble the
// reply. So whatever goes wrong with EDNS is asked again without.
const (
	// plainFor is how long a server that mishandles EDNS is spared it. RFC 6891
	// section 6.2.2 allows "a brief time".
	plainFor = 10 * time.Minute
	// brieflyPlainFor follows one lapse, which may be loss. It spares the rest of
	// a search list the same wait.
	brieflyPlainFor = 10 * time.Second
	// proofFor is how long good behaviour vouches for a server's denials. A
	// portal can take the place of a sound resolver at any moment.
	proofFor = time.Minute
	// slowLink is the round trip from which asking twice costs too much, so
	// that the first query is plain.
	slowLink = 250 * time.Millisecond
	// maxRechecks is how many questions in a row are asked twice. After that the
	// first query is plain, until a name exists.
	maxRechecks = 4
)

// ednsSupport is what a server has shown of its EDNS.
type ednsSupport struct {
	// understood is set once a reply had an OPT record.
	understood  bool
	sparedUntil instant
	// answeredAt is when a query with EDNS last got records.
	answeredAt instant
	// confirmedAt is when a plain query last bore out a denial, by its kind.
	confirmedAt [2]instant
	rechecks    int
	// lapses counts the questions in a row that only a plain query got answered.
	lapses int
}

func denialKind(rcode wire.Rcode) int {
	if rcode == wire.NXDomain {
		return 1
	}
	return 0
}

// prefersPlain reports whether a question is first put to s without EDNS.
func (s *server) prefersPlain(now instant) bool {
	e := &s.edns
	// Over TLS nothing is in between, and the padding needs EDNS.
	return now < e.sparedUntil ||
		!s.Encrypted() && (s.smoothRTT > slowLink || e.rechecks >= maxRechecks || s.health != up && !e.understood)
}

// doubts reports whether m, which came for a query with EDNS and has no records
// of the type, might be different for a plain query.
func (s *server) doubts(m *wire.Message, hadRecords bool, now instant) bool {
	if m.EDNS.ExtendedError() != nil || hasType(m.Authority, wire.TypeRRSIG) {
		return false // only a server that knows EDNS sends these
	}
	if !answersQuestion(m) {
		return !s.Encrypted() || refusesEDNS(m)
	}
	e := &s.edns
	proven := now < min(e.answeredAt, e.confirmedAt[denialKind(m.Rcode)])+proofFor
	// Forged denials have no SOA, as a rule.
	return !s.Encrypted() && (!proven || hadRecords || m.EDNS == nil || !hasType(m.Authority, wire.TypeSOA))
}

// refusesEDNS follows RFC 6891 section 7, and allows for servers that echo the
// OPT record which they did not understand.
func refusesEDNS(m *wire.Message) bool {
	return m.Rcode == wire.FormErr || m.Rcode == wire.BadVers || m.Rcode == wire.NotImp && m.EDNS == nil
}

// ednsResult is what came of a fetch's query with EDNS.
type ednsResult uint8

const (
	ednsNotSent ednsResult = iota
	ednsUnanswered
	ednsTruncated
	ednsFailed // which may have been chance
	ednsDenied
	ednsBroken // refused or garbled
)

// learn notes a reply that answers or denies, and what had come of EDNS before.
func (e *ednsSupport) learn(t *try, o *outcome, before *exchange, now instant) {
	if !o.denial {
		e.rechecks = 0
	}
	if !t.plain {
		e.lapses = 0
		if !o.denial {
			e.answeredAt = now
		}
		return
	}
	switch before.edns {
	case ednsDenied:
		if before.confirms(o) {
			e.confirmedAt[denialKind(o.answer.Rcode)] = now
		} else {
			e.spare(now)
		}
	case ednsBroken:
		e.spare(now)
	case ednsTruncated:
		if !t.tcp {
			e.spare(now)
		}
	case ednsUnanswered, ednsFailed:
		e.lapses++
		e.sparedUntil = max(e.sparedUntil, now+brieflyPlainFor)
		if e.lapses > 1 || e.answeredAt == 0 || t.overTCP() {
			e.spare(now)
		}
	}
}

func (e *ednsSupport) spare(now instant) { *e = ednsSupport{sparedUntil: now + plainFor} }
