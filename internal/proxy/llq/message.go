// Package llq serves DNS Long-Lived Queries (RFC 8764): a client proves its UDP
// address in a four-way handshake, and is then sent each change to the answer.
//
// The protocol is a state machine that reads no clock (machine.go, handshake.go,
// events.go). Server drives it.
package llq

import (
	"encoding/binary"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

var be = binary.BigEndian

// Service goes in front of a zone to name its LLQ servers (RFC 8764 section 4).
var Service = wire.MustName("_dns-llq._udp")

const (
	version   = 1
	optionLen = 18
	// packetSize fits the smallest IPv6 MTU. minSize is RFC 6891 section 6.2.5.
	packetSize, minSize = 1232, 512
)

// opcode and errorCode are those of RFC 8764 section 3.1.
type (
	opcode    uint16
	errorCode uint16
)

const (
	opSetup opcode = iota + 1
	opRefresh
	opEvent
)

const (
	noError errorCode = iota
	servFull
	static
	formatErr
	noSuchLLQ
	badVers
	unknownErr
)

// option is an LLQ option (RFC 8764 section 3.2). Each goes with one question.
type option struct {
	op    opcode
	err   errorCode
	id    uint64
	lease time.Duration
}

// parseOption reads a client's option, and sets err to what is wrong with it.
// The client's own error field means nothing over UDP.
func parseOption(data []byte) option {
	switch {
	case len(data) >= 2 && be.Uint16(data) != version:
		return option{op: opSetup, err: badVers}
	case len(data) != optionLen:
		return option{op: opSetup, err: formatErr}
	}
	return option{op: opcode(be.Uint16(data[2:])), id: be.Uint64(data[6:]), lease: time.Duration(be.Uint32(data[14:])) * time.Second}
}

func (o option) pack() wire.Option {
	b := be.AppendUint16(make([]byte, 0, optionLen), version)
	b = be.AppendUint16(be.AppendUint16(b, uint16(o.op)), uint16(o.err))
	b = be.AppendUint32(be.AppendUint64(b, o.id), uint32(o.lease/time.Second))
	return wire.Option{Code: dns.EDNS0LLQ, Data: string(b)}
}

// message is a client's request or acknowledgement.
type message struct {
	wire.Header
	questions []wire.Question
	options   []option
	// length is the size of the datagram, and accepts that of the largest which
	// the client says it can take.
	length, accepts int
}

// parse fails unless msg is well-formed DNS with an LLQ option.
func parse(msg []byte) (m message, ok bool) {
	const additionalAt = 10
	if len(msg) < wire.HeaderLen || be.Uint16(msg[additionalAt:]) == 0 {
		return m, false
	}
	parsed, err := wire.Parse(msg)
	if err != nil || parsed.EDNS == nil || parsed.EDNS.Version != 0 {
		return m, false
	}
	m = message{Header: parsed.Header, questions: parsed.Questions, length: len(msg), accepts: max(int(parsed.EDNS.Size), minSize)}
	if parsed.EDNS.Size == 0 { // RFC 8764 section 3.2
		m.accepts = wire.MaxMessage
	}
	for _, o := range parsed.EDNS.Options {
		if o.Code == dns.EDNS0LLQ {
			m.options = append(m.options, parseOption([]byte(o.Data)))
		}
	}
	return m, len(m.options) > 0
}

func (m *message) replyHeader(rcode wire.Rcode) wire.Header {
	h := wire.Header{ID: m.ID, Opcode: m.Opcode, Flags: wire.QR | m.Flags&wire.RD, Rcode: rcode}
	if rcode == wire.NoError {
		h.Flags |= wire.AA
	}
	return h
}

// newBuilder starts a message of at most limit bytes, or returns nil if not even the
// options fit. The questions are left out if they must be.
func newBuilder(h wire.Header, questions []wire.Question, options []option, limit int) *wire.Builder {
	edns := wire.EDNS{Size: packetSize}
	for _, o := range options {
		edns.Options = append(edns.Options, o.pack())
	}
	b := wire.NewBuilder(nil, h, &edns, limit)
	if !b.AddQuestions(questions...) && !b.AddQuestions() {
		return nil
	}
	return b
}
