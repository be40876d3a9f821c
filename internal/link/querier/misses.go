package querier

import (
	"slices"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// maxMisses is more names than can time out within mdns.MissMemory.
const maxMisses = 8192

// miss is a lookup that timed out.
type miss struct {
	// typ is ANY when the miss holds for every type.
	typ            wire.Type
	outcome        mdns.Outcome
	expires, asked instant
}

func remembersMisses(k mdns.Lookup) bool { return !k.Remote && k.Link == mdns.AllLinks }

func (q *Querier) findMiss(k mdns.Lookup) *miss {
	misses, _ := q.misses.Get(q.now.time(), k.Name)
	for i, x := range misses {
		if x.expires > q.now && (x.typ == questionType(k.Type) || x.typ == wire.TypeANY) {
			return &misses[i]
		}
	}
	return nil
}

func (q *Querier) rememberMiss(k mdns.Lookup, outcome mdns.Outcome, asked instant) {
	if q.findMiss(k) != nil {
		return
	}
	x := miss{questionType(k.Type), outcome, q.now.add(mdns.MissMemory), asked}
	if outcome == mdns.Miss && mdns.IsHostName(k.Name) {
		x.typ = wire.TypeANY
	}
	// A name stays for as long as its latest miss.
	misses, _ := q.misses.Get(q.now.time(), k.Name)
	misses = slices.DeleteFunc(misses, func(old miss) bool { return old.expires <= q.now })
	q.misses.Put(q.now.time(), k.Name, append(misses, x), mdns.MissMemory)
}

// recallMiss answers from a remembered miss, and asks again in the background.
func (q *Querier) recallMiss(k mdns.Lookup) (mdns.Result, bool) {
	x := q.findMiss(k)
	if x == nil || !remembersMisses(k) {
		return mdns.Result{}, false
	}
	if q.now >= x.asked.add(firstGap) {
		x.asked = q.now
		for _, l := range q.links {
			q.owe(l, k.Name, k.Type, 1, false)
		}
	}
	return mdns.Result{Outcome: x.outcome}, true
}
