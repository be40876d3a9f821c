package querier

import (
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// maxTTL caps what a device may claim; RFC 6762 section 10 suggests 75 minutes.
	maxTTL = 24 * 60 * 60
	// lastSecond is the life left to a record after a goodbye or a flush, and
	// the age below which a flush spares it (RFC 6762 sections 10.1, 10.2).
	lastSecond = time.Second
	// lossMemory is how long a link counts as lossy after a sign of it.
	lossMemory = 10 * time.Minute
)

// isShared reports whether many hosts may each add to an answer. The type
// decides, not the cache-flush bit, which devices both forget and misplace.
func isShared(name wire.Name, t wire.Type) bool {
	return t == wire.TypeANY || t == wire.TypePTR && !mdns.IsReverse(name)
}

// learn caches a response, whoever asked for it and whichever section a record
// is in (RFC 6762 section 18.1). Lookups are evaluated after the whole packet.
func (q *Querier) learn(l *linkState, p *mdns.Packet, oneShot bool) {
	var awaited []wire.Name
	var flush []*rrset
	for _, section := range [...][]wire.Record{p.Answers, p.Authority, p.Additional} {
		for _, r := range section {
			name := r.Name.Fold()
			e := q.learnRecord(l, name, r, inet.FamilyOf(p.Source.Addr()), oneShot)
			if e == nil {
				continue
			}
			if e.unique && !slices.Contains(flush, e.set) {
				flush = append(flush, e.set)
			}
			if len(q.pending[name]) > 0 && !slices.Contains(awaited, name) {
				awaited = append(awaited, name)
			}
		}
	}
	for _, s := range flush {
		for _, e := range s.entries {
			if q.now.sub(e.received) > lastSecond {
				q.doubt(e, lastSecond)
			}
		}
	}
	for _, name := range awaited {
		q.reviewName(name)
	}
	for n := q.cache.victim(); n != nil; n = q.cache.victim() {
		q.cache.evictions++
		q.removeNode(n)
	}
}

// learnRecord returns the entry if r added or renewed one.
func (q *Querier) learnRecord(l *linkState, name wire.Name, r wire.Record, family inet.Families, oneShot bool) *entry {
	n := l.nodes[name]
	if r.Class != wire.ClassIN {
		q.drops[DropClass]++
		return nil
	}
	// Other names are kept only when the policy has sent them to the link.
	if n == nil && !name.Below(wire.Local) && !mdns.IsReverse(name) && len(l.active[name]) == 0 && !q.misses.Has(q.now.time(), name) {
		q.drops[DropForeignName]++
		return nil
	}
	e := n.set(r.Type).find(r)
	if r.TTL == 0 {
		if e != nil {
			q.doubt(e, lastSecond)
		}
		return nil
	}
	isNew := e == nil
	if isNew {
		e = q.cache.add(l, name, r)
		if e == nil {
			q.drops[DropNameFull]++
			return nil
		}
		e.added = q.now
		q.misses.Delete(name)
	}
	if r.Type.IsAddress() && l.byAddr[e.data] == nil {
		l.byAddr[e.data] = e
	}
	newFamily := e.comesOver(family, q.now)
	q.renew(e, r, oneShot)
	if isNew {
		q.noteInterest(e, n == nil)
	} else if newFamily {
		q.notifyListings(e, mdns.Added, family)
	}
	return e
}

func (q *Querier) renew(e *entry, r wire.Record, oneShot bool) {
	name, ttl := e.set.node.name, min(r.TTL, maxTTL)
	if oneShot && !e.doubted && e.expires > q.now {
		// A legacy reply's TTL is capped, and says nothing against a longer one.
		ttl = max(ttl, e.remaining(q.now))
	}
	expires := q.now.add(seconds(ttl))
	if e.expires == 0 || e.doubted || expires < e.expires {
		q.cache.generation(name).Advance()
	}
	e.received, e.expires, e.ttl = q.now, expires, ttl
	// A flush bit on a browsing PTR would erase every other device's service.
	e.unique = r.Flush && !isShared(name, r.Type) || r.Type == wire.TypeNSEC
	e.doubted, e.refreshes, e.unanswered = false, 0, 0
	q.reschedule(e)
}

// noteInterest ties a new entry to the questions that were waiting for it.
func (q *Querier) noteInterest(e *entry, newNode bool) {
	n := e.set.node
	for _, a := range n.link.active[n.name] {
		q.cache.use(n)
		if a.lastSent == 0 {
			continue
		}
		if n.round(a.typ) == nil && newNode {
			n.noteAsked(a.typ, a.lastSent)
		}
		if newNode && a.local > 0 && a.sent+a.extras > 1 {
			n.link.lossyUntil = q.now.add(lossMemory)
		}
	}
	q.notify(e, mdns.Added)
}

// doubt cuts a record's life short, unless it is heard again.
func (q *Querier) doubt(e *entry, life time.Duration) {
	e.doubted, e.expires = true, min(e.expires, q.now.add(life))
	q.cache.generation(e.set.node.name).Advance()
	q.reschedule(e)
}

func (q *Querier) remove(e *entry) {
	q.cache.remove(e)
	e.set.node.link.noteLoss(e)
	q.notify(e, mdns.Removed)
}

func (q *Querier) removeNode(n *node) {
	for len(n.sets) > 0 {
		entries := n.sets[0].entries
		q.remove(entries[len(entries)-1])
	}
}
