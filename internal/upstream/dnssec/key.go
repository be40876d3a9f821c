package dnssec

import (
	"fmt"
	"strconv"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
)

// key is a DNSKEY record, read once for all the signatures that it will check.
type key struct {
	dns.DNSKEY
	data   string
	tag    uint16
	verify verifier
	// signedBy is the detail of the steps that it vouches for.
	signedBy string
}

func parseKey(r *wire.Record) (*key, bool) {
	d := r.Data
	if len(d) <= anchors.DataHead {
		return nil, false
	}
	k := &key{data: d, DNSKEY: anchors.ParseKey(r)}
	k.tag = k.KeyTag()
	k.signedBy = fmt.Sprintf("signed by key %d of %v (%s)", k.tag, r.Name.Fold(), algorithmName(k.Algorithm))
	return k, true
}

func algorithmName(algorithm uint8) string {
	if name, ok := dns.AlgorithmToString[algorithm]; ok {
		return name
	}
	return "algorithm " + strconv.Itoa(int(algorithm))
}

// signsZone reports whether k may sign records (RFC 4034 sections 2.1.1 and 2.1.2).
func (k *key) signsZone() bool { return k.Flags&dns.ZONE != 0 && k.Protocol == 3 }

// keysOf returns the keys of a set whose algorithms are known.
func (v *Validator) keysOf(s *rrset) []*key {
	var keys []*key
	colliding := map[[2]uint16]int{}
	for i := range s.records {
		k, ok := parseKey(&s.records[i])
		if !ok {
			continue
		}
		k.verify = v.verifierOf(k.Algorithm)
		id := [2]uint16{k.tag, uint16(k.Algorithm)}
		colliding[id]++
		if k.verify != nil && colliding[id] <= maxCollidingKeys {
			keys = append(keys, k)
		}
	}
	return keys
}

// unsupported says why a DS record, or a DNSKEY that is a trust anchor, is of no
// use; wire.ErrorOther if it is.
func (v *Validator) unsupported(r *wire.Record) wire.ErrorCode {
	switch d := r.Data; {
	case len(d) < anchors.DataHead:
		return wire.ErrorUnsupportedDigest
	case v.verifierOf(anchors.Algorithm(r)) == nil:
		return wire.ErrorUnsupportedAlgorithm
	case r.Type == wire.TypeDS && anchors.DigestSize(d[3]) == 0:
		return wire.ErrorUnsupportedDigest
	}
	return wire.ErrorOther
}

// vouches reports whether r, a supported DS record or trust anchor, names k.
func (w *validation) vouches(r *wire.Record, k *key) bool {
	if r.Type == wire.TypeDNSKEY {
		return r.Data == k.data
	}
	if uint16At(r.Data, 0) != k.tag || r.Data[2] != k.Algorithm {
		return false
	}
	w.digests++
	return w.digests <= maxDigests && anchors.Names(r, &k.DNSKEY)
}
