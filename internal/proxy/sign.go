package proxy

import (
	"errors"
	"slices"
	"strings"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const (
	// maxSignedSize bounds the answers of a signed reply, uncompressed. Unbound checks
	// a set in a buffer of 64 KiB, and the signatures must fit the message too.
	maxSignedSize = 60_000
	// datagramSize is the listener's largest UDP reply.
	datagramSize = 1232
)

// retryOverTCP costs no signature. A resolver comes back; a forged source cannot.
var retryOverTCP = lookup.Answer{Authoritative: true, Truncated: true, Source: lookup.FromLink}

// replySigner adds what RFC 4035 section 3.1 wants in one reply.
type replySigner struct {
	*signer
	zones zoneTable
	req   lookup.Request
}

// secure returns answer as a client is to get it from a signed zone.
func (s replySigner) secure(answer lookup.Answer) lookup.Answer {
	q := s.req.Question
	if answer.Rcode != wire.NoError || !s.req.DNSSECOK && q.Type != wire.TypeRRSIG {
		return answer
	}
	z := s.zones.find(q.Name)
	if len(z.keys()) == 0 {
		return answer
	}
	var err error
	if q.Type == wire.TypeRRSIG {
		answer, err = s.signaturesAt(z, q.Name)
	} else {
		answer, err = s.signSections(answer)
	}
	switch {
	case err == nil:
		return answer
	case errors.Is(err, errSigningRate) && s.req.Datagram:
		return retryOverTCP
	}
	return lookup.Failure(wire.ServFail, wire.ErrorOther, err.Error())
}

func (s replySigner) signSections(answer lookup.Answer) (_ lookup.Answer, err error) {
	if len(answer.Authority) > 0 { // NODATA, for the name asked or where its aliases lead
		name := s.req.Question.Name
		if n := len(answer.Answers); n > 0 {
			name, _ = answer.Answers[n-1].Target()
		}
		nsec := s.zones.find(name).noData(name, s.req.Question.Type)
		if s.req.Question.Type == wire.TypeANY { // it cannot deny every type, being of one
			answer.Answers, answer.Authority = []wire.Record{nsec}, nil
		} else {
			answer.Authority = append(slices.Clip(answer.Authority), nsec)
		}
	}
	answer.Answers, err = s.signAll(fitting(answer.Answers))
	if err == nil {
		answer.Authority, err = s.signAll(answer.Authority)
	}
	if err == nil {
		answer.Additional = s.signAdditional(answer.Additional)
	}
	return answer, err
}

// signaturesAt answers a question for RRSIG with those of the one set that every
// name has, as RFC 8482 section 7 allows. No NSEC record could deny the type.
func (s replySigner) signaturesAt(z *zone, name wire.Name) (lookup.Answer, error) {
	signatures, err := s.signSet([]wire.Record{z.noData(name, wire.TypeRRSIG)})
	return z.reply(signatures), err
}

// signAll returns the sets of records, each followed by its signatures.
func (s replySigner) signAll(records []wire.Record) (signed []wire.Record, err error) {
	for _, set := range sets(records) {
		signatures, err := s.signSet(set)
		if err != nil {
			return nil, err
		}
		signed = append(append(signed, set...), signatures...)
	}
	return signed, nil
}

// signAdditional is signAll for records that a reply can do without. It stops at the
// first set that cannot be signed, or cannot be sent.
func (s replySigner) signAdditional(records []wire.Record) (signed []wire.Record) {
	size := 0 // of what no compression shortens
	for _, set := range sets(records) {
		if _, own := s.zones.find(set[0].Name).immediate(set[0].Name, set[0].Type); own {
			continue // a device must not speak for the proxy under its signature
		}
		signatures, err := s.signSet(set)
		for _, r := range signatures {
			size += len(r.Data)
		}
		if err != nil || s.req.Datagram && size > datagramSize {
			break
		}
		signed = append(append(signed, set...), signatures...)
	}
	return signed
}

// signSet signs in the set's own zone: a list of services brings along addresses
// from the zone of the hosts.
func (s replySigner) signSet(set []wire.Record) ([]wire.Record, error) {
	z := s.zones.find(set[0].Name)
	return s.sign(z, set, func() signClass {
		switch {
		case (set[0].Type != wire.TypeNSEC || isUsual(s.req.Question.Type)) && z.isKnown(set[0].Name):
			return knownName
		case s.req.Datagram:
			return otherOverUDP
		}
		return otherOverTCP
	})
}

// isUsual reports whether clients and resolvers ask for t in their daily work. Each
// of the hundreds of other types has a denial of its own, at every name.
func isUsual(t wire.Type) bool {
	switch t {
	case wire.TypeA, wire.TypeAAAA, wire.TypePTR, wire.TypeSRV, wire.TypeTXT, wire.TypeHTTPS, wire.TypeNS, wire.TypeDS, wire.TypeSOA:
		return true
	}
	return false
}

// isKnown reports whether name is one of the few that exist without a client having
// made them up: the apex, a step below it towards the services, or a name on the link.
func (z *zone) isKnown(name wire.Name) bool {
	head, _ := name.Fold().Trim(z.apex)
	isStep := head.Depth() == 1 && head.IsService()
	return head.IsRoot() || isStep || slices.Contains(adminServices, head) || isEnumeration(head, richText) || len(z.cachedTypes(name)) > 0
}

// sets groups records by owner and type, in the order in which each first comes.
func sets(records []wire.Record) (grouped [][]wire.Record) {
	for _, r := range records {
		i := slices.IndexFunc(grouped, func(set []wire.Record) bool { return set[0].Type == r.Type && set[0].Name.Equal(r.Name) })
		if i < 0 {
			i, grouped = len(grouped), append(grouped, nil)
		}
		grouped[i] = append(grouped[i], r)
	}
	return grouped
}

// fitting leaves out the answers that no signed reply has room for, since part of a
// set would fail under the signature of the whole. It keeps the same ones each time.
func fitting(records []wire.Record) []wire.Record {
	size := 0
	for _, r := range records {
		size += r.Len()
	}
	if size <= maxSignedSize {
		return records
	}
	records = slices.Clone(records)
	aliases := slices.IndexFunc(records, func(r wire.Record) bool { return r.Type != wire.TypeCNAME })
	slices.SortFunc(records[max(aliases, 0):], func(a, b wire.Record) int { return strings.Compare(a.Data, b.Data) })
	for size > maxSignedSize {
		last := len(records) - 1
		records, size = records[:last], size-records[last].Len()
	}
	return records
}
