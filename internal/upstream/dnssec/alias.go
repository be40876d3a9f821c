package dnssec

import (
	"slices"

	"dotlocal/internal/dns/wire"
)

// link is one part of an answer: an alias, records that were asked for, or, with
// no records, the denial of them.
type link struct {
	rrset
	// synthesized is the CNAME that a DNAME stands for. It has no signature
	// (RFC 6672 section 5.3.1), so it is made anew.
	synthesized *wire.Record
	// unvalidated says why there is no route.
	unvalidated *insecurity
	route       route
	// aliased says that the link is not at the name that was asked about.
	aliased bool
	// unfinished says that the server stopped at the alias before, and misled
	// that it went elsewhere.
	unfinished, misled bool
}

// aliasOf returns the DNAME within zone that applies to name, else name's CNAME.
// The set is empty if there is neither.
func aliasOf(answers []wire.Record, name, zone wire.Name) rrset {
	owner, t := name, wire.TypeCNAME
	for i := range answers {
		if r := &answers[i]; r.Type == wire.TypeDNAME && r.Class == wire.ClassIN && owner.Below(r.Name) && r.Name.Under(zone) {
			owner, t = r.Name, wire.TypeDNAME
		}
	}
	return pick(answers, owner, t)
}

// links follows m's aliases from name, whatever the order of the records. What is
// not on the way is left behind.
func (w *validation) links(m *wire.Message, name wire.Name) (links []link, f *fault) {
	t, asked := w.Question.Type, name
	for misled := false; ; {
		// A DNAME above the name's trust anchor has no say in it.
		anchor, _ := w.v.anchors.Closest(name)
		alias := aliasOf(m.Answers, name, anchor)
		if alias.rrtype == wire.TypeCNAME && !w.follows(m, &alias) {
			for _, s := range w.recordsAt(m, name) {
				l := w.newLink(m, s, name)
				l.aliased = !name.Equal(asked)
				if l.aliased && len(s.records) == 0 {
					l.unfinished, l.misled = !hasSOAAbove(m, name), misled
				}
				links = append(links, l)
			}
			return links, nil
		}
		w.aliases++
		if w.aliases > maxAliases {
			return nil, alias.tooCostly(maxAliases, "aliases in a row")
		}
		l := w.newLink(m, alias, name)
		target, ok := alias.records[0].Target()
		if ok && alias.rrtype == wire.TypeDNAME {
			target, ok = name.Rebase(alias.name, target)
			cname := wire.NewPointer(name, wire.TypeCNAME, alias.records[0].TTL, target)
			l.synthesized = &cname
			misled = misled || !slices.ContainsFunc(m.Answers, cname.Same)
		}
		if !ok {
			return nil, alias.fault(Invalid, wire.ErrorBogus, "leads to no valid name")
		}
		links = append(links, l)
		if (t == wire.TypeCNAME || t == wire.TypeANY) && !goesOn(m, target) {
			return links, nil // the synthesized record is the answer
		}
		name = target
	}
}

// follows reports whether a CNAME set leads on to the answer, and is not the answer itself.
func (w *validation) follows(m *wire.Message, cname *rrset) bool {
	switch t := w.Question.Type; {
	case len(cname.records) == 0 || t == wire.TypeCNAME:
		return false
	case t == wire.TypeANY:
		target, _ := cname.records[0].Target()
		return goesOn(m, target)
	default:
		return !has(m.Answers, cname.name, t)
	}
}

// goesOn reports whether the server has followed an alias that it need not have.
func goesOn(m *wire.Message, target wire.Name) bool {
	return m.Rcode == wire.NXDomain || slices.ContainsFunc(m.Answers, func(r wire.Record) bool { return r.Name.Equal(target) })
}

func hasSOAAbove(m *wire.Message, name wire.Name) bool {
	return slices.ContainsFunc(m.Authority, func(r wire.Record) bool { return r.Type == wire.TypeSOA && name.Under(r.Name) })
}

// recordsAt returns the sets at name that were asked for, or one empty set.
func (w *validation) recordsAt(m *wire.Message, name wire.Name) (sets []rrset) {
	if w.Question.Type == wire.TypeANY {
		for i := range m.Answers {
			r := &m.Answers[i]
			if r.Type != wire.TypeRRSIG && is(r, name, r.Type) && len(sets) <= maxChecks &&
				!slices.ContainsFunc(sets, func(s rrset) bool { return s.rrtype == r.Type }) {
				sets = append(sets, pick(m.Answers, name, r.Type))
			}
		}
	}
	if sets == nil {
		sets = append(sets, pick(m.Answers, name, w.Question.Type))
	}
	return sets
}

// newLink plans the walk for a set that answers for name.
func (w *validation) newLink(m *wire.Message, s rrset, name wire.Name) link {
	if len(s.records) > 0 && len(s.signatures) == 0 && len(m.Authority)+len(m.Additional) > 0 { // they may be in the wrong section
		s.signatures = pick(slices.Concat(m.Authority, m.Additional), s.name, s.rrtype).signatures
	}
	l := link{rrset: s}
	lowest := s.authoritative().Fold()
	anchor, anchored := w.v.anchors.Closest(lowest)
	if m.Rcode == wire.NXDomain && len(s.records) == 0 && !anchor.IsRoot() {
		// A zone above may deny that the anchor's own zone exists, as the public tree
		// does of a private one. As in Unbound, that is as secure as the zone above.
		if above := routeTo(m, &s, wire.Name{}, lowest); above.signed && anchor.Below(above.apex) {
			anchor, anchored = w.v.anchors.Closest(above.apex)
			w.result.AboveAnchor = true
		}
	}
	switch {
	case w.Exempt != nil && w.Exempt(name):
		l.unvalidated = newInsecurity(name, s.rrtype, wire.ErrorOther, "exempt from validation")
	case !anchored:
		l.unvalidated = newInsecurity(name, s.rrtype, wire.ErrorOther, "under no trust anchor")
	case s.rrtype == wire.TypeRRSIG && len(s.records) > 0:
		l.unvalidated = newInsecurity(name, s.rrtype, wire.ErrorOther, "signatures are not signed themselves")
	default:
		l.route = routeTo(m, &s, anchor, lowest)
	}
	return l
}

// routeTo leads to the lowest signer that could have signed s, or the denial of it.
// Without one it leads all the way, to find the unsigned zone that s must be in.
func routeTo(m *wire.Message, s *rrset, anchor, lowest wire.Name) route {
	r := route{anchor: anchor, target: lowest, apex: anchor}
	found := false
	consider := func(apex wire.Name, signed bool) {
		if lowest.Under(apex) && (apex.Below(r.apex) || apex == r.apex && !r.signed) {
			r.apex, r.signed, found = apex, signed, true
		}
	}
	if len(s.records) > 0 {
		for i := range s.signatures {
			consider(s.signatures[i].signer, true)
		}
	} else {
		for i := range m.Authority {
			switch record := &m.Authority[i]; {
			case record.Type == wire.TypeSOA:
				consider(record.Name.Fold(), false)
			case isDenial(covered(record)):
				if sig, ok := parseSignature(record); ok {
					consider(sig.signer, true)
				}
			}
		}
	}
	switch {
	case r.signed:
		r.target = r.apex
	case !found:
		r.apex = ancestor(lowest, 2) // most unsigned zones are just below a top-level domain
	}
	return r
}
