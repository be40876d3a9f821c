package dnssec

import (
	"slices"

	"dotlocal/internal/dns/wire"
)

// rrset is the records of one name and type, and the signatures that claim to cover them.
type rrset struct {
	name       wire.Name
	rrtype     wire.Type
	records    []wire.Record
	signatures []signature
}

func is(r *wire.Record, name wire.Name, t wire.Type) bool {
	return r.Type == t && r.Class == wire.ClassIN && r.Name.Equal(name)
}

func has(section []wire.Record, name wire.Name, t wire.Type) bool {
	return slices.ContainsFunc(section, func(r wire.Record) bool { return is(&r, name, t) })
}

// pick gathers a set, which may be empty, from a section.
func pick(section []wire.Record, name wire.Name, t wire.Type) rrset {
	s := rrset{name: name, rrtype: t}
	for i := range section {
		switch r := &section[i]; {
		case is(r, name, t):
			s.records = append(s.records, *r)
		case covered(r) == t && is(r, name, wire.TypeRRSIG):
			if sig, ok := parseSignature(r); ok {
				s.signatures = append(s.signatures, sig)
			}
		}
	}
	return s
}

// authoritative returns the lowest name that can be the apex of the set's zone. A
// DS record belongs to the zone above its name (RFC 4034 section 5).
func (s *rrset) authoritative() wire.Name {
	if s.rrtype == wire.TypeDS {
		return s.name.Parent()
	}
	return s.name
}

// canonical returns the data in the form and order that are signed, without
// duplicates (RFC 4034 sections 6.2 and 6.3).
func (s *rrset) canonical() []string {
	data := make([]string, len(s.records))
	for i, r := range s.records {
		data[i] = wire.CanonicalData(r)
	}
	slices.Sort(data)
	return slices.Compact(data)
}

// appendTo appends the set and its signatures with TTLs of at most ttl, unless
// section has it already: two links may need one proof, or one DNAME.
func (s *rrset) appendTo(section []wire.Record, ttl uint32) []wire.Record {
	if len(s.records) == 0 || slices.ContainsFunc(section, s.records[0].Same) {
		return section
	}
	start := len(section)
	section = append(slices.Grow(section, len(s.records)+len(s.signatures)), s.records...)
	for i := range s.signatures {
		section = append(section, *s.signatures[i].record)
	}
	for i := start; i < len(section); i++ {
		section[i].TTL = min(section[i].TTL, ttl)
	}
	return section
}

// signature is an RRSIG record (RFC 4034 section 3.1).
type signature struct {
	record                             *wire.Record
	covered                            wire.Type
	algorithm, labels                  uint8
	originalTTL, expiration, inception uint32
	tag                                uint16
	signer                             wire.Name
	value                              string
}

// signatureHead is the size of the fields before the signer's name.
const signatureHead = 18

// covered returns the type that r signs, or 0 if it is no signature.
func covered(r *wire.Record) wire.Type {
	if r.Type != wire.TypeRRSIG || len(r.Data) <= signatureHead {
		return 0
	}
	return wire.Type(uint16At(r.Data, 0))
}

func parseSignature(r *wire.Record) (signature, bool) {
	d := r.Data
	if covered(r) == 0 {
		return signature{}, false
	}
	signer, end, err := wire.ParseNameAt([]byte(d[signatureHead:min(len(d), signatureHead+wire.MaxName)]), 0)
	if err != nil || end != signer.Len() { // it may not be compressed
		return signature{}, false
	}
	return signature{
		record: r, covered: covered(r), algorithm: d[2], labels: d[3],
		originalTTL: uint32At(d, 4), expiration: uint32At(d, 8), inception: uint32At(d, 12),
		tag: uint16At(d, 16), signer: signer.Fold(), value: d[signatureHead+end:],
	}, true
}

// owner returns the name that was signed: name, or the wildcard from which it
// was made (RFC 4035 section 5.3.2).
func (sig *signature) owner(name wire.Name) wire.Name {
	if int(sig.labels) >= name.Depth() {
		return name
	}
	return wildcardOf(ancestor(name, int(sig.labels)))
}

func uint16At(s string, at int) uint16 { return uint16(s[at])<<8 | uint16(s[at+1]) }
func uint32At(s string, at int) uint32 {
	return uint32(uint16At(s, at))<<16 | uint32(uint16At(s, at+2))
}

// ancestor returns the last depth labels of name.
func ancestor(name wire.Name, depth int) wire.Name {
	for range name.Depth() - depth {
		name = name.Parent()
	}
	return name
}

// wildcardOf is for a name that has descendants, and so room for one more label.
func wildcardOf(encloser wire.Name) wire.Name {
	name, _ := encloser.Child("*")
	return name
}
