package stub

import (
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const (
	maxPlainRcode = 15  // larger ones need an OPT record
	paddingBlock  = 468 // RFC 8467 section 4.1
	optionHeadLen = 4
	// maxErrorText leaves a 512-byte reply room for the longest question.
	maxErrorText = 200
)

// appendReply appends the reply that gives a to q. whole says that the size
// limit took nothing from it.
func (s *Server) appendReply(buf []byte, q *query, a *lookup.Answer) (reply []byte, whole bool) {
	m := wire.Message{Header: s.replyHeader(q, a), Answers: a.Answers, Authority: a.Authority, Additional: a.Additional}
	if q.hasQuestion {
		m.Questions = []wire.Question{q.request.Question}
	}
	if q.edns {
		m.EDNS = &wire.EDNS{Size: ednsSize, DNSSECOK: q.request.DNSSECOK}
		if a.Error != nil && len(a.Error.Text) <= maxErrorText {
			m.EDNS.Options = []wire.Option{a.Error.Option()}
		} else if a.Error != nil {
			m.EDNS.Options = []wire.Option{wire.ExtendedError{Code: a.Error.Code}.Option()}
		}
	}
	s.count.reply(m.Rcode)

	reply = m.Pack(buf, q.limit)
	whole = holdsAll(reply[len(buf):], &m)
	if !whole && q.edns && a.Error != nil {
		m.EDNS.Options = nil // the first thing to go (RFC 8914 section 3)
		reply = m.Pack(buf, q.limit)
	}
	if isTruncated(reply[len(buf):]) {
		s.count.truncated.Add(1)
		return packTruncated(buf, &m, q.limit), false
	}
	if size := len(reply) - len(buf) + optionHeadLen; q.padded && size+paddingBlock <= q.limit {
		padding := make([]byte, (paddingBlock-size%paddingBlock)%paddingBlock)
		m.EDNS.Options = append(m.EDNS.Options, wire.Option{Code: wire.OptionPadding, Data: string(padding)})
		reply = m.Pack(buf, size+len(padding))
	}
	return reply, whole
}

func (s *Server) replyHeader(q *query, a *lookup.Answer) wire.Header {
	h := wire.Header{ID: q.header.ID, Opcode: q.header.Opcode, Rcode: a.Rcode, Flags: wire.QR}
	if h.Opcode == wire.OpcodeQuery {
		h.Flags |= q.header.Flags & (wire.RD | wire.CD) // RFC 4035 section 3.2.2
		// Go's resolver takes an empty reply with neither RA nor AA for a lame
		// referral, so RA does not depend on RD.
		if !s.options.Authoritative {
			h.Flags |= wire.RA
		}
	}
	if a.Truncated {
		h.Flags |= wire.TC
	}
	if a.Authoritative {
		h.Flags |= wire.AA
	}
	if a.Authentic && (q.header.Flags.Has(wire.AD) || q.request.DNSSECOK) { // RFC 6840 section 5.8
		h.Flags |= wire.AD
	}
	if h.Rcode > maxPlainRcode && !q.edns {
		h.Rcode = wire.ServFail
	}
	return h
}

func isTruncated(reply []byte) bool { return wire.Flags(be.Uint16(reply[flagsAt:])).Has(wire.TC) }

func holdsAll(reply []byte, m *wire.Message) bool {
	additional := len(m.Additional)
	if m.EDNS != nil {
		additional++
	}
	return !isTruncated(reply) && int(be.Uint16(reply[additionalAt:])) == additional
}

// packTruncated keeps the answers that fit, as RFC 2181 section 9 allows: musl
// before 1.2.4 never retries over TCP, and has only those to work with.
func packTruncated(buf []byte, m *wire.Message, limit int) []byte {
	b := wire.NewBuilder(buf, m.Header, m.EDNS, limit)
	b.SetFlags(wire.TC)
	b.AddQuestions(m.Questions...)
	for _, r := range m.Answers {
		if !b.Add(wire.Answer, r) {
			break
		}
	}
	return b.Finish()
}
