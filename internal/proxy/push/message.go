// Package push is DNS Push Notifications (RFC 8765): a server that tells its
// subscribers of changes to records, and a client.
package push

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

var be = binary.BigEndian

// Service goes in front of a zone to name its Push servers (RFC 8765 section 6.1).
var Service = wire.MustName("_dns-push-tls._tcp")

// A change is a record whose TTL says what happened (RFC 8765 section 6.3.1).
const (
	maxAddTTL = math.MaxInt32
	removeOne = 0xffffffff
	removeAll = 0xfffffffe
)

// maxPush is the longest message that Apple's client reads; it hangs up at a longer one.
const maxPush = 8938

// retryDelay is the wait that RFC 8765 section 6.2.2 recommends after a refusal.
func retryDelay(rcode wire.Rcode) time.Duration {
	switch rcode {
	case wire.ServFail:
		return time.Minute
	case wire.NotImp, dso.TypeNotImplemented:
		return time.Hour
	}
	return 5 * time.Minute
}

// recordKey tells apart the records of one name.
type recordKey struct {
	typ  wire.Type
	data string
}

func keyOf(r wire.Record) recordKey { return recordKey{r.Type, r.FoldedData()} }

func appendTypeClass(b []byte, t wire.Type, c wire.Class) []byte {
	return be.AppendUint16(be.AppendUint16(b, uint16(t)), uint16(c))
}

func subscribeTLV(q wire.Question) dso.TLV {
	return dso.TLV{Type: dso.Subscribe, Data: appendTypeClass(q.Name.Append(nil), q.Type, q.Class)}
}

func unsubscribeTLV(id uint16) dso.TLV {
	return dso.TLV{Type: dso.Unsubscribe, Data: be.AppendUint16(nil, id)}
}

func reconfirmTLV(r wire.Record) dso.TLV {
	return dso.TLV{Type: dso.Reconfirm, Data: append(appendTypeClass(r.Name.Append(nil), r.Type, r.Class), r.Data...)}
}

// throughPrimary cuts msg after its primary TLV. Compression pointers in that
// count from the start of the message.
func throughPrimary(msg []byte, m dso.Message) []byte {
	return msg[:dso.PrimaryOffset+len(m.TLVs[0].Data)]
}

// parseQuestion reads the name, type and class with which SUBSCRIBE and RECONFIRM start.
func parseQuestion(msg []byte) (q wire.Question, rest []byte, err error) {
	name, off, err := wire.ParseNameAt(msg, dso.PrimaryOffset)
	if err != nil || len(msg) < off+4 {
		return q, nil, dso.ErrMalformed
	}
	q = wire.Question{Name: name, Type: wire.Type(be.Uint16(msg[off:])), Class: wire.Class(be.Uint16(msg[off+2:]))}
	return q, msg[off+4:], nil
}

// parseSubscription reads a TLV that holds only a question, and folds its name.
func parseSubscription(msg []byte) (wire.Question, error) {
	q, rest, err := parseQuestion(msg)
	if len(rest) > 0 {
		return q, dso.ErrMalformed
	}
	q.Name = q.Name.Fold()
	return q, err
}

// parseDisputed reads a RECONFIRM (RFC 8765 section 6.5.1). Its data may be compressed,
// so it is read as a whole record that follows the message.
func parseDisputed(msg []byte) (wire.Record, error) {
	q, data, err := parseQuestion(msg)
	if err != nil || q.Type == wire.TypeANY || q.Class == wire.ClassANY {
		return wire.Record{}, dso.ErrMalformed
	}
	head := be.AppendUint32(appendTypeClass(q.Name.Append(nil), q.Type, q.Class), 0)
	r, _, err := wire.ParseRecordAt(slices.Concat(msg, be.AppendUint16(head, uint16(len(data))), data), len(msg))
	if err != nil { // data that is not of its type matches no record
		r = wire.Record{Name: q.Name, Type: q.Type, Class: q.Class, Data: string(data)}
	}
	return r, nil
}

// parseChanges reads a PUSH. Every error is fatal (RFC 8765 section 6.3.1).
func parseChanges(msg []byte) ([]wire.Record, error) {
	var changes []wire.Record
	for off := dso.PrimaryOffset; off < len(msg) || len(changes) == 0; {
		r, next, err := wire.ParseRecordAt(msg, off)
		single := r.TTL <= maxAddTTL || r.TTL == removeOne
		if err != nil || single && (r.Type == wire.TypeANY || r.Class == wire.ClassANY) || r.TTL == removeAll && r.Data != "" {
			return nil, dso.ErrMalformed
		}
		changes, off = append(changes, r), next
	}
	return changes, nil
}

// packer fills PUSH messages, and sends each when it is full.
type packer struct {
	send    func(msg []byte) error
	builder *wire.Builder // nil, or it holds a change
}

// add gives a change that is too long for maxPush a message of its own. It drops one
// that no message could hold; no mDNS packet holds one either.
func (p *packer) add(r wire.Record) error {
	if r.Len() > dso.MaxMessage-dso.PrimaryOffset {
		return nil
	}
	r.Flush = false // the bit is multicast DNS's alone
	if p.builder != nil && p.builder.Add(wire.Answer, r) {
		return nil
	}
	if err := p.flush(); err != nil {
		return err
	}
	p.builder = wire.NewPushBuilder(dso.Message{TLVs: []dso.TLV{{Type: dso.Push}}}.Pack(), max(maxPush, dso.PrimaryOffset+r.Len()))
	p.builder.Add(wire.Answer, r)
	return nil
}

func (p *packer) flush() error {
	if p.builder == nil {
		return nil
	}
	msg := p.builder.Finish()
	p.builder = nil
	be.PutUint16(msg[dso.PrimaryOffset-2:], uint16(len(msg)-dso.PrimaryOffset)) // the TLV's length
	return p.send(msg)
}
