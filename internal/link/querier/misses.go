package querier

import (
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// maxMisses is more than can time out within mdns.MissMemory.
const maxMisses = 8192

type miss struct {
	name wire.Name
	// typ is ANY when the miss holds for every type.
	typ            wire.Type
	outcome        mdns.Outcome
	expires, asked instant
}

// misses remembers the lookups that timed out. The zero value is empty.
type misses struct {
	byName map[wire.Name][]*miss
	queue  []*miss // oldest first
}

func remembersMisses(k mdns.Lookup) bool { return !k.Remote && k.Link == mdns.AllLinks }

func (m *misses) find(k mdns.Lookup) *miss {
	for _, x := range m.byName[k.Name] {
		if x.typ == askType(k.Type) || x.typ == wire.TypeANY {
			return x
		}
	}
	return nil
}

func (m *misses) has(name wire.Name) bool { return len(m.byName[name]) > 0 }
func (m *misses) forget(name wire.Name)   { delete(m.byName, name) }

func (m *misses) add(now instant, k mdns.Lookup, outcome mdns.Outcome, asked instant) {
	if m.find(k) != nil || len(m.queue) >= maxMisses {
		return
	}
	x := &miss{k.Name, askType(k.Type), outcome, now.add(mdns.MissMemory), asked}
	if outcome == mdns.Miss && mdns.IsHostName(k.Name) {
		x.typ = wire.TypeANY
	}
	if m.byName == nil {
		m.byName = map[wire.Name][]*miss{}
	}
	m.byName[k.Name], m.queue = append(m.byName[k.Name], x), append(m.queue, x)
}

func (m *misses) expire(now instant) {
	for len(m.queue) > 0 && m.queue[0].expires <= now {
		without(m.byName, m.queue[0].name, m.queue[0])
		if m.queue = m.queue[1:]; len(m.queue) == 0 {
			*m = misses{}
		}
	}
}

// recallMiss answers from a remembered miss, and asks again in the background.
func (q *Querier) recallMiss(k mdns.Lookup) (mdns.Result, bool) {
	x := q.misses.find(k)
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
