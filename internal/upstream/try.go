package upstream

import (
	"errors"
	"slices"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/transport"
)

const (
	// ednsSize passes any IPv6 path without fragments (DNS Flag Day 2020).
	ednsSize = 1232
	// Queries over TLS are padded to hide the name's length (RFC 7830, and RFC
	// 8467 section 4.1).
	paddingBlock = 128
)

type tryKind uint8

const (
	question tryKind = iota // the fetch's own
	liveness
	canary
)

// try is one query to one server.
type try struct {
	transport.Query
	fetch    *fetch
	server   *server
	question wire.Question
	sent     instant
	signs    uint64 // the server's, when this was sent
	kind     tryKind
	plain    bool // without EDNS
	tcp      bool // over a stream, though the server may take UDP
	open     bool
	// validated has DO and CD for our own sake.
	validated bool
}

func (fe *fetch) newTry(s *server, kind tryKind) *try {
	t := &fe.firstTry
	if t.fetch != nil {
		t = new(try)
	}
	t.fetch, t.server, t.kind, t.question = fe, s, kind, fe.key.question()
	return t
}

// again returns a try like t, not yet sent.
func (t *try) again() *try {
	return &try{
		fetch: t.fetch, server: t.server, question: t.question,
		kind: t.kind, plain: t.plain, tcp: t.tcp,
	}
}

// quiet reports whether the server has given no sign of life since t was sent.
func (t *try) quiet() bool { return t.signs == t.server.signs }

// overTCP reports whether t strays from the server's usual transport, so that
// its fate says nothing of the server's health.
func (t *try) overTCP() bool { return t.tcp && t.server.whole != nil }

func (t *try) isDatagram() bool { return !t.tcp && t.server.whole != nil }

func (t *try) transport() transport.Transport {
	if t.overTCP() {
		return t.server.whole
	}
	return t.server.usual
}

func (t *try) isCarried() bool {
	_, ok := t.transport().Carries(&t.Query)
	return ok
}

// stallsAt says when t's connection is to be replaced. A NAT may have forgotten
// it, or an outage met its SYN, which TCP is slow to get over; and NSD 4.6 stops
// answering on one that it could not write a whole reply to.
func (t *try) stallsAt() instant {
	// Over TLS the name may just be slow, which a probe will have shown. Plain
	// connections are cheap, and many servers answer on one strictly in turn.
	s := t.server
	servedAt, carried := t.transport().Carries(&t.Query)
	if !carried || s.Encrypted() && !t.quiet() {
		return never
	}
	return max(t.sent, servedAt) + max(s.resendAfter(), 3*s.rtt())
}

func (t *try) send(now instant) {
	fe, s := t.fetch, t.server
	f := fe.f
	t.sent, t.signs, t.open = now, s.signs, true
	t.Receiver, t.ID = t, uint16(f.random.Uint64())
	if t.kind == question {
		t.validated = fe.validates()
		fe.exchange(s).noteSent(t, now)
	}
	if t.kind != canary && !t.overTCP() {
		s.noteQuery(now)
	}
	fe.tries = append(fe.tries, t)
	f.openTries++
	s.openTries++
	s.queries++
	f.scratch = t.appendQuery(f.scratch[:0])
	if err := t.transport().Send(&t.Query, f.scratch); err != nil {
		t.fail(err, now)
	}
}

// appendQuery appends the message. It carries nothing of the client's but the
// question, in lower case, and the DO and CD bits.
func (t *try) appendQuery(b []byte) []byte {
	k := &t.fetch.key
	header := wire.Header{ID: t.ID, Flags: wire.RD}
	if k.checkingDisabled || t.validated { // RFC 6840 section 5.9
		header.Flags |= wire.CD
	}
	if k.group.spec.TrustAD {
		header.Flags |= wire.AD // RFC 6840 section 5.7
	}
	var edns *wire.EDNS
	if !t.plain {
		edns = &wire.EDNS{Size: ednsSize, DNSSECOK: k.dnssecOK || t.validated}
	}
	query := wire.NewBuilder(b, header, edns, wire.MaxMessage)
	query.AddQuestions(t.question)
	if t.server.Encrypted() {
		return query.FinishPadded(paddingBlock)
	}
	return query.Finish()
}

func (t *try) close() {
	if !t.open {
		return
	}
	t.open = false
	fe := t.fetch
	at := slices.Index(fe.tries, t)
	fe.tries = slices.Delete(fe.tries, at, at+1)
	fe.f.openTries--
	t.server.openTries--
	t.transport().Release(&t.Query)
}

// abandon closes a try that got no reply.
func (t *try) abandon() {
	t.server.timeouts++
	t.close()
}

// fail closes a try that the network has refused. The caller advances the fetch.
func (t *try) fail(err error, now instant) {
	t.close()
	fe, s := t.fetch, t.server
	text := wire.Printable(err.Error())
	var why *lastResort
	_, local := errors.AsType[transport.LocalError](err)
	_, ofQuery := errors.AsType[transport.QueryError](err)
	switch {
	case ofQuery:
		why = t.onQueryError(text, now)
	case local:
		fe.f.drops.Overload++
		why = &lastResort{Answer: failure(wire.ErrorOther, "cannot ask upstream: "+text)}
	case t.overTCP():
		s.errors++
		why = &lastResort{Answer: failure(wire.ErrorNetwork, "TCP to "+s.String()+": "+text)}
	default:
		s.errors++
		s.demote(dead, text, now)
		s.problem = text
	}
	if t.kind != question {
		return
	}
	x := fe.exchange(s)
	x.final = true
	switch {
	case fe.lastTry(s) == nil && t.overTCP() && !x.sentPlain && !fe.wantsSignatures():
		// Without EDNS a reply is often shorter, or is sent whole regardless.
		fe.noteLastResort(why)
		t.tcp = false
		t.recheck(ednsTruncated, now)
	case fe.lastTry(s) == nil:
		fe.giveUpOn(s, why)
	case t.overTCP():
		// What is still out over UDP has one more round trip.
		fe.noteLastResort(why)
		x.abandonAt = now + s.overdueAfter()
	}
}

// OnError implements transport.Receiver.
func (t *try) OnError(err error, now instant) {
	t.fetch.guarded(func() {
		t.fail(err, now)
		t.fetch.advance(now)
	})
}

// OnMessage implements transport.Receiver.
func (t *try) OnMessage(msg []byte, now instant) {
	t.fetch.guarded(func() {
		if t.receive(msg, now) {
			t.fetch.advance(now)
		}
	})
}
