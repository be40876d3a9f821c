package wire

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"
)

var be = binary.BigEndian

func uint16At(s string, i int) uint16 { return uint16(s[i])<<8 | uint16(s[i+1]) }
func uint32At(s string, i int) uint32 { return uint32(uint16At(s, i))<<16 | uint32(uint16At(s, i+2)) }

// Record is a resource record.
type Record struct {
	Name  Name
	Type  Type
	Class Class
	// Flush is the cache-flush bit of multicast DNS (RFC 6762 section 10.2).
	Flush bool
	TTL   uint32
	// Data is the RDATA, with any names in it uncompressed.
	Data string
}

// recordFixedLen covers the type, class, TTL and data length.
const recordFixedLen = 10

// Len is the record's size on the wire without compression.
func (r Record) Len() int { return r.Name.Len() + recordFixedLen + len(r.Data) }

func newRecord(name Name, t Type, ttl uint32, data []byte) Record {
	return Record{Name: name, Type: t, Class: ClassIN, TTL: ttl, Data: string(data)}
}

// AddressType returns the type of the record that holds addr.
func AddressType(addr netip.Addr) Type {
	if addr.Is4() {
		return TypeA
	}
	return TypeAAAA
}

// NewAddress returns an A or AAAA record.
func NewAddress(name Name, ttl uint32, addr netip.Addr) Record {
	return newRecord(name, AddressType(addr), ttl, addr.AsSlice())
}

// NewPointer returns a record whose data is one name: PTR, CNAME or NS.
func NewPointer(name Name, t Type, ttl uint32, target Name) Record {
	return newRecord(name, t, ttl, target.Append(nil))
}

// Addr returns the address in an A or AAAA record.
func (r Record) Addr() (netip.Addr, bool) {
	if (r.Type == TypeA && len(r.Data) == 4) || (r.Type == TypeAAAA && len(r.Data) == 16) {
		return netip.AddrFromSlice([]byte(r.Data))
	}
	return netip.Addr{}, false
}

// Target returns the first name in the data of a type that has one, such as
// PTR, CNAME, NS, MX or SRV.
func (r Record) Target() (Name, bool) {
	l := layoutOf(r.Type)
	start, ok := l.start(r.Data)
	if !ok {
		return Name{}, false
	}
	n, _, ok := plainName(r.Data, start)
	return n, ok
}

// MapNames returns r with each name in its data passed through f. It fails if
// f does.
func (r Record) MapNames(f func(Name) (Name, bool)) (Record, bool) {
	l := layoutOf(r.Type)
	off, ok := l.start(r.Data)
	if !ok {
		return r, true
	}
	data := []byte(r.Data[:off])
	for range l.names {
		var n Name
		n, off, ok = plainName(r.Data, off)
		if !ok {
			return r, false
		}
		n, ok = f(n)
		if !ok {
			return r, false
		}
		data = n.Append(data)
	}
	r.Data = string(append(data, r.Data[off:]...))
	return r, true
}

// FoldedData returns the data with the names in it folded: two records of one
// set are the same record when this is equal.
func (r Record) FoldedData() string {
	folded, _ := r.MapNames(func(n Name) (Name, bool) { return n.Fold(), true })
	return folded.Data
}

// Same reports whether two records differ at most in TTL, cache-flush bit and
// the letter case of names.
func (r Record) Same(o Record) bool {
	return r.Type == o.Type && r.Class == o.Class && len(r.Data) == len(o.Data) && r.Name.Equal(o.Name) &&
		(r.Data == o.Data || r.FoldedData() == o.FoldedData())
}

// SRV is the data of an SRV record (RFC 2782).
type SRV struct {
	Priority, Weight, Port uint16
	Target                 Name
}

// NewSRV returns an SRV record.
func NewSRV(name Name, ttl uint32, s SRV) Record {
	data := be.AppendUint16(be.AppendUint16(be.AppendUint16(nil, s.Priority), s.Weight), s.Port)
	return newRecord(name, TypeSRV, ttl, s.Target.Append(data))
}

// SRV returns the data of an SRV record.
func (r Record) SRV() (SRV, bool) {
	target, ok := r.Target()
	if r.Type != TypeSRV || !ok {
		return SRV{}, false
	}
	return SRV{uint16At(r.Data, 0), uint16At(r.Data, 2), uint16At(r.Data, 4), target}, true
}

// MaxString is the size limit of one TXT string.
const MaxString = 255

