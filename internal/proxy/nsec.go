package proxy

import (
	"crypto/sha1"
	"slices"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

// possibleTypes are the ranges of data types that are assigned, next to be, or for
// private use (RFC 6895 section 3.1). To list all 65,536 would take 8 kB.
var possibleTypes = [...]struct{ first, last wire.Type }{{1, 127}, {256, 271}, {65280, 65534}}

// noData returns the NSEC record that denies type t at name, and as little else as
// it can (RFC 8766 section 7.2, RFC 4470). Resolvers answer from it for every type
// that it leaves out (RFC 8198), and the link was asked about only one, so it lists
// all the others. CNAME cannot be among them (RFC 6840 section 4.3).
func (z *zone) noData(name wire.Name, t wire.Type) wire.Record {
	types := z.cachedTypes(name)
	for _, span := range possibleTypes {
		for other := span.first; other <= span.last; other++ {
			types = append(types, other)
		}
	}
	types = slices.DeleteFunc(types, func(other wire.Type) bool { return other == t || other == wire.TypeCNAME || !isProxied(other) })
	if name.Equal(z.apex) {
		types = append(types, wire.TypeSOA, wire.TypeNS, wire.TypeDNSKEY)
	}
	return wire.NewNSEC(name, maxTTL, z.successor(name.Fold()), append(types, wire.TypeRRSIG, wire.TypeNSEC)...)
}

// cachedTypes returns the types that the link is known to have at name.
func (z *zone) cachedTypes(name wire.Name) []wire.Type {
	if onLink, fits := z.toLink(name); fits {
		var types []wire.Type
		for _, f := range z.querier.Peek(onLink, wire.TypeANY, int(z.ifIndex.Load())) {
			types = append(types, f.Type)
		}
		return slices.Compact(types)
	}
	return nil
}

// typeList answers a question for NSEC or NSEC3 from the records at name: it lists
// their types, and covers no other name (RFC 8766 section 5.5.3).
func (z *zone) typeList(name wire.Name, t wire.Type, records []wire.Record) []wire.Record {
	var types []wire.Type
	for _, r := range records {
		types = append(types, r.Type)
	}
	switch signed := len(z.keys()) > 0; {
	case signed && t == wire.TypeNSEC:
		// Every name has one, since no NSEC record can deny its own type. It must not be
		// kept, as it would deny what a device leaves out of its answer to ANY.
		return []wire.Record{wire.NewNSEC(name, 0, z.successor(name.Fold()), append(types, wire.TypeRRSIG, wire.TypeNSEC)...)}
	case signed, len(records) == 0: // validators take NSEC3 only under a hashed name
		return nil
	case t == wire.TypeNSEC:
		return []wire.Record{wire.NewNSEC(name, maxTTL, z.successor(name), append(types, wire.TypeNSEC)...)}
	}
	// SHA-1 with no flags, iterations or salt (RFC 9276), then the next hash.
	next := sha1.Sum(name.Fold().Append(nil))
	for i := range slices.Backward(next[:]) {
		next[i]++
		if next[i] != 0 {
			break
		}
	}
	r := wire.NewNSEC(name, maxTTL, wire.Name{}, types...)
	r.Type, r.Data = t, string([]byte{dns.SHA1, 0, 0, 0, 0, sha1.Size})+string(next[:])+r.Data[1:]
	return []wire.Record{r}
}

// successor returns the next possible name of the zone in canonical order (RFC 4471
// section 3.1.2), or after the last one the apex.
func (z *zone) successor(name wire.Name) wire.Name {
	if child, err := name.Child("\x00"); err == nil {
		return child
	}
	for name = name.Fold(); name.Below(z.apex); name = name.Parent() {
		label := []byte(name.First())
		if longer, err := name.Parent().Child(string(label) + "\x00"); err == nil {
			return longer
		}
		for i, c := range slices.Backward(label) {
			if c == 0xff {
				continue
			}
			label[i]++
			if label[i] == 'A' { // capitals sort as small letters
				label[i] = 'Z' + 1
			}
			sibling, _ := name.Parent().Child(string(label[:i+1]))
			return sibling
		}
	}
	return name
}
