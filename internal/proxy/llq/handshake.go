package llq

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/wire"
)

const (
	// answerWait is how long an ACK waits for a first answer (RFC 8766 section 5.6).
	answerWait = 6 * time.Second
	// retryAfter goes with SERV-FULL.
	retryAfter = time.Minute
)

// receive handles a message, unless it is only for zones without LLQ.
func (m *machine) receive(now time.Time, msg *message, source Source, peer Peer) (handled bool) {
	m.advance(now) // so that no expired query is found
	from := endpoint{source, peer.AddrPort()}
	if msg.Flags.Has(wire.QR) {
		m.acknowledged(now, msg, from)
		return true
	}
	verdicts, best := make([]Verdict, len(msg.questions)), NotOffered
	for i, q := range msg.questions {
		verdicts[i] = source.Check(from.client.Addr(), q)
		best = max(best, verdicts[i])
	}
	if best == NotOffered && len(verdicts) > 0 {
		return false
	}

	rcode := wire.NoError
	if msg.Opcode != wire.OpcodeQuery {
		rcode = wire.NotImp
	} else if best == Refused {
		rcode = wire.Refused
	}
	options := make([]option, len(msg.options))
	var answered []*query
	fresh := false
	for i, o := range msg.options {
		switch {
		case o.err != noError:
			options[i] = o
		case len(msg.options) != len(msg.questions) || rcode == wire.NotImp || o.op != opSetup && o.op != opRefresh:
			options[i] = option{op: opSetup, err: formatErr}
		case o.op == opRefresh:
			options[i] = m.refresh(now, from, msg.questions[i], o)
		case objection(msg.questions[i], verdicts[i]) != noError:
			options[i] = option{op: opSetup, err: objection(msg.questions[i], verdicts[i])}
		case o.id == 0:
			options[i] = m.challenge(now, from, msg.questions[i], o)
		default:
			fresh = m.find(from, msg.questions[i], o.id) == nil
			var q *query
			q, options[i] = m.establish(now, from, msg.questions[i], o)
			if q != nil && !slices.Contains(answered, q) {
				q.peer, q.accepts, answered = peer, msg.accepts, append(answered, q)
			}
		}
	}

	// Without a Challenge Response the source address may be forged.
	h, limit := msg.replyHeader(rcode), msg.length
	if len(answered) > 0 {
		limit = max(limit, min(msg.accepts, packetSize))
		// A client that has had to ask twice waits no longer (RFC 8764 section 5.1).
		if q := answered[0]; fresh && len(options) == 1 && len(q.records) == 0 {
			q.ack, q.due = &h, now.Add(answerWait)
			m.schedule(q)
			return true
		}
	}
	if b := newBuilder(h, msg.questions, options, limit); b != nil {
		m.sendReply(now, b, peer, answered)
	}
	return true
}

// objection returns why a question cannot be a Long-Lived Query.
func objection(q wire.Question, v Verdict) errorCode {
	switch {
	case q.Type == wire.TypeANY || q.Class == wire.ClassANY || q.Class == dns.ClassNONE || q.Class == 0: // section 5.2.1
		return formatErr
	case v == Static:
		return static
	case v != Live:
		return unknownErr
	}
	return noError
}

func grant(wanted time.Duration) time.Duration { return min(max(wanted, minLease), maxLease) }

func (m *machine) full() option {
	m.stats.Refused++
	return option{op: opSetup, err: servFull, lease: retryAfter}
}

func (m *machine) find(from endpoint, question wire.Question, id uint64) *query {
	if q := m.byID[idKey{from, id}]; q != nil && from.asking(q.question) == from.asking(question) {
		return q
	}
	return nil
}

// challenge answers a Setup Request (RFC 8764 section 5.2.2). One for a query that
// exists is a late copy, or from a client that has started again.
func (m *machine) challenge(now time.Time, from endpoint, question wire.Question, o option) option {
	reply := option{op: opSetup, lease: grant(o.lease)}
	if q := m.byQuestion[from.asking(question)]; q != nil {
		reply.id = q.id
	} else if m.hasRoom(from.client.Addr()) {
		reply.id = m.ids.issue(now, from.client, question, reply.lease)
	}
	if reply.id == 0 {
		return m.full()
	}
	return reply
}

// establish takes a Challenge Response (RFC 8764 section 5.2.3), and returns the
// query whose answers go with the reply.
func (m *machine) establish(now time.Time, from endpoint, question wire.Question, o option) (*query, option) {
	q := m.find(from, question, o.id)
	if q == nil {
		q = &query{idKey: idKey{from, o.id}, question: question}
		switch {
		case m.byID[q.idKey] != nil || !m.ids.issued(now, from.client, question, o):
			return nil, option{op: opSetup, err: noSuchLLQ, id: o.id}
		case !m.hasRoom(from.client.Addr()):
			return nil, m.full()
		}
		m.add(q)
		if !m.open(q) || !m.pull(q) {
			m.end(now, q)
			return nil, m.full()
		}
	}
	q.expires = clock.Latest(q.expires, now.Add(grant(o.lease)))
	m.schedule(q)
	return q, q.granted(now)
}

func (q *query) granted(now time.Time) option {
	return option{op: opSetup, id: q.id, lease: max(q.expires.Sub(now), time.Second)}
}

// refresh renews or cancels a query (RFC 8764 section 7).
func (m *machine) refresh(now time.Time, from endpoint, question wire.Question, o option) option {
	reply := option{op: opRefresh, id: o.id}
	switch q := m.find(from, question, o.id); {
	case q == nil:
		reply.err = noSuchLLQ
	case o.lease == 0:
		m.end(now, q)
	default:
		reply.lease = grant(o.lease)
		q.expires = now.Add(reply.lease)
		m.schedule(q)
	}
	return reply
}

func (m *machine) sendHeldAck(now time.Time, q *query) {
	b := newBuilder(*q.ack, []wire.Question{q.question}, []option{q.granted(now)}, min(q.accepts, packetSize))
	m.sendReply(now, b, q.peer, []*query{q})
}

// sendReply completes b with the answers that fit, and sends the rest as events
// (RFC 8764 section 5.2.4). A client may heed a repeated ACK or ignore it, so no
// change that is under way is called off for it.
//
// There are no additional records: Apple's client would keep them as long as the
// answers, and no event would ever correct them.
func (m *machine) sendReply(now time.Time, b *wire.Builder, to Peer, answered []*query) {
	for _, q := range answered {
		queued := keysOf(q.unsent)
		for _, r := range q.records {
			if !b.Add(wire.Answer, addition(r)) && !queued[keyOf(r)] {
				q.unsent = append(q.unsent, addition(r))
			}
		}
	}
	to.Send(b.Finish())
	for _, q := range answered {
		q.ack, q.due = nil, time.Time{}
		if q.event != nil {
			// A client without its ACK was not listening for events.
			q.sendings = 0
			m.sendEvent(now, q)
		}
		m.proceed(now, q)
	}
}
