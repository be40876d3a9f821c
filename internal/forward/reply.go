package forward

import (
	"slices"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
)

// outcome is a reply that answers the question, with records or with a denial.
type outcome struct {
	answer lookup.Answer
	server *server
	// message is the reply as it came, if it may be cached for ttl seconds.
	message []byte
	ttl     uint32
	// provisional marks the answer of a stand-in, which a server that is
	// preferred might contradict.
	provisional bool
}

// receive takes a message and reports whether it was the reply to t. Anything
// else is counted and changes nothing, so that a forger gains nothing by noise.
func (t *try) receive(msg []byte, now instant) bool {
	fl, s := t.flight, t.server
	drops := &fl.f.drops
	h, err := wire.ParseHeader(msg)
	switch {
	case err != nil || !h.Flags.Has(wire.QR) || h.Opcode != wire.OpcodeQuery:
		drops.Malformed++
		return false
	case h.ID != t.id:
		drops.WrongID++
		return false
	}
	m, err := wire.Parse(msg)
	if !t.matches(&m, msg) {
		drops.WrongQuestion++
		return false
	}
	s.replies++
	s.measure(now - t.sent)
	s.heard()
	s.knowsEDNS = s.knowsEDNS || m.EDNS != nil

	truncated := h.Flags.Has(wire.TC)
	switch {
	case t.kind != question:
		s.looped = s.looped && t.kind != canary
		t.close()
	case fl.settled && (truncated || err != nil):
		t.close()
	case t.stream == nil && truncated:
		t.close()
		t.retryOverTCP(now)
	case t.stream == nil && err != nil:
		// Perhaps it was cut short on the way. A sound one may still follow.
		drops.Malformed++
		t.retryOverTCP(now)
	case truncated || err != nil:
		drops.Malformed++
		fl.giveUpOn(s, new(failure(wire.ErrorInvalidData, "malformed reply from "+s.String())))
	case !t.plain && refusesEDNS(&m):
		t.close()
		retry := t.again()
		retry.plain = true
		retry.send(now)
	default:
		t.close()
		t.conclude(&m, msg, now)
	}
	return true
}

// matches reports whether m repeats the question (RFC 5452 section 9.1). Servers
// that cannot or will not read a query reply with a bare header; that is taken
// only as a refusal, which is never cached.
func (t *try) matches(m *wire.Message, msg []byte) bool {
	switch count := be.Uint16(msg[4:]); {
	case count == 0:
		return m.Rcode == wire.FormErr || m.Rcode == wire.NotImp || m.Rcode == wire.Refused
	case count != 1 || len(m.Questions) != 1:
		return false
	}
	q := m.Questions[0]
	return q.Type == t.question.Type && q.Class == t.question.Class && q.Name.Equal(t.question.Name)
}

func (t *try) retryOverTCP(now instant) {
	started := slices.ContainsFunc(t.flight.tries, func(o *try) bool { return o.server == t.server && o.tcp })
	if !started && !t.flight.done.has(t.server) {
		retry := t.again()
		retry.tcp = true
		retry.send(now)
	}
}

// refusesEDNS follows RFC 6891 section 7, and allows for servers that echo the
// OPT record which they did not understand.
func refusesEDNS(m *wire.Message) bool {
	return m.Rcode == wire.FormErr || m.Rcode == wire.BadVers || m.Rcode == wire.NotImp && m.EDNS == nil
}

// conclude acts on a server's last word.
func (t *try) conclude(m *wire.Message, msg []byte, now instant) {
	fl, s := t.flight, t.server
	if !answersQuestion(m) {
		fl.declined.add(s)
		a := declination(m, s)
		if fl.giveUpOn(s, &a); isVerdict(a.Error) {
			// Neither another server nor a stale answer may overrule it.
			fl.f.cache.remove(&fl.key)
			fl.settle(&a)
		}
		return
	}
	if t.plain && now >= s.plainUntil {
		s.plainUntil = now + plainFor
	}
	preferred := serverSet(1)<<s.rank - 1
	o := outcome{server: s, provisional: preferred&^fl.declined != 0}
	var denial bool
	o.answer, o.ttl, denial = digest(m, &fl.key, s, o.provisional)
	if o.provisional && fl.passedOver(s) {
		o.ttl = 0
	}
	if o.ttl > 0 {
		o.message = slices.Clone(msg)
	}
	fl.giveUpOn(s, nil)
	switch {
	case fl.settled && o.provisional: // a late reply to a probe, and no better
	case denial && now < fl.holdUntil(s):
		fl.held = new(o)
	default:
		fl.accept(&o, now)
	}
}

// passedOver reports whether a server preferred to s has come back since this
// flight went past it.
func (fl *flight) passedOver(s *server) bool {
	return slices.ContainsFunc(s.group.servers[:s.rank], func(o *server) bool { return o.health == up && !fl.asked.has(o) })
}

func (fl *flight) accept(o *outcome, now instant) {
	if g := fl.key.group; !g.retired {
		g.provisional = g.provisional || o.provisional
		fl.f.cache.put(&fl.key, o, now)
	}
	fl.settle(&o.answer)
}

// answersQuestion tells records and denials from failures, and from the referral
// of a server that does not recurse.
func answersQuestion(m *wire.Message) bool {
	if m.Rcode != wire.NoError {
		return m.Rcode == wire.NXDomain
	}
	referral := len(m.Answers) == 0 && m.Flags&(wire.AA|wire.RA) == 0 &&
		hasType(m.Authority, wire.TypeNS) && !hasType(m.Authority, wire.TypeSOA)
	return !referral
}

// declination is what to tell a client of a reply that does not answer.
func declination(m *wire.Message, s *server) lookup.Answer {
	a := lookup.Answer{Rcode: wire.ServFail, Error: upstreamError(m), Source: lookup.FromUpstream, Server: s.Addr}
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
	const bogus, nsecMissing, blocked, filtered = 6, 12, 15, 17
	return bogus <= e.Code && e.Code <= nsecMissing || blocked <= e.Code && e.Code <= filtered
}
