package dnssec

import (
	"cmp"
	"slices"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

func (w *validation) judge() *fault {
	q := w.Question
	switch {
	case q.Class != wire.ClassIN:
		w.downgrade(newInsecurity(q.Name, q.Type, wire.ErrorOther, "only class IN is signed"))
	case !isAnswer(w.Reply):
		w.downgrade(newInsecurity(q.Name, q.Type, wire.ErrorOther, w.Reply.Rcode.String()+" is not signed"))
	default:
		return w.judgeReply(w.Reply, q.Name)
	}
	return nil
}

// judgeReply validates what m says about name.
func (w *validation) judgeReply(m *wire.Message, name wire.Name) *fault {
	links, f := w.links(m, name)
	if f != nil {
		return f
	}
	w.rcode = m.Rcode
	if len(links) > 1 {
		for i := range links {
			if l := &links[i]; l.unvalidated == nil && !l.unfinished {
				w.prefetch(w.known(l.route), l.route)
			}
		}
	}
	for i := range links {
		if f := w.judgeLink(m, &links[i], i == len(links)-1); f != nil {
			return f
		}
	}
	return nil
}

func (w *validation) judgeLink(m *wire.Message, l *link, last bool) *fault {
	if l.misled || l.unfinished && w.signed && l.unvalidated == nil && !l.route.signed {
		return w.finish(l)
	}
	if l.unvalidated != nil {
		w.downgrade(l.unvalidated)
		// Nothing else may ride along with signatures.
		w.signed = w.signed || l.rrtype == wire.TypeRRSIG && len(l.records) > 0
		w.keepInsecure(m, l)
		return nil
	}
	n, f := w.walk(l.route)
	switch {
	case f != nil:
		return f
	case n.insecure != nil:
		w.keepInsecure(m, l)
		return nil
	}
	w.signed = true
	switch {
	case len(l.records) == 0:
		return w.judgeDenial(m, l, n)
	case last && m.Rcode == wire.NXDomain:
		return l.fault(Invalid, wire.ErrorBogus, "has records, but is said not to exist")
	}
	return w.judgeRecords(m, l, n)
}

// finish asks for the end of an alias chain that the server has left out.
func (w *validation) finish(l *link) *fault {
	m, f := w.fetcher.get(l.name, l.rrtype)
	if f != nil {
		return f
	}
	w.signed = true
	return w.judgeReply(m, l.name)
}

func (w *validation) judgeRecords(m *wire.Message, l *link, n *node) *fault {
	good, f := w.verify(l.rrset, n.zone, n.keys)
	if f != nil {
		return f
	}
	step := good.step()
	if good.expanded() {
		if l.synthesized != nil { // RFC 6672 section 3.3
			return l.fault(Invalid, wire.ErrorBogus, "made from a wildcard")
		}
		d, f := w.denialsOf(m, n)
		if f != nil {
			return f
		}
		d.unsigned = false // the answer is signed
		found := d.findExpansion(l.name, ancestor(l.name, int(good.signature.labels)))
		if why := d.insecurity(found, l.name, l.rrtype); why != nil {
			w.downgrade(why)
		} else if !found.absent {
			return d.lacking(&l.rrset, "that the wildcard applies")
		}
		good.ttl = min(good.ttl, d.ttl())
		step.Detail += ", from a wildcard"
		w.keepProof(d.sets...)
	}
	w.note(step)
	w.answers = w.keep(w.answers, &good)
	if l.synthesized != nil {
		l.synthesized.TTL = good.ttl
		w.answers = append(w.answers, *l.synthesized)
	}
	return nil
}

func (w *validation) judgeDenial(m *wire.Message, l *link, n *node) *fault {
	d, f := w.denialsOf(m, n)
	if f != nil {
		return f
	}
	soa := pick(m.Authority, n.zone, wire.TypeSOA)
	found := d.find(l.name)
	proved := w.settleRcode(d, found, l)
	why := d.insecurity(found, l.name, l.rrtype)
	// Opt-out excuses no part of a proof; too many iterations excuse all.
	if !proved && (why == nil || found.optOut) {
		if l.unfinished || d.mayDelegate() && !found.exists && !found.absent || found.types.isDelegation() {
			return w.judgeBelow(m, l, d)
		}
		return d.lacking(&l.rrset, claimOf(m.Rcode))
	}
	if len(soa.records) > 0 {
		good, f := w.verify(soa, n.zone, n.keys)
		if f != nil {
			return f
		}
		w.keepProof(good)
	}
	w.keepProof(d.sets...)
	if why != nil {
		w.downgrade(why)
		return nil
	}
	w.result.Absent = w.rcode == wire.NXDomain || found.types.has(typeNXNAME)
	w.result.UnsignedZone = l.rrtype == wire.TypeDS && found.types.isDelegation()
	w.note(lookup.ChainStep{Name: l.name, Type: l.rrtype, Verdict: lookup.Secure,
		Detail: d.sets[0].rrtype.String() + " proves " + claimOf(w.rcode) + ", " + d.sets[0].key.signedBy})
	return nil
}

// settleRcode reports whether d proves a denial. The code is not signed, and
// servers get it wrong for empty non-terminals and after aliases. Where Unbound
// lets the proof decide, it does here.
func (w *validation) settleRcode(d *denials, found finding, l *link) bool {
	nameError := w.rcode == wire.NXDomain
	switch {
	case nameError && (found.types.has(typeNXNAME) || d.provesNoName(found)):
	case d.provesNoData(found, l.name, l.rrtype) && (!nameError || len(d.nsec) > 0):
		w.rcode = wire.NoError
	case l.aliased && d.provesNoName(found):
		w.rcode = wire.NXDomain
	default:
		return false
	}
	return true
}

// judgeBelow is for a denial that its signer's zone does not prove, but may not
// have to: the name can be in an unsigned zone further down, or the server has
// stopped at an alias.
func (w *validation) judgeBelow(m *wire.Message, l *link, d *denials) *fault {
	r := route{target: l.authoritative().Fold()}
	r.anchor, _ = w.v.anchors.Closest(r.target)
	n, f := w.walk(r)
	switch {
	case f == nil && n.insecure != nil:
		w.keepInsecure(m, l)
		return nil
	case l.unfinished:
		return w.finish(l)
	}
	return d.lacking(&l.rrset, claimOf(m.Rcode))
}

func claimOf(rcode wire.Rcode) string {
	if rcode == wire.NXDomain {
		return "that the name does not exist"
	}
	return "that there is no such record"
}

// keep appends a set with its signatures, none of which outlasts the one that was checked.
func (w *validation) keep(section []wire.Record, s *verified) []wire.Record {
	w.result.TTL = min(w.result.TTL, s.ttl)
	w.result.Expires = clock.Earliest(w.result.Expires, w.timeOf(s.signature.expiration))
	return s.appendTo(section, s.ttl)
}

func (w *validation) keepProof(sets ...verified) {
	for i := range sets {
		w.authority = w.keep(w.authority, &sets[i])
	}
}

// keepInsecure keeps a link as it came, for the sake of those that are signed.
func (w *validation) keepInsecure(m *wire.Message, l *link) {
	w.answers = l.appendTo(w.answers, maxTTL)
	if l.synthesized != nil {
		w.answers = append(w.answers, *l.synthesized)
	}
	if len(l.records) > 0 {
		return
	}
	proofs := w.authority
	for _, r := range m.Authority {
		t := cmp.Or(covered(&r), r.Type)
		if (isDenial(t) || t == wire.TypeSOA && l.name.Under(r.Name)) && !slices.ContainsFunc(proofs, r.Same) {
			w.authority = append(w.authority, r)
		}
	}
}