// NewTXT returns a TXT record. Strings are cut at MaxString. With none it holds
// one empty string (RFC 6763 section 6.1).
func NewTXT(name Name, ttl uint32, texts ...string) Record {
	var data []byte
	for _, s := range texts {
		s = s[:min(len(s), MaxString)]
		data = append(append(data, byte(len(s))), s...)
	}
	if data == nil {
		data = []byte{0}
	}
	return newRecord(name, TypeTXT, ttl, data)
}

// Strings returns the raw strings of a TXT or HINFO record.
func (r Record) Strings() ([]string, bool) {
	if r.Type != TypeTXT && r.Type != TypeHINFO {
		return nil, false
	}
	var texts []string
	for rest := r.Data; rest != ""; {
		end := 1 + int(rest[0])
		if end > len(rest) {
			return nil, false
		}
		texts, rest = append(texts, rest[1:end]), rest[end:]
	}
	return texts, true
}

// SOA is the data of an SOA record (RFC 1035 section 3.3.13).
type SOA struct {
	Server, Mailbox                         Name
	Serial, Refresh, Retry, Expire, Minimum uint32
}

const soaNumbersLen = 20

// NewSOA returns an SOA record.
func NewSOA(name Name, ttl uint32, s SOA) Record {
	data := s.Mailbox.Append(s.Server.Append(nil))
	for _, v := range []uint32{s.Serial, s.Refresh, s.Retry, s.Expire, s.Minimum} {
		data = be.AppendUint32(data, v)
	}
	return newRecord(name, TypeSOA, ttl, data)
}

// SOA returns the data of an SOA record.
func (r Record) SOA() (SOA, bool) {
	if r.Type != TypeSOA {
		return SOA{}, false
	}
	server, off, ok1 := plainName(r.Data, 0)
	mailbox, off, ok2 := plainName(r.Data, off)
	if !ok1 || !ok2 || len(r.Data)-off != soaNumbersLen {
		return SOA{}, false
	}
	number := func(i int) uint32 { return uint32At(r.Data, off+4*i) }
	return SOA{server, mailbox, number(0), number(1), number(2), number(3), number(4)}, true
}

// CanonicalData returns a record's data as it is signed (RFC 4034 section 6.2,
// RFC 6840 section 5.1).
func CanonicalData(r Record) string {
	if r.Type == TypeNSEC {
		return r.Data
	}
	return r.FoldedData()
}

// SignatureTime returns the time that an RRSIG record's field stands for. Those wrap
// round, so it is the one nearest to now (RFC 4034 section 3.1.5).
func SignatureTime(field uint32, now time.Time) time.Time {
	return time.Unix(now.Unix()+int64(int32(field-uint32(now.Unix()))), 0)
}

// SignaturePeriod returns when an RRSIG record begins and ends, as seen from now.
func (r Record) SignaturePeriod(now time.Time) (begins, ends time.Time, ok bool) {
	const endsAt, beginsAt = 8, 12
	if r.Type != TypeRRSIG || len(r.Data) < beginsAt+4 {
		return begins, ends, false
	}
	return SignatureTime(uint32At(r.Data, beginsAt), now), SignatureTime(uint32At(r.Data, endsAt), now), true
}

// NewNSEC returns an NSEC record that lists types (RFC 4034 section 4.1).
func NewNSEC(name Name, ttl uint32, next Name, types ...Type) Record {
	data := next.Append(nil)
	block, head := -1, 0
	for _, t := range slices.Sorted(slices.Values(types)) {
		if int(t>>8) != block {
			block, head = int(t>>8), len(data)
			data = append(data, byte(block), 0)
		}
		for data[head+1] <= byte(t)/8 {
			data[head+1]++
			data = append(data, 0)
		}
		data[len(data)-1] |= 0x80 >> (t % 8)
	}
	return newRecord(name, TypeNSEC, ttl, data)
}

// NSECTypes returns the types that an NSEC record lists. It fails on a
// malformed bitmap.
func (r Record) NSECTypes() ([]Type, bool) {
	_, off, ok := plainName(r.Data, 0)
	if r.Type != TypeNSEC || !ok {
		return nil, false
	}
	const maxBlockLen = 32
	var types []Type
	for rest, last := r.Data[off:], -1; rest != ""; {
		if len(rest) < 2 {
			return nil, false
		}
		block, size := int(rest[0]), int(rest[1])
		if block <= last || size == 0 || size > maxBlockLen || len(rest) < 2+size {
			return nil, false
		}
		for bit := range size * 8 {
			if rest[2+bit/8]&(0x80>>(bit%8)) != 0 {
				types = append(types, Type(block<<8|bit))
			}
		}
		rest, last = rest[2+size:], block
	}
	return types, true
}
