package dnssec

import (
	"slices"

	"dotlocal/internal/dns/wire"
)

// typeNXNAME marks, in compact denial, a name that does not exist (RFC 9824 section 2).
const typeNXNAME wire.Type = 128

// denials are one zone's verified NSEC and NSEC3 records from one reply.
type denials struct {
	zone   wire.Name
	sets   []verified
	nsec   []nsec
	nsec3  []nsec3
	hasher *hasher
	// unsigned says that their section has no signature at all.
	unsigned bool
	// tooManyIterations says that an NSEC3 record was left out for that.
	tooManyIterations bool
}

// finding is what denials prove about a name. The zero value is nothing.
type finding struct {
	// exists comes with the types at the name: none for an empty non-terminal.
	exists bool
	types  bitmap
	// absent comes with the closest encloser. With optOut there may yet be an
	// unsigned delegation at or above the name (RFC 5155 section 6).
	absent, optOut bool
	encloser       wire.Name
}

// denialsOf verifies the NSEC and NSEC3 records in m that n's zone has signed.
func (w *validation) denialsOf(m *wire.Message, n *node) (*denials, *fault) {
	d := &denials{zone: n.zone, hasher: &w.hasher, unsigned: true}
	for i := range m.Authority {
		r := &m.Authority[i]
		d.unsigned = d.unsigned && covered(r) == 0
		if !isDenial(covered(r)) {
			continue
		}
		sig, ok := parseSignature(r)
		if !ok || sig.signer != n.zone || !r.Name.Under(n.zone) ||
			slices.ContainsFunc(d.sets, func(s verified) bool { return s.rrtype == sig.covered && s.name.Equal(r.Name) }) {
			continue
		}
		s := pick(m.Authority, r.Name, sig.covered)
		if len(s.records) > 1 && s.rrtype == wire.TypeNSEC {
			// At a zone cut each side has a record of its own.
			s.records = slices.DeleteFunc(s.records, func(r wire.Record) bool {
				parsed, _ := parseNSEC(&r)
				return parsed.types.has(wire.TypeSOA) != r.Name.Equal(n.zone)
			})
		}
		if len(s.records) == 0 {
			continue
		}
		if len(d.sets)+len(s.records) > maxDenials {
			return nil, s.tooCostly(maxDenials, "NSEC or NSEC3 records")
		}
		good, f := w.verify(s, n.zone, n.keys)
		if f != nil {
			return nil, f
		}
		d.sets = append(d.sets, good)
		for _, r := range s.records {
			// A wildcard's record proves nothing about the name that it is put under.
			r.Name = good.signature.owner(r.Name)
			d.add(&r)
		}
	}
	return d, nil
}

func isDenial(t wire.Type) bool { return t == wire.TypeNSEC || t == wire.TypeNSEC3 }

// add skips what is malformed or of an unknown kind (RFC 5155 sections 8.1 and 8.2).
func (d *denials) add(r *wire.Record) {
	if n, ok := parseNSEC(r); ok && n.next.Under(d.zone) {
		d.nsec = append(d.nsec, n)
	}
	switch n, ok := parseNSEC3(r); {
	case !ok || !r.Name.Parent().Equal(d.zone):
	case n.iterations > maxIterations:
		d.tooManyIterations = true
	default:
		d.nsec3 = append(d.nsec3, n)
	}
}

func (d *denials) ttl() uint32 {
	ttl := uint32(maxTTL)
	for i := range d.sets {
		ttl = min(ttl, d.sets[i].ttl)
	}
	return ttl
}

// mayDelegate reports whether any record is that of a delegation.
func (d *denials) mayDelegate() bool {
	return slices.ContainsFunc(d.nsec, func(n nsec) bool { return n.types.isDelegation() }) ||
		slices.ContainsFunc(d.nsec3, func(n nsec3) bool { return n.types.isDelegation() })
}

// find is for a name in the zone.
func (d *denials) find(name wire.Name) finding {
	name = name.Fold()
	if found := d.findNSEC(name); found.exists || found.absent {
		return found
	}
	return d.findNSEC3(name)
}

// provesNoName checks a name error (RFC 4035 section 5.4, RFC 5155 section 8.4).
func (d *denials) provesNoName(found finding) bool {
	return found.absent && d.find(wildcardOf(found.encloser)).absent
}

// provesNoData checks an empty answer (RFC 4035 section 5.4, RFC 5155 sections 8.5 to 8.7).
func (d *denials) provesNoData(found finding, name wire.Name, t wire.Type) bool {
	if found.absent {
		wildcard := d.find(wildcardOf(found.encloser))
		if !wildcard.exists {
			return found.optOut
		}
		found = wildcard
	}
	switch types := found.types; {
	case !found.exists || types.has(t) || types.has(wire.TypeCNAME): // RFC 6840 section 4.3
		return false
	case t == wire.TypeDS:
		return !types.has(wire.TypeSOA) || name.IsRoot() // only the parent knows
	default:
		return !types.isDelegation() // only the child knows (RFC 6840 section 4.1)
	}
}

// findExpansion finds name absent if nothing is closer to it than the wildcard of
// encloser (RFC 4035 section 5.3.4, RFC 5155 section 8.8).
func (d *denials) findExpansion(name, encloser wire.Name) finding {
	name, encloser = name.Fold(), encloser.Fold()
	if found := d.findNSEC(name); found.absent && found.encloser == encloser {
		return found
	}
	return d.findNextCloser(name, encloser)
}

// insecurity returns why found, though no worse than the zone means it to be, is
// not secure; or nil.
func (d *denials) insecurity(found finding, name wire.Name, t wire.Type) *insecurity {
	switch {
	case found.optOut: // RFC 5155 section 9.2
		return newInsecurity(name, t, wire.ErrorOther, "in a span of "+d.zone.String()+" that opts out of signing")
	case d.tooManyIterations && !found.exists && !found.absent:
		return newInsecurity(name, t, wire.ErrorUnsupportedIterations, "the NSEC3 records of "+d.zone.String()+" take too many iterations")
	}
	return nil
}

// lacking is the fault of a proof that failed.
func (d *denials) lacking(s *rrset, claim string) *fault {
	switch {
	case d.hasher.exhausted:
		return s.tooCostly(maxHashes, "NSEC3 hashes")
	case d.unsigned:
		return s.fault(Unsigned, wire.ErrorRRSIGsMissing, "nothing signed by %v proves %s", d.zone, claim)
	case len(d.sets) == 0:
		return s.fault(Invalid, wire.ErrorNSECMissing, "no signed NSEC or NSEC3 record of %v proves %s", d.zone, claim)
	}
	return s.fault(Invalid, wire.ErrorBogus, "the %v records of %v do not prove %s", d.sets[0].rrtype, d.zone, claim)
}
