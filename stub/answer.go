package stub

import (
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const guardName = "DNS query"

var (
	overloaded    = lookup.Failure(wire.ServFail, wire.ErrorOther, "too many queries are waiting")
	internalError = lookup.Failure(wire.ServFail, wire.ErrorOther, "internal error")
	// It has no text, so that a forged source gets hardly more than was sent.
	prohibited = lookup.Failure(wire.Refused, wire.ErrorProhibited, "")
)

// answerNow appends the reply to msg to buf, if that takes no waiting. If it
// does, it returns the query, for await. With neither, no reply is due.
// buf may be msg[:0]. now is a reading of clock.Now taken after msg arrived.
func (s *Server) answerNow(buf, msg []byte, from origin, now time.Time) (reply []byte, later *query) {
	defer guard.Recover(guardName)
	if !isQuery(msg) {
		s.count.ignored.Add(1)
		return nil, nil
	}
	allowed := s.Allows(from.client)
	var key replyKey
	usual := allowed && from.transport != overTLS && key.scan(msg)
	if usual {
		if e, turn := s.replies.find(&key, from.transport.limit(key.ednsSize), now); e != nil {
			s.count.reply(e.rcode)
			s.count.fast[e.source].Add(1)
			return e.appendReply(buf, msg, &key, turn, now), nil
		}
	}

	q := new(query)
	answer, ok := q.parse(msg, from)
	if !allowed {
		s.count.denied.Add(1)
		answer = prohibited
	} else if ok {
		answer, ok = s.cached(q)
		if !ok {
			return nil, q
		}
	}
	reply, whole := s.appendReply(buf, q, &answer)
	// Only what was asked twice gets here, so names asked once cost no memory.
	if usual && whole {
		s.replies.store(&key, reply[len(buf):], &answer, now)
	}
	return reply, nil
}

func (s *Server) cached(q *query) (answer lookup.Answer, ok bool) {
	if !guard.Run(guardName, func() { answer, ok = s.resolver.Cached(q.request) }) {
		return internalError, true
	}
	return answer, ok
}

// await waits for the resolver. q must be in the pending table, and is out of
// it on return.
func (s *Server) await(q *query) (answer lookup.Answer) {
	if !guard.Run(guardName, func() { answer = s.resolver.Resolve(q.waiter.ctx, q.request) }) {
		answer = internalError
	}
	if evicted := s.pending.remove(q); evicted && answer.Rcode == wire.ServFail {
		return overloaded
	}
	return answer
}

// lateReply appends the reply to a query that answerNow returned. It returns nil
// after a panic.
func (s *Server) lateReply(buf []byte, q *query, a *lookup.Answer) []byte {
	defer guard.Recover(guardName)
	reply, _ := s.appendReply(buf, q, a)
	return reply
}
