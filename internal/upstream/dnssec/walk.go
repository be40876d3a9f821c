package dnssec

import (
	"fmt"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// maxAhead is how many labels of a walk are asked about at once.
const maxAhead = 8

// node is what a walk down from a trust anchor knows at one name. It never changes.
type node struct {
	name wire.Name
	// zone is the apex of the zone that name is in, and keys are its keys.
	zone wire.Name
	keys []*key
	// insecure is set if the chain of trust ends here, and there are no keys.
	insecure *insecurity
	steps    []lookup.ChainStep
	// The node holds from since, in case the clock is set back, to until.
	since, until time.Time
}

// route is a walk to be made.
type route struct {
	// anchor is the closest to target, so that each name has one node.
	anchor, target wire.Name
	// apex is where the zone is said to begin: at a signer or an SOA record. For
	// want of either it is a guess.
	apex wire.Name
	// signed says that apex is a signer.
	signed bool
}

// known returns the lowest node on r that is remembered, or nil.
func (w *validation) known(r route) *node {
	w.v.mu.Lock()
	defer w.v.mu.Unlock()
	for name := r.target; ; name = name.Parent() {
		// Requests that run side by side bring slightly different times.
		if n, ok := w.v.nodes.Get(w.Now, name); ok && n.since.Sub(w.Now) < time.Minute {
			return n
		}
		if name == r.anchor {
			return nil
		}
	}
}

func (w *validation) remember(n *node, ttl uint32) *node {
	life := time.Duration(ttl) * time.Second
	n.since, n.until = w.Now, w.Now.Add(life)
	if ttl > 0 {
		w.v.mu.Lock()
		w.v.nodes.Put(w.Now, n.name, n, life)
		w.v.mu.Unlock()
	}
	return n
}

func (w *validation) remaining(n *node) uint32 { return uint32(max(0, n.until.Sub(w.Now)/time.Second)) }

// prefetch asks at once for what a walk from n, or from the anchor if that is nil,
// is nearly sure to need. Below an unsigned zone's apex nothing is needed.
func (w *validation) prefetch(n *node, r route) {
	from, zone := r.anchor.Depth(), r.anchor.Depth()
	switch {
	case n == nil:
		w.fetcher.start(r.anchor, wire.TypeDNSKEY)
	case n.insecure != nil || n.name == r.target:
		return
	default:
		from, zone = n.name.Depth(), n.zone.Depth()
	}
	// The more labels have gone by without a zone cut, the more are asked about.
	to := min(max(r.apex.Depth(), from+1+(from-zone)/2), from+maxAhead, r.target.Depth())
	for depth := from + 1; depth <= to; depth++ {
		name := ancestor(r.target, depth)
		w.fetcher.start(name, wire.TypeDS)
		if depth == 1 || r.signed && name == r.apex { // nearly every top-level domain is signed
			w.fetcher.start(name, wire.TypeDNSKEY)
		}
	}
}

// walk returns the node of r's target, or the one above it at which the chain of
// trust ends. It notes the steps, and the verdict if that is insecure.
func (w *validation) walk(r route) (*node, *fault) {
	n := w.known(r)
	for n == nil || n.insecure == nil && n.name != r.target {
		w.prefetch(n, r)
		var f *fault
		if n == nil {
			n, f = w.enter(r.anchor, w.v.anchors.Of(r.anchor), nil, maxTTL)
		} else {
			w.note(n.steps...)
			n, f = w.descend(n, ancestor(r.target, n.name.Depth()+1))
		}
		if f != nil {
			return nil, f
		}
	}
	w.note(n.steps...)
	if n.insecure != nil {
		w.downgrade(n.insecure)
	}
	return n, nil
}

// descend finds out whether a zone begins at name, one label below parent.
func (w *validation) descend(parent *node, name wire.Name) (*node, *fault) {
	// A server that has both zones may have sent the proof along with the answer.
	if d, f := w.denialsOf(w.Reply, parent); f == nil && d.mayDelegate() {
		if found := d.find(name); found.exists && found.types.isDelegation() && !found.types.has(wire.TypeDS) {
			return w.cross(parent, name, d)
		}
	}
	m, f := w.fetcher.get(name, wire.TypeDS)
	if f != nil {
		return nil, f
	}
	s := pick(m.Answers, name, wire.TypeDS)
	if len(s.records) == 0 {
		s = aliasOf(m.Answers, name, parent.zone)
	}
	if len(s.records) == 0 {
		d, f := w.denialsOf(m, parent)
		if f != nil {
			return nil, f
		}
		return w.cross(parent, name, d)
	}
	good, f := w.verify(s, parent.zone, parent.keys)
	switch {
	case f != nil:
		return nil, f
	case s.rrtype != wire.TypeDS && good.expanded():
		return w.within(parent, name, 0), nil // anyone can put it under a zone's name, so it is not kept
	case s.rrtype != wire.TypeDS:
		return w.within(parent, name, good.ttl), nil // an alias is no zone cut
	case good.expanded():
		return nil, s.fault(Invalid, wire.ErrorBogus, "made from a wildcard")
	}
	w.note(good.step())
	return w.enter(name, s.records, append(slices.Clip(parent.steps), good.step()), good.ttl)
}

// within makes the node of a name that is in its parent's zone.
func (w *validation) within(parent *node, name wire.Name, ttl uint32) *node {
	n := *parent
	n.name = name
	return w.remember(&n, min(ttl, w.remaining(parent)))
}

// cross goes on to a name that is said to have no DS record (RFC 4035 section 5.2,
// RFC 6840 section 4.4).
func (w *validation) cross(parent *node, name wire.Name, d *denials) (*node, *fault) {
	ttl := min(d.ttl(), maxNegativeTTL)
	found := d.find(name)
	why := d.insecurity(found, name, wire.TypeDS)
	switch {
	case why != nil:
	case found.absent:
		return w.within(parent, name, ttl), nil
	case !found.exists || found.types.has(wire.TypeDS) || found.types.has(wire.TypeSOA):
		return nil, d.lacking(&rrset{name: name, rrtype: wire.TypeDS}, "that there is none")
	case !found.types.isDelegation():
		return w.within(parent, name, ttl), nil
	default:
		why = newInsecurity(name, wire.TypeDS, wire.ErrorOther, fmt.Sprintf("%v proves that there is none: the zone is not signed", parent.zone))
	}
	return w.remember(&node{name: name, insecure: why, steps: parent.steps}, ttl), nil
}

// enter validates the keys of the zone at name by the records that vouch for it:
// its DS set, which steps lead to and which lasts for ttl, or its trust anchors.
func (w *validation) enter(name wire.Name, vouchers []wire.Record, steps []lookup.ChainStep, ttl uint32) (*node, *fault) {
	usable := slices.DeleteFunc(slices.Clone(vouchers), func(r wire.Record) bool { return w.v.unsupported(&r) != wire.ErrorOther })
	if len(usable) == 0 { // RFC 4035 section 5.2, RFC 6840 section 5.2
		code, detail := w.v.unsupported(&vouchers[0]), "its algorithm is not supported"
		if code == wire.ErrorUnsupportedDigest {
			detail = "its digest type is not supported"
		}
		return w.remember(&node{name: name, insecure: newInsecurity(name, vouchers[0].Type, code, detail), steps: steps}, ttl), nil
	}
	m, f := w.fetcher.get(name, wire.TypeDNSKEY)
	if f != nil {
		return nil, f
	}
	s := pick(m.Answers, name, wire.TypeDNSKEY)
	keys := w.v.keysOf(&s)
	entries := slices.DeleteFunc(slices.Clone(keys), func(k *key) bool {
		return !slices.ContainsFunc(usable, func(r wire.Record) bool { return w.vouches(&r, k) })
	})
	voucher := "its DS record"
	if steps == nil {
		voucher = "the trust anchor"
	}
	switch {
	case len(s.records) == 0:
		return nil, s.fault(Unsigned, wire.ErrorDNSKEYMissing, "no keys, in spite of %s", voucher)
	case w.digests > maxDigests:
		return nil, s.tooCostly(maxDigests, "digests of keys")
	case len(entries) == 0:
		return nil, s.fault(Invalid, wire.ErrorDNSKEYMissing, "no key matches %s", voucher)
	}
	good, f := w.verify(s, name, entries)
	if f != nil {
		return nil, f
	}
	step, size := good.step(), 0
	step.Detail += ", which matches " + voucher
	for _, k := range keys {
		size += len(k.data)
	}
	if size > maxKeyBytes {
		ttl = 0
	}
	return w.remember(&node{name: name, zone: name, keys: keys, steps: append(steps, step)}, min(ttl, good.ttl)), nil
}
