package upstream

import (
	"encoding/binary"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// outcome is a reply that answers the question, with records or with a denial.
type outcome struct {
	answer lookup.Answer
	server *server
	// message is the reply as it came, if it may be cached for ttl seconds. No
	// record is passed on with more than maxTTL.
	message     []byte
	ttl, maxTTL uint32
	denial      bool
	// provisional marks the answer of a stand-in.
	provisional bool
	// missedRounds counts the attempts that libc would have made before it read
	// a reply so late.
	missedRounds int
	// repeated marks a reply that took a repeat, which libc would not have sent yet.
	repeated bool
	// verdict is nil unless the group validates.
	verdict *verdict
}

func (o *outcome) limitTTL(limit uint32) {
	o.ttl, o.maxTTL = min(o.ttl, limit), limit
	for _, section := range [...][]wire.Record{o.answer.Answers, o.answer.Authority, o.answer.Additional} {
		capTTLs(section, limit)
	}
}

// missedFor is the time that those attempts would have given the other servers.
func (o *outcome) missedFor() time.Duration {
	g := o.server.group
	return time.Duration(o.missedRounds) * g.timing.round(g.front)
}

// receive takes a message and reports whether it was a reply to t. Anything
// else is counted and changes nothing, so that a forger gains nothing by noise.
func (t *try) receive(msg []byte, now instant) bool {
	fe, s := t.fetch, t.server
	drops := &fe.f.drops
	h, err := wire.ParseHeader(msg)
	switch {
	case err != nil:
		drops.Malformed++
		return false
	case h.ID != t.ID:
		drops.WrongID++
		return false
	}
	m, damage := wire.ParseReply(msg)
	if !t.matches(&m, msg) {
		drops.WrongQuestion++
		return false
	}
	// glibc looks at neither QR nor the opcode. Without records it may be our
	// own query, reflected.
	if !h.Flags.Has(wire.QR) || h.Opcode != wire.OpcodeQuery {
		if !t.plain || len(m.Answers)+len(m.Authority) == 0 && m.Rcode == wire.NoError && !h.Flags.Has(wire.RA) {
			drops.Malformed++
			return false
		}
	}
	s.replies++
	s.measure(now - t.sent)
	s.heard(now)
	s.edns.understood = s.edns.understood || m.EDNS != nil
	if damage != wire.Intact {
		drops.Malformed++
	}
	if t.kind == question {
		t.onReply(&m, damage, msg, now)
	} else {
		s.looped = s.looped && t.kind != canary
		t.close()
	}
	return true
}

// matches reports whether m repeats the question (RFC 5452 section 9.1). Servers
// that cannot or will not read a query reply with a bare header; that is taken
// only as a failure.
func (t *try) matches(m *wire.Message, msg []byte) bool {
	switch count := binary.BigEndian.Uint16(msg[4:]); {
	case count == 0:
		return m.Rcode != wire.NoError && m.Rcode != wire.NXDomain
	case count != 1 || len(m.Questions) != 1:
		return false
	}
	q := m.Questions[0]
	return q.Type == t.question.Type && q.Class == t.question.Class && q.Name.Equal(t.question.Name)
}

// onReply acts on a reply to the fetch's own question.
func (t *try) onReply(m *wire.Message, damage wire.Damage, msg []byte, now instant) {
	fe, s := t.fetch, t.server
	if fe.key.qtype == wire.TypeAAAA {
		s.ipv6Support = supported
	}
	empty := lacksRecords(m, fe.key.qtype)
	switch {
	case m.Flags.Has(wire.TC) && t.isDatagram() && (m.Rcode == wire.NoError || m.Rcode == wire.NXDomain):
		t.onTruncated(m, now)
	case damage == wire.AnswersCut && t.isDatagram():
		t.onCut(m, now) // it stays open, for a sound reply may follow
	case damage != wire.Intact && !t.plain:
		t.close()
		fe.noteLastResort(t.salvage(m))
		t.recheck(ednsBroken, now)
	case damage == wire.AnswersCut:
		fe.giveUpOn(s, t.salvage(m))
	case !answersQuestion(m) && fe.exchange(s).failedPlain:
		t.onDeclined(m)
	case !t.plain && empty && t.doubts(m, now):
		t.onDoubted(m, msg, now)
	case !answersQuestion(m):
		t.onDeclined(m)
	default:
		t.conclude(t.outcome(m, msg, now), now)
	}
}

// doubts reports whether a reply without records is worth a plain query. One
// that is to be validated would then lack its signatures.
func (t *try) doubts(m *wire.Message, now instant) bool {
	if t.validated || t.fetch.key.purpose == evidence {
		return refusesEDNS(m)
	}
	return t.server.doubts(m, t.fetch.hadRecords(), now)
}

// hadRecords reports whether the cache holds records that a denial would end.
func (fe *fetch) hadRecords() bool { return fe.f.cache.holdsRecords(&fe.key) }

func (t *try) onTruncated(m *wire.Message, now instant) {
	t.close()
	fe := t.fetch
	if fe.settled {
		return
	}
	x := fe.exchange(t.server)
	if !t.plain {
		x.edns = ednsTruncated
	}
	if fe.partial == nil || len(m.Answers) > len(fe.partial.Answers) {
		a, _, _ := digest(m, &fe.key, t.server)
		a.Truncated, a.Authentic = true, false
		if fe.validates() {
			a.Rcode, a.Answers, a.Authority, a.Additional = wire.NoError, nil, nil, nil
		}
		fe.partial = &a
	}
	if !x.truncated {
		x.giveUpAt, fe.patientUntil = now+streamPatience, now+streamPatience
	}
	if x.truncated && fe.lastTry(t.server) == nil {
		fe.giveUpOn(t.server, nil) // TCP has failed already
		return
	}
	t.fetchWhole(now)
}

// onCut deals with a datagram that ends among its answers, though it has no TC.
func (t *try) onCut(m *wire.Message, now instant) {
	fe, s := t.fetch, t.server
	x := fe.exchange(s)
	switch {
	case fe.settled || x.abandonAt != 0:
	case t.plain:
		// libc would not wait for TCP here, so a server without it must cost little.
		fe.noteLastResort(t.salvage(m))
		x.abandonAt = now + 2*s.overdueAfter() + shortLead
		t.fetchWhole(now)
	default:
		t.recheck(ednsBroken, now)
	}
}

// salvage returns the records of a damaged reply, as musl would take them.
func (t *try) salvage(m *wire.Message) *lastResort {
	if a, _, denial := digest(m, &t.fetch.key, t.server); !denial {
		capTTLs(a.Answers, 0)
		return &lastResort{Answer: a}
	}
	return &lastResort{failure(wire.ErrorInvalidData, "malformed reply from "+t.server.String()), true}
}

// onDoubted asks again without EDNS.
func (t *try) onDoubted(m *wire.Message, msg []byte, now instant) {
	t.close()
	fe := t.fetch
	x := fe.exchange(t.server)
	switch {
	case refusesEDNS(m):
		t.recheck(ednsBroken, now)
	case answersQuestion(m):
		x.doubted = t.outcome(m, msg, now)
		// If the plain query is never answered, this is better than a failure.
		fe.noteLastResort(&lastResort{Answer: x.doubted.answer})
		t.recheck(ednsDenied, now)
	default:
		x.failures++
		t.recheck(ednsFailed, now)
	}
}

// onDeclined passes the question on.
func (t *try) onDeclined(m *wire.Message) {
	fe, s := t.fetch, t.server
	x := fe.exchange(s)
	x.failures++
	x.failedPlain = x.failedPlain || t.plain
	x.refused = m.Rcode != wire.ServFail
	why := &lastResort{declination(m, s), true}
	if isLame(m) {
		why.Answer, _, _ = digest(m, &fe.key, s) // to musl it is a denial
		why.lasting = false
	}
	fe.giveUpOn(s, why)
	if isVerdict(why.Error) && !fe.settled {
		x.final = true
		fe.f.cache.remove(&fe.key) // a stale answer may not overrule it
	}
}

// outranked reports whether a server preferred to s may still answer.
func (fe *fetch) outranked(s *server) bool {
	return slices.ContainsFunc(fe.servers(), func(o *server) bool {
		return o.rank < s.rank && o.health != dead && fe.exchange(o).pending()
	})
}

func (t *try) outcome(m *wire.Message, msg []byte, now instant) *outcome {
	fe, s := t.fetch, t.server
	o := &outcome{server: s, maxTTL: maxTTL}
	o.answer, o.ttl, o.denial = digest(m, &fe.key, s)
	if o.ttl > 0 {
		o.message = slices.Clone(msg)
	}
	x := fe.exchange(s)
	o.repeated = x.resends > 0 && t.sent > x.askedAt && t.isDatagram()
	if late := now - t.sent - s.window; late > 0 && t.isDatagram() {
		o.missedRounds = 1 + int(late/s.group.timing.round(s.group.front))
	}
	return o
}

// conclude takes a server's last word.
func (t *try) conclude(o *outcome, now instant) {
	fe, s := t.fetch, t.server
	x := fe.exchange(s)
	s.edns.learn(t, o, x, now)
	s.answered = t.question
	if x.confirms(o) {
		o = x.doubted // it may have signatures
	}
	switch fe.key.purpose {
	case forwarded:
		fe.take(o, now)
	case validated:
		t.validate(o, now)
	case evidence:
		fe.takeEvidence(o, now)
	}
}

// take makes o its server's answer.
func (fe *fetch) take(o *outcome, now instant) {
	fe.exchange(o.server).outcome = o
	fe.giveUpOn(o.server, nil)
	if fe.settled && fe.improves(o) {
		fe.accept(o, now)
	}
}

// improves reports whether a late outcome should take the place, in the cache, of
// a failure or of a stand-in's answer.
func (fe *fetch) improves(o *outcome) bool {
	if fe.accepted == nil {
		return !o.denial || !fe.outranked(o.server)
	}
	return o.server.rank < fe.accepted.rank && !fe.key.group.spec.Rotate
}

// isLame reports whether m is the empty reply on which glibc asks the next server.
func isLame(m *wire.Message) bool {
	return m.Rcode == wire.NoError && len(m.Answers) == 0 && m.Flags&(wire.AA|wire.RA) == 0 && len(m.Additional) == 0 && !isReferral(m)
}

func isReferral(m *wire.Message) bool {
	return len(m.Answers) == 0 && m.Flags&(wire.AA|wire.RA) == 0 &&
		hasType(m.Authority, wire.TypeNS) && !hasType(m.Authority, wire.TypeSOA)
}

// answersQuestion tells records and denials from failures, and from the referral
// of a server that does not recurse.
func answersQuestion(m *wire.Message) bool {
	if m.Rcode != wire.NoError {
		return m.Rcode == wire.NXDomain
	}
	return !isReferral(m) && !isLame(m)
}

// declination is what to tell a client of a reply that does not answer.
func declination(m *wire.Message, s *server) lookup.Answer {
	a := lookup.Answer{Rcode: wire.ServFail, Error: upstreamError(m), Source: lookup.FromUpstream, Server: s.address()}
	const yxDomain = 6 // a DNAME made the name too long (RFC 6672 section 2.2)
	if m.Rcode == wire.Refused || m.Rcode == wire.NotImp || m.Rcode == yxDomain {
		a.Rcode = m.Rcode
	}
	if a.Error == nil {
		what := m.Rcode.String()
		if m.Rcode == wire.NoError {
			what = "with a referral: it does not recurse"
		}
		a.Error = &wire.ExtendedError{Code: wire.ErrorOther, Text: s.String() + " answered " + what}
	}
	return a
}

// isVerdict reports whether a server failed on purpose: for DNSSEC, or because
// it filters the name (RFC 8914 section 4).
func isVerdict(e *wire.ExtendedError) bool {
	const blocked, filtered = 15, 17
	return e != nil && (wire.ErrorBogus <= e.Code && e.Code <= wire.ErrorNSECMissing || blocked <= e.Code && e.Code <= filtered)
}
