package upstream

import (
	"encoding/binary"
	"errors"
	"slices"

	"dotlocal/internal/dns/wire"
)

var be = binary.BigEndian

const (
	// ednsSize passes any IPv6 path without fragments (DNS Flag Day 2020).
	ednsSize = 1232
	// Queries over TLS are padded to hide the name's length (RFC 7830, and RFC
	// 8467 section 4.1).
	optionPadding = 12
	paddingBlock  = 128
)

type tryKind uint8

const (
	question tryKind = iota // the flight's own
	liveness
	canary
)

// try is one query to one server.
type try struct {
	flight   *flight
	server   *server
	question wire.Question
	sent     instant
	signs    uint64 // the server's, when this was sent
	id       uint16
	kind     tryKind
	plain    bool // without EDNS
	tcp      bool // over a stream, whether the server needs one or not
	// forgiven marks the repeat of a try whose connection served nothing.
	forgiven bool
	open     bool

	// At most one of these carries it.
	socket *socket
	stream *stream
}

func (fl *flight) newTry(s *server, kind tryKind) *try {
	t := &fl.firstTry
	if t.flight != nil {
		t = new(try)
	}
	t.flight, t.server, t.kind, t.question = fl, s, kind, fl.key.question()
	return t
}

// again returns a try like t, not yet sent.
func (t *try) again() *try {
	return &try{
		flight: t.flight, server: t.server, question: t.question,
		kind: t.kind, plain: t.plain, tcp: t.tcp,
	}
}

// quiet reports whether the server has given no sign of life since t was sent.
func (t *try) quiet() bool { return t.signs == t.server.signs }

// overTCP reports whether t strays from the server's usual transport, so that
// its fate says nothing of the server's health.
func (t *try) overTCP() bool { return t.tcp && !t.server.streamOnly() }

func (t *try) send(now instant) {
	fl, s := t.flight, t.server
	f := fl.f
	t.sent, t.signs, t.open = now, s.signs, true
	t.id = uint16(f.random.Uint64())
	if t.kind == question {
		fl.exchange(s).noteSent(t, now)
	}
	if t.kind != canary && !t.overTCP() {
		s.noteQuery(now)
	}
	fl.tries = append(fl.tries, t)
	f.openTries++
	s.openTries++
	s.queries++
	var err error
	if s.streamOnly() || t.tcp {
		err = s.connection().send(t)
	} else {
		f.scratch = t.appendQuery(f.scratch[:0])
		err = f.udp.send(t, f.scratch)
	}
	if err != nil {
		t.fail(err, now)
	}
}

// appendQuery appends the message. It carries nothing of the client's but the
// question, in lower case, and the DO and CD bits.
func (t *try) appendQuery(b []byte) []byte {
	start, k := len(b), &t.flight.key
	flags := wire.RD
	if k.checkingDisabled {
		flags |= wire.CD
	}
	if k.group.spec.TrustAD {
		flags |= wire.AD // RFC 6840 section 5.7
	}
	b = be.AppendUint16(be.AppendUint16(b, t.id), uint16(flags))
	b = append(b, 0, 1, 0, 0, 0, 0, 0, 0)
	b = be.AppendUint16(be.AppendUint16(t.question.Name.Append(b), uint16(t.question.Type)), uint16(t.question.Class))
	if t.plain {
		return b
	}
	b[start+wire.HeaderLen-1] = 1
	var do byte
	if k.dnssecOK {
		do = 0x80
	}
	b = be.AppendUint16(be.AppendUint16(append(b, 0), uint16(wire.TypeOPT)), ednsSize)
	b = append(b, 0, 0, do, 0)
	if !t.server.TLS {
		return append(b, 0, 0)
	}
	const lengths = 6 // of the record's data, and the option's code and length
	pad := uint16(-(len(b) - start + lengths) & (paddingBlock - 1))
	b = be.AppendUint16(be.AppendUint16(be.AppendUint16(b, 4+pad), optionPadding), pad)
	return append(b, make([]byte, pad)...)
}

func (t *try) close() {
	if !t.open {
		return
	}
	t.open = false
	fl := t.flight
	at := slices.Index(fl.tries, t)
	fl.tries = slices.Delete(fl.tries, at, at+1)
	fl.f.openTries--
	t.server.openTries--
	if t.stream != nil {
		t.stream.forget(t)
	} else {
		fl.f.udp.release(t)
	}
}

// abandon closes a try that got no reply.
func (t *try) abandon() {
	t.server.timeouts++
	t.close()
}

// localError is a lack of something on this machine, and no fault of a server.
type localError struct{ error }

// fail closes a try that the network has refused. The caller advances the flight.
func (t *try) fail(err error, now instant) {
	t.close()
	fl, s := t.flight, t.server
	text := wire.Printable(err.Error())
	var why *setback
	if _, local := errors.AsType[localError](err); local {
		fl.f.drops.Overload++
		why = &setback{Answer: failure(wire.ErrorOther, "cannot ask upstream: "+text)}
	} else if s.errors++; t.overTCP() {
		why = &setback{Answer: failure(wire.ErrorNetwork, "TCP to "+s.String()+": "+text)}
	} else {
		s.demote(dead, text, now)
		s.problem = text
	}
	if t.kind != question {
		return
	}
	x := fl.exchange(s)
	x.final = true
	switch {
	case fl.lastTry(s) == nil && t.overTCP() && !x.sentPlain && !fl.key.dnssecOK:
		// Without EDNS a reply is often shorter, or is sent whole regardless.
		fl.noteSetback(why)
		t.tcp = false
		t.recheck(ednsTruncated, now)
	case fl.lastTry(s) == nil:
		fl.giveUpOn(s, why)
	case t.overTCP():
		// What is still out over UDP has one more round trip.
		fl.noteSetback(why)
		x.abandonAt = now + s.overdueAfter()
	}
}

// onError is the event of a transport's failure.
func (t *try) onError(err error, now instant) {
	t.flight.guarded(func() {
		t.fail(err, now)
		t.flight.advance(now)
	})
}

// onMessage is the event of a message from the server's address and port. msg
// is not kept.
func (t *try) onMessage(msg []byte, now instant) {
	t.flight.guarded(func() {
		if t.receive(msg, now) {
			t.flight.advance(now)
		}
	})
}
