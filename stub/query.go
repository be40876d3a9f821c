package stub

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

var be = binary.BigEndian

const (
	// plainSize is the UDP limit without EDNS, and the least with it (RFC 6891
	// section 6.2.5).
	plainSize = 512
	// ednsSize fits the smallest IPv6 MTU, so no reply is ever fragmented.
	ednsSize = 1232
)

// Offsets in a message header.
const (
	flagsAt      = 2
	questionsAt  = 4
	answersAt    = 6
	additionalAt = 10
)

type transport uint8

const (
	overUDP transport = iota
	overTCP
	overTLS
)

// limit is the size of the largest reply to a client that offers size in its
// OPT record, or 0 without one.
func (t transport) limit(size uint16) int {
	if t == overUDP {
		return min(max(int(size), plainSize), ednsSize)
	}
	return wire.MaxMessage
}

// origin says where a query came from.
type origin struct {
	client    netip.Addr
	transport transport
}

// query is what a reply needs to know of the message that asked for it.
type query struct {
	header      wire.Header
	request     lookup.Request
	hasQuestion bool
	edns        bool
	padded      bool
	limit       int
	waiter      waiter
}

// isQuery reports whether msg may be replied to. To answer a response would let
// two servers keep each other busy for ever.
func isQuery(msg []byte) bool {
	return len(msg) >= wire.HeaderLen && !wire.Flags(be.Uint16(msg[flagsAt:])).Has(wire.QR)
}

// parse fills q from msg. If the resolver is not to see it, ok is false and
// rejection is the answer.
func (q *query) parse(msg []byte, from origin) (rejection lookup.Answer, ok bool) {
	m, err := wire.Parse(msg)
	q.header, q.limit = m.Header, from.transport.limit(0)
	q.request = lookup.Request{Client: from.client, Datagram: from.transport == overUDP, CheckingDisabled: m.Flags.Has(wire.CD)}
	q.hasQuestion = len(m.Questions) == 1 && be.Uint16(msg[questionsAt:]) == 1
	if q.hasQuestion {
		q.request.Question = m.Questions[0]
	}
	if m.EDNS != nil {
		q.readEDNS(m.EDNS, from.transport)
	}

	switch {
	case m.EDNS != nil && m.EDNS.Version != 0: // RFC 6891 section 6.1.3
		return lookup.Answer{Rcode: wire.BadVers}, false
	case m.Opcode != wire.OpcodeQuery:
		return lookup.Failure(wire.NotImp, wire.ErrorNotSupported, "only queries are served"), false
	case err != nil || !q.hasQuestion: // RFC 9619
		return lookup.Answer{Rcode: wire.FormErr}, false
	}
	return checkQuestion(q.request.Question)
}

func (q *query) readEDNS(e *wire.EDNS, t transport) {
	q.edns, q.limit, q.request.DNSSECOK = true, t.limit(e.Size), e.DNSSECOK
	q.padded = t == overTLS && slices.ContainsFunc(e.Options, func(o wire.Option) bool { return o.Code == wire.OptionPadding })
}

// checkQuestion turns away the questions that are not lookups of Internet data.
func checkQuestion(q wire.Question) (rejection lookup.Answer, ok bool) {
	switch uint16(q.Type) {
	case dns.TypeOPT, dns.TypeTSIG: // they exist only as additional records
		return lookup.Answer{Rcode: wire.FormErr}, false
	case dns.TypeAXFR, dns.TypeIXFR:
		return lookup.Failure(wire.Refused, wire.ErrorNotSupported, "no zone transfers"), false
	case dns.TypeTKEY, dns.TypeMAILA, dns.TypeMAILB:
		return lookup.Failure(wire.NotImp, wire.ErrorNotSupported, "this query type is not served"), false
	}
	if q.Class != wire.ClassIN {
		return lookup.Failure(wire.Refused, wire.ErrorNotSupported, "only class IN is served"), false
	}
	return lookup.Answer{}, true
}
