// Package push is DNS Push Notifications (RFC 8765): a server that tells its
// subscribers of changes to records, and a client.
package push

import (
	"encoding/binary"
	"math"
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
	data    []byte
	offsets map[wire.Name]int
}

// add drops a change that no message could hold; no mDNS packet holds one either.
func (p *packer) add(r wire.Record) error {
	const room = dso.MaxMessage - dso.PrimaryOffset
	if r.Len() > room {
		return nil
	}
	if len(p.data)+r.Len() > room {
		if err := p.flush(); err != nil {
			return err
		}
	}
	p.name(r.Name)
	p.data = be.AppendUint16(be.AppendUint32(appendTypeClass(p.data, r.Type, r.Class), r.TTL), 0)
	start := len(p.data)
	// These are the types that DNS-SD uses, and each ends with its name.
	if target, ok := r.Target(); ok && (r.Type == wire.TypePTR || r.Type == wire.TypeSRV || r.Type == wire.TypeCNAME) {
		p.data = append(p.data, r.Data[:len(r.Data)-target.Len()]...)
		p.name(target)
	} else {
		p.data = append(p.data, r.Data...)
	}
	be.PutUint16(p.data[start-2:], uint16(len(p.data)-start))
	return nil
}

func (p *packer) name(n wire.Name) {
	const pointer = 0xc000
	if p.offsets == nil {
		p.offsets = map[wire.Name]int{}
	}
	for ; !n.IsRoot(); n = n.Parent() {
		if off, ok := p.offsets[n]; ok {
			p.data = be.AppendUint16(p.data, pointer|uint16(off))
			return
		}
		p.offsets[n] = dso.PrimaryOffset + len(p.data)
		p.data = append(p.data, n.Wire()[:1+len(n.First())]...)
	}
	p.data = append(p.data, 0)
}

func (p *packer) flush() error {
	if len(p.data) == 0 {
		return nil
	}
	msg := dso.Message{TLVs: []dso.TLV{{Type: dso.Push, Data: p.data}}}.Pack()
	p.data, p.offsets = nil, nil
	return p.send(msg)
}
