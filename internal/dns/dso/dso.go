// Package dso reads and writes the messages of DNS Stateful Operations (RFC
// 8490), and carries them on a stream.
package dso

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"

	"dotlocal/internal/dns/wire"
)

var be = binary.BigEndian

// Type says what a TLV holds.
type Type uint16

// The types of RFC 8490 section 10.3 and RFC 8765 section 8.
const (
	Keepalive   Type = 0x01
	RetryDelay  Type = 0x02
	Padding     Type = 0x03
	Subscribe   Type = 0x40
	Push        Type = 0x41
	Unsubscribe Type = 0x42
	Reconfirm   Type = 0x43
)

// TypeNotImplemented is DSOTYPENI (RFC 8490 section 10.2).
const TypeNotImplemented wire.Rcode = 11

const (
	// DefaultTimeout is both timeouts of a new session (RFC 8490 section 6.2).
	DefaultTimeout = 15 * time.Second
	// MinInterval is the least keepalive interval (section 6.5.2).
	MinInterval = 10 * time.Second
	// UsualInterval is the recommended one.
	UsualInterval = time.Hour

	tlvHeadLen = 4
	// PrimaryOffset is where the data of a message's first TLV starts.
	PrimaryOffset = wire.HeaderLen + tlvHeadLen
	// maxTLVs is far more than any operation defines.
	maxTLVs = 32
)

// ErrMalformed is the cause of every failure to read a message or a TLV.
var ErrMalformed = errors.New("malformed DSO message")

// TLV is one item of a message.
type TLV struct {
	Type Type
	Data []byte
}

// Message is a request, a response or, with ID 0, a unidirectional message.
type Message struct {
	ID       uint16
	Response bool
	Rcode    wire.Rcode
	// TLVs starts with the primary one, unless this is a response.
	TLVs []TLV
}

// Parse reads a message. The header's fields come back even with an error, and
// the TLVs share msg's memory.
func Parse(msg []byte) (Message, error) {
	h, err := wire.ParseHeader(msg)
	m := Message{ID: h.ID, Response: h.Flags.Has(wire.QR), Rcode: h.Rcode}
	// The four section counts are zero (RFC 8490 section 5.4).
	if err != nil || h.Opcode != wire.OpcodeDSO || be.Uint64(msg[4:]) != 0 {
		return m, ErrMalformed
	}
	for rest := msg[wire.HeaderLen:]; len(rest) > 0; {
		if len(rest) < tlvHeadLen || len(m.TLVs) == maxTLVs {
			return m, ErrMalformed
		}
		end := tlvHeadLen + int(be.Uint16(rest[2:]))
		if end > len(rest) {
			return m, ErrMalformed
		}
		m.TLVs, rest = append(m.TLVs, TLV{Type(be.Uint16(rest)), rest[tlvHeadLen:end]}), rest[end:]
	}
	if len(m.TLVs) == 0 && !m.Response {
		return m, ErrMalformed
	}
	return m, nil
}

// Pack returns the wire form of m.
func (m Message) Pack() []byte {
	h := wire.Header{ID: m.ID, Opcode: wire.OpcodeDSO, Rcode: m.Rcode}
	if m.Response {
		h.Flags = wire.QR
	}
	msg := wire.NewBuilder(nil, h, nil, wire.MaxMessage).Finish()
	for _, t := range m.TLVs {
		msg = append(be.AppendUint16(be.AppendUint16(msg, uint16(t.Type)), uint16(len(t.Data))), t.Data...)
	}
	return msg
}

// Find returns the first TLV of a type.
func (m Message) Find(t Type) (TLV, bool) {
	if i := slices.IndexFunc(m.TLVs, func(tlv TLV) bool { return tlv.Type == t }); i >= 0 {
		return m.TLVs[i], true
	}
	return TLV{}, false
}

// Reply returns the response to m, padded if m is (RFC 8490 section 7.3).
func (m Message) Reply(rcode wire.Rcode, tlvs ...TLV) Message {
	reply := Message{ID: m.ID, Response: true, Rcode: rcode, TLVs: tlvs}
	if _, padded := m.Find(Padding); padded {
		const block = 468 // RFC 8467 section 4.1
		size := len(reply.Pack()) + tlvHeadLen
		reply.TLVs = append(slices.Clip(tlvs), TLV{Padding, make([]byte, (block-size%block)%block)})
	}
	return reply
}

// Timeouts are the data of a Keepalive TLV (RFC 8490 section 7.1). The largest
// value, which stands for infinity, is taken as the 49 days that it spells.
type Timeouts struct{ Inactivity, Interval time.Duration }

// TLV returns t as a Keepalive TLV.
func (t Timeouts) TLV() TLV {
	return TLV{Keepalive, appendMillis(appendMillis(nil, t.Inactivity), t.Interval)}
}

// Timeouts reads a Keepalive TLV.
func (t TLV) Timeouts() (Timeouts, error) {
	if t.Type != Keepalive || len(t.Data) != 8 {
		return Timeouts{}, ErrMalformed
	}
	return Timeouts{millis(t.Data), millis(t.Data[4:])}, nil
}

// NewRetryDelay returns a Retry Delay TLV (RFC 8490 section 7.2).
func NewRetryDelay(d time.Duration) TLV { return TLV{RetryDelay, appendMillis(nil, d)} }

// Delay reads a Retry Delay TLV.
func (t TLV) Delay() (time.Duration, error) {
	if t.Type != RetryDelay || len(t.Data) != 4 {
		return 0, ErrMalformed
	}
	return millis(t.Data), nil
}

func millis(b []byte) time.Duration { return time.Duration(be.Uint32(b)) * time.Millisecond }

func appendMillis(b []byte, d time.Duration) []byte {
	return be.AppendUint32(b, uint32(min(d.Milliseconds(), math.MaxUint32)))
}
