package dnssec

import (
	"slices"

	"dotlocal/internal/dns/wire"
)

// bitmap is the list of types in an NSEC or NSEC3 record (RFC 4034 section 4.1.2).
type bitmap []wire.Type

func (b bitmap) has(t wire.Type) bool { return slices.Contains(b, t) }

// isDelegation reports whether the record is the parent's, at a zone cut.
func (b bitmap) isDelegation() bool { return b.has(wire.TypeNS) && !b.has(wire.TypeSOA) }

// hidesDescendants reports whether the zone has no say in the names below
// (RFC 6840 section 4.1).
func (b bitmap) hidesDescendants() bool { return b.isDelegation() || b.has(wire.TypeDNAME) }

// nsec is an NSEC record, with its names folded.
type nsec struct {
	owner, next wire.Name
	types       bitmap
}

func parseNSEC(r *wire.Record) (nsec, bool) {
	types, ok := r.NSECTypes()
	if !ok {
		return nsec{}, false
	}
	next, _ := r.Target()
	return nsec{r.Name.Fold(), next.Fold(), types}, true
}

// covers reports whether name lies between the record's names. The last record of
// a zone leads back to the apex.
func (n *nsec) covers(name, zone wire.Name) bool {
	return compareNames(n.owner, name) < 0 && (n.next == zone || compareNames(name, n.next) < 0) &&
		(!name.Below(n.owner) || !n.types.hidesDescendants())
}

func (d *denials) findNSEC(name wire.Name) finding {
	for i := range d.nsec {
		if n := &d.nsec[i]; n.owner == name {
			return finding{exists: true, types: n.types}
		}
	}
	for i := range d.nsec {
		n := &d.nsec[i]
		if !n.covers(name, d.zone) {
			continue
		}
		if n.next.Below(name) {
			return finding{exists: true}
		}
		encloser := name
		for !n.owner.Under(encloser) && !n.next.Under(encloser) {
			encloser = encloser.Parent()
		}
		return finding{absent: true, encloser: encloser}
	}
	return finding{}
}

// compareNames orders folded names by their labels, the last first (RFC 4034 section 6.1).
func compareNames(a, b wire.Name) int {
	return slices.Compare(reversedLabels(make([]string, 0, 8), a), reversedLabels(make([]string, 0, 8), b))
}

func reversedLabels(labels []string, name wire.Name) []string {
	for ; !name.IsRoot(); name = name.Parent() {
		labels = append(labels, name.First())
	}
	slices.Reverse(labels)
	return labels
}
