package wire

import "github.com/miekg/dns"

// layout says where the names lie in a type's data.
type layout struct {
	head     int  // fixed bytes first,
	texts    int  // then this many length-prefixed strings,
	names    int  // then this many names,
	tail     int  // then this many bytes, or anyTail
	compress bool // may be sent compressed in unicast DNS (RFC 3597 section 4)
}

const anyTail = -1

// layoutOf covers the types whose names may arrive compressed (RFC 3597
// section 4, RFC 6762 section 18.14). Other data is opaque.
func layoutOf(t Type) layout {
	switch uint16(t) {
	case dns.TypeNS, dns.TypeCNAME, dns.TypePTR:
		return layout{names: 1, compress: true}
	case dns.TypeSOA:
		return layout{names: 2, tail: soaNumbersLen, compress: true}
	case dns.TypeMX:
		return layout{head: 2, names: 1, compress: true}
	case dns.TypeMD, dns.TypeMF, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypeDNAME:
		return layout{names: 1}
	case dns.TypeMINFO, dns.TypeRP:
		return layout{names: 2}
	case dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		return layout{head: 2, names: 1}
	case dns.TypePX:
		return layout{head: 2, names: 2}
	case dns.TypeSRV:
		return layout{head: 6, names: 1}
	case dns.TypeNAPTR:
		return layout{head: 4, texts: 3, names: 1}
	case dns.TypeSIG:
		return layout{head: 18, names: 1, tail: anyTail}
	case dns.TypeNSEC, dns.TypeNXT:
		return layout{names: 1, tail: anyTail}
	}
	return layout{}
}

// start returns the offset of the first name in data, if there is one.
func (l layout) start(data string) (int, bool) {
	off := l.head
	for range l.texts {
		if off >= len(data) {
			return 0, false
		}
		off += 1 + int(data[off])
	}
	return off, l.names > 0 && off < len(data)
}

// plainName reads an uncompressed name, and returns the offset after it.
func plainName(data string, start int) (Name, int, bool) {
	for off := start; off < len(data) && off-start < MaxName && data[off] <= MaxLabel; off += 1 + int(data[off]) {
		if data[off] == 0 {
			return Name{data[start:off]}, off + 1, true
		}
	}
	return Name{}, 0, false
}
