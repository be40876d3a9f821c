package querier

import (
	"maps"
	"net/netip"
	"time"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// reconfirmQueries go out at 0, 1 and 3 s; RFC 6762 section 10.4 asks for two or more.
	reconfirmQueries = 3
	// maxRelated is about as many services as one reply has room to describe.
	maxRelated = 256
)

// Peek returns the cached records of a type, or with ANY all but NSEC. It never
// causes a query.
func (q *Querier) Peek(now time.Time, name wire.Name, t wire.Type, index int) []mdns.Found {
	q.tick(now)
	name = name.Fold()
	var found []mdns.Found
	for _, l := range q.scope(index) {
		for _, s := range l.nodes[name].matching(t) {
			for _, e := range s.entries {
				found = append(found, e.found(q.now))
			}
		}
	}
	return found
}

// NameOf returns the cached PTR records of addr or, failing those, one made
// from an address record. It never causes a query.
func (q *Querier) NameOf(now time.Time, addr netip.Addr) []mdns.Found {
	reverse := wire.ReverseName(addr)
	if found := q.Peek(now, reverse, wire.TypePTR, mdns.AllLinks); len(found) > 0 {
		return found
	}
	for _, l := range q.links {
		if e := l.byAddr[string(addr.AsSlice())]; e != nil {
			return []mdns.Found{{Record: wire.NewPointer(reverse, wire.TypePTR, e.remaining(q.now), e.set.node.owner), Link: l.Index}}
		}
	}
	return nil
}

// Related returns the cached records that RFC 6763 section 12 adds to answers:
// for a PTR the SRV and TXT, and for an SRV the addresses, each from the same link.
func (q *Querier) Related(now time.Time, answers []mdns.Found) []mdns.Found {
	var related []mdns.Found
	seen := map[*node]bool{}
	var follow func(from mdns.Found)
	follow = func(from mdns.Found) {
		types := []wire.Type{wire.TypeSRV, wire.TypeTXT}
		if from.Type == wire.TypeSRV {
			types = []wire.Type{wire.TypeA, wire.TypeAAAA}
		} else if from.Type != wire.TypePTR {
			return
		}
		target, _ := from.Target()
		for _, l := range q.scope(from.Link) {
			if n := l.nodes[target.Fold()]; n != nil && !seen[n] {
				seen[n] = true
				found := append(q.Peek(now, target, types[0], l.Index), q.Peek(now, target, types[1], l.Index)...)
				related = append(related, found...)
				for _, f := range found {
					follow(f)
				}
			}
		}
	}
	for _, f := range answers[:min(len(answers), maxRelated)] {
		follow(f)
	}
	return related
}

// Dump returns every cached record, in no order.
func (q *Querier) Dump(now time.Time) []mdns.Found {
	q.tick(now)
	found := make([]mdns.Found, 0, q.cache.records)
	for _, e := range q.cache.schedule {
		found = append(found, e.found(q.now))
	}
	return found
}

// Reconfirm asks for the records again, and drops those that are not heard
// within ten seconds (RFC 6762 section 10.4). It returns how many there are.
func (q *Querier) Reconfirm(now time.Time, d mdns.Dispute) int {
	q.tick(now)
	name, count := d.Name.Fold(), 0
	one := wire.Record{Name: name, Type: d.Type, Class: wire.ClassIN, Data: d.Data}
	for _, l := range q.scope(d.Link) {
		for _, s := range l.nodes[name].matching(d.Type) {
			for _, e := range s.entries {
				if d.Data == "" || e.record(0).Same(one) {
					count++
					q.doubt(e, doubtPeriod)
					q.owe(l, name, s.typ, reconfirmQueries, d.Remote)
				}
			}
		}
	}
	return count
}

// Flush forgets the records and misses of a name, or of all names if it is the
// root. It returns how many records there were.
func (q *Querier) Flush(now time.Time, name wire.Name) int {
	q.tick(now)
	name, before := name.Fold(), q.cache.records
	if name.IsRoot() {
		q.misses.Clear()
	}
	q.misses.Delete(name)
	for _, l := range q.links {
		if name.IsRoot() {
			q.forgetLink(l)
			q.askAgain(l)
		} else if n := l.nodes[name]; n != nil {
			q.removeNode(n)
			for _, w := range q.watches[name] {
				if l.in(w.Link) {
					q.want(l, name, w.Type, q.now, w.givesWay())
				}
			}
		}
	}
	return before - q.cache.records
}

// Stats are the querier's counters.
type Stats struct {
	Records   int
	Bytes     int
	Evictions uint64
	Misses    int
	Pending   int
	Watches   int
	Drops     map[Drop]uint64
	// ByLink is keyed by index.
	ByLink map[int]LinkStats
}

// LinkStats are the counters of one link.
type LinkStats struct {
	Names   int
	Queries uint64
	// Heard counts the accepted packets from other machines.
	Heard uint64
	Lossy bool
}

// Stats returns the counters.
func (q *Querier) Stats(now time.Time) Stats {
	q.tick(now)
	s := Stats{
		Records: q.cache.records, Bytes: q.cache.bytes, Evictions: q.cache.evictions,
		Misses: q.misses.Len(), Pending: q.pendingCount[0] + q.pendingCount[1], Watches: q.watchCount,
		Drops: maps.Clone(q.drops), ByLink: map[int]LinkStats{},
	}
	for _, l := range q.links {
		s.ByLink[l.Index] = LinkStats{Names: len(l.nodes), Queries: l.sent, Heard: l.heard, Lossy: q.now < l.lossyUntil}
	}
	return s
}
