package dnssec

import (
	"crypto/sha1" //nolint:gosec // NSEC3 has no other hash
	"encoding/base32"
	"encoding/hex"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

// nsec3 is an NSEC3 record. Its hashes are in upper-case base32hex, which sorts as they do.
type nsec3 struct {
	hashing
	owner, next string
	optOut      bool
	types       bitmap
}

type hashing struct {
	iterations uint16
	salt       string
}

// parseNSEC3 reads the data of RFC 5155 section 3.2.
func parseNSEC3(r *wire.Record) (nsec3, bool) {
	const saltAt, optOut = 5, 1
	d := r.Data
	if r.Type != wire.TypeNSEC3 || len(d) < saltAt || d[0] != dns.SHA1 || d[1]&^optOut != 0 {
		return nsec3{}, false
	}
	sizeAt := saltAt + int(d[saltAt-1])
	typesAt := sizeAt + 1 + sha1.Size
	if len(d) < typesAt || d[sizeAt] != sha1.Size {
		return nsec3{}, false
	}
	// The bitmap is that of an NSEC record.
	types, ok := wire.Record{Type: wire.TypeNSEC, Data: "\x00" + d[typesAt:]}.NSECTypes()
	n := nsec3{
		hashing: hashing{uint16At(d, 2), d[saltAt:sizeAt]},
		owner:   strings.ToUpper(r.Name.First()),
		next:    base32.HexEncoding.EncodeToString([]byte(d[sizeAt+1 : typesAt])),
		optOut:  d[1] == optOut,
		types:   types,
	}
	return n, ok && len(n.owner) == len(n.next)
}

func (n *nsec3) matches(hash string) bool { return n.owner == hash }

func (n *nsec3) covers(hash string) bool {
	if n.owner < n.next {
		return n.owner < hash && hash < n.next
	}
	return n.owner < hash || hash < n.next // the last record of the chain
}

// hasher computes each hash of one validation once, and only so many.
type hasher struct {
	hashes    map[hashInput]string
	rounds    int
	turn      *turn
	exhausted bool
}

type hashInput struct {
	hashing
	name wire.Name
}

func (h *hasher) hash(in hashInput) (string, bool) {
	if hash, ok := h.hashes[in]; ok {
		return hash, true
	}
	h.rounds += 1 + int(in.iterations)
	if len(h.hashes) >= maxHashes || h.rounds > ordinaryRounds && !h.turn.take() {
		h.exhausted = true
		return "", false
	}
	if h.hashes == nil {
		h.hashes = map[hashInput]string{}
	}
	hash := dns.HashName(in.name.ZoneFile(), dns.SHA1, in.iterations, hex.EncodeToString([]byte(in.salt)))
	h.hashes[in] = hash
	return hash, true
}

// search returns the first record that stands in a relation to name's hash, or nil.
func (d *denials) search(name wire.Name, related func(*nsec3, string) bool) *nsec3 {
	for i := range d.nsec3 {
		n := &d.nsec3[i]
		if hash, ok := d.hasher.hash(hashInput{n.hashing, name}); ok && related(n, hash) {
			return n
		}
	}
	return nil
}

// findNSEC3 makes the closest encloser proof of RFC 5155 section 8.3.
func (d *denials) findNSEC3(name wire.Name) finding {
	for encloser := name; ; encloser = encloser.Parent() {
		switch n := d.search(encloser, (*nsec3).matches); {
		case n == nil && encloser.Below(d.zone):
		case n != nil && encloser == name:
			return finding{exists: true, types: n.types}
		case n == nil || n.types.hidesDescendants():
			return finding{}
		default:
			return d.findNextCloser(name, encloser)
		}
	}
}

// findNextCloser is for an encloser that is known to exist.
func (d *denials) findNextCloser(name, encloser wire.Name) finding {
	n := d.search(ancestor(name, encloser.Depth()+1), (*nsec3).covers)
	if n == nil {
		return finding{}
	}
	return finding{absent: true, optOut: n.optOut, encloser: encloser}
}
