package sleep

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

const (
	// MessageSize is the most that a message of several records has.
	MessageSize = 1440
	// MaxLease is the longest lease that a proxy grants.
	MaxLease = 24 * time.Hour
	// MaxRecords is the most that a proxy holds, for all of its sleepers.
	MaxRecords = 10_000

	// assumedLease stands in for one that a reply leaves out.
	assumedLease = time.Hour
	uniqueBit    = 1 << 15
)

// ErrNotUpdate is the error for a message of another kind, which gets no reply.
var ErrNotUpdate = errors.New("not a DNS Update")

// Registration is a DNS Update (RFC 2136) that hands records to a proxy. A large set
// takes several, to all of which Apple's client gives the same ID.
type Registration struct {
	ID    uint16
	Owner Owner
	Lease time.Duration
	// Records have Flush set if they are unique.
	Records []wire.Record
}

// ParseRegistration reads a request. With any error but ErrNotUpdate the ID is valid,
// and the reply is FORMERR. As in Apple's proxy, a broken record costs only itself, and
// the zone and the prerequisites do not matter. Records that could not be answered with
// are left out too: deletions, and types that only questions have.
func ParseRegistration(msg []byte) (Registration, error) {
	m, broken, err := wire.ParseMulticast(msg)
	if err != nil || m.Opcode != dns.OpcodeUpdate || m.Flags.Has(wire.QR) {
		return Registration{}, ErrNotUpdate
	}
	owner, hasOwner := OwnerOf(m.EDNS)
	r := Registration{ID: m.ID, Owner: owner, Lease: leaseOf(m.EDNS)}
	switch {
	case broken > 0 && (r.Lease == 0 || !hasOwner):
		return r, errors.New("malformed message, or more than one OPT record")
	case r.Lease == 0:
		return r, errors.New("no lease option, or a lease of 0")
	case !hasOwner:
		return r, errors.New("no owner option")
	}
	r.Records = slices.DeleteFunc(m.Authority, func(r wire.Record) bool { return !isData(r) })
	return r, nil
}

// IsWellFormed reports whether r is a record that ParseRegistration could have given.
func IsWellFormed(r wire.Record) bool {
	const answerCountAt = 7
	msg := make([]byte, wire.HeaderLen, wire.HeaderLen+r.Len())
	msg[answerCountAt] = 1
	msg = append(msg, 0) // the root, in place of r's name
	for _, field := range [...]uint16{uint16(r.Type), uint16(r.Class), 0, 0, uint16(len(r.Data))} {
		msg = binary.BigEndian.AppendUint16(msg, field)
	}
	m, _, _ := wire.ParseMulticast(append(msg, r.Data...))
	return isData(r) && len(m.Answers) == 1 && m.Answers[0].Data == r.Data
}

// isData reports whether r can be an answer (RFC 6895 section 3.1).
func isData(r wire.Record) bool {
	const firstMetaType = 128
	meta := r.Type == 0 || r.Type == wire.TypeOPT || r.Type >= firstMetaType && r.Type <= wire.TypeANY
	return r.Class == wire.ClassIN && r.TTL > 0 && !meta
}

// leaseOf returns 0 where there is none. A second lease, for keys, may follow the
// first (RFC 9664 section 4).
func leaseOf(e *wire.EDNS) time.Duration {
	if e == nil {
		return 0
	}
	for _, o := range e.Options {
		if o.Code == optionLease && (len(o.Data) == 4 || len(o.Data) == 8) {
			return time.Duration(binary.BigEndian.Uint32([]byte(o.Data))) * time.Second
		}
	}
	return 0
}

// Pack returns r as one message, of any size. See Split.
func (r Registration) Pack() ([]byte, error) {
	m := r.message()
	for _, record := range r.Records {
		m.Ns = append(m.Ns, toRR(record))
	}
	data, err := m.Pack()
	if err != nil {
		return nil, fmt.Errorf("pack a registration: %w", err)
	}
	return data, nil
}

// Split shares the records out among registrations that fit in limit bytes, with IDs
// that count up from r's. A record that is too large for that goes alone.
func (r Registration) Split(limit int) (parts []Registration) {
	for rest := r.Records; len(rest) > 0; r.ID++ {
		m := r.message()
		for _, record := range rest {
			m.Ns = append(m.Ns, toRR(record))
			if len(m.Ns) > 1 && m.Len() > limit {
				m.Ns = m.Ns[:len(m.Ns)-1]
				break
			}
		}
		r.Records, rest = rest[:len(m.Ns):len(m.Ns)], rest[len(m.Ns):]
		parts = append(parts, r)
	}
	return parts
}

// message has all but the records. To miekg/dns the owner's code means a URI, so that
// option goes as plain bytes.
func (r Registration) message() *dns.Msg {
	owner := &dns.EDNS0_LOCAL{Code: uint16(optionOwner), Data: []byte(r.Owner.Option().Data)}
	return &dns.Msg{MsgHdr: dns.MsgHdr{Id: r.ID, Opcode: dns.OpcodeUpdate}, Compress: true, Extra: leaseRecord(r.Lease, owner)}
}

func leaseRecord(lease time.Duration, more ...dns.EDNS0) []dns.RR {
	return []dns.RR{&dns.OPT{
		Hdr:    dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: MessageSize},
		Option: append([]dns.EDNS0{&dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: uint32(lease / time.Second)}}, more...),
	}}
}

// toRR keeps the data as it is. Only a PTR record's is worth compressing.
func toRR(r wire.Record) dns.RR {
	h := dns.RR_Header{Name: r.Name.ZoneFile(), Rrtype: uint16(r.Type), Class: uint16(r.Class), Ttl: r.TTL}
	if r.Flush {
		h.Class |= uniqueBit
	}
	if target, ok := r.Target(); ok && r.Type == wire.TypePTR {
		return &dns.PTR{Hdr: h, Ptr: target.ZoneFile()}
	}
	return &dns.RFC3597{Hdr: h, Rdata: hex.EncodeToString([]byte(r.Data))}
}

// Reply is a proxy's answer to one Registration.
type Reply struct {
	ID    uint16
	Rcode wire.Rcode
	// Lease is what was granted. A refusal has none.
	Lease time.Duration
}

// Pack returns r as a message.
func (r Reply) Pack() []byte {
	m := dns.Msg{MsgHdr: dns.MsgHdr{Id: r.ID, Response: true, Opcode: dns.OpcodeUpdate, Rcode: int(r.Rcode & 0xf)}}
	if r.Rcode == wire.NoError {
		m.Extra = leaseRecord(r.Lease)
	}
	data, _ := m.Pack() // it has no name or data that could be wrong
	return data
}

// ParseReply fails only with ErrNotUpdate.
func ParseReply(msg []byte) (Reply, error) {
	m, _, err := wire.ParseMulticast(msg)
	if err != nil || m.Opcode != dns.OpcodeUpdate || !m.Flags.Has(wire.QR) {
		return Reply{}, ErrNotUpdate
	}
	r := Reply{ID: m.ID, Rcode: m.Rcode}
	if r.Rcode == wire.NoError {
		r.Lease = leaseOf(m.EDNS)
		if r.Lease == 0 {
			r.Lease = assumedLease
		}
	}
	return r, nil
}
