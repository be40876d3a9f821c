package querier

import (
	"container/heap"
	"container/list"
	"hash/maphash"
	"slices"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// maxCacheBytes, over all links, holds some 10,000 devices with a service each.
	maxCacheBytes = 16 << 20
	// One name may not crowd out the others, nor make its own upkeep slow.
	maxNodeShare = 4
	maxTypes     = 16
	maxSetSize   = 256
	maxSharedSet = 16384

	// What each takes on the heap, beside names and data.
	nodeCost, setCost, entryCost, indexCost = 200, 72, 104, 40

	// indexFrom is the size from which a set finds records by map.
	indexFrom = 16
	// stripes is the number of generations among which names are shared out.
	stripes = 1024
)

// node is all that one link has said about one name. It lives while it has records.
type node struct {
	link   *linkState
	name   wire.Name // folded
	owner  wire.Name // as the device spells it
	sets   []*rrset
	rounds []round
	bytes  int
	place  *list.Element
	used   bool
}

// round remembers that a question was asked while the node lived, which is what
// lets silence stand for absence.
type round struct {
	typ         wire.Type // as in ask
	first, last instant
}

type rrset struct {
	node    *node
	typ     wire.Type
	entries []*entry
	index   map[string]*entry // by folded data; nil while the set is small
	// observed is when another host's query last counted, for each family.
	observed [2]instant
}

type entry struct {
	set  *rrset
	data string
	// added is when the record first came, received when it last did.
	added, received, expires instant
	// due is when maintain must look at it: expires, or a watch's refresh.
	due       instant
	ttl       uint32
	heapIndex int32
	setIndex  int32
	// otherLife, unless 0, is for how many milliseconds after received it also lives in
	// the other family (family.go).
	otherLife int32
	family    inet.Families // over which it last came
	unique    bool
	// doubted marks a record whose life was cut short; it is no known answer.
	doubted        bool
	refreshes      uint8 // how many of the refresh points have been used
	otherRefreshes uint8
	unanswered     uint8
}

// cache keeps the books for the nodes of all links.
type cache struct {
	limit, bytes, records int
	evictions             uint64
	schedule              schedule
	// Eviction takes the oldest overheard node, and only when there is none the
	// one that clients have used least recently.
	overheard, used list.List
	seed            maphash.Seed
	generations     [stripes]lookup.Generation
}

func (c *cache) init(limit int) { c.limit, c.seed = limit, maphash.MakeSeed() }

func (c *cache) generation(name wire.Name) *lookup.Generation {
	return &c.generations[maphash.String(c.seed, name.Wire())%stripes]
}

func (c *cache) nextDue() instant {
	if len(c.schedule) == 0 {
		return never
	}
	return c.schedule[0].due
}

func (c *cache) charge(n *node, bytes int) {
	n.bytes += bytes
	c.bytes += bytes
}

func (c *cache) listOf(n *node) *list.List {
	if n.used {
		return &c.used
	}
	return &c.overheard
}

// use marks n as wanted by a client.
func (c *cache) use(n *node) {
	if n.used {
		c.used.MoveToBack(n.place)
		return
	}
	c.overheard.Remove(n.place)
	n.used, n.place = true, c.used.PushBack(n)
}

// overheardUnderPressure is the names that are kept for nobody while memory is short.
const overheardUnderPressure = 2048

// victim returns the node to evict, or nil while the cache is within its limit.
func (c *cache) victim() *node {
	if c.bytes <= c.limit && (!pressure.High() || c.overheard.Len() <= overheardUnderPressure) {
		return nil
	}
	oldest := c.overheard.Front()
	if oldest == nil {
		oldest = c.used.Front()
	}
	n, _ := oldest.Value.(*node)
	return n
}

// add stores a new record, or returns nil if its name has no room for it.
func (c *cache) add(l *linkState, name wire.Name, r wire.Record) *entry {
	n := l.nodes[name]
	if n == nil {
		n = &node{link: l, name: name, owner: r.Name}
		n.place = c.overheard.PushBack(n)
		l.nodes[name] = n
		c.charge(n, nodeCost+2*name.Len())
	} else if !c.hasRoom(n, r) {
		return nil
	}
	s := n.set(r.Type)
	if s == nil {
		s = &rrset{node: n, typ: r.Type}
		n.sets = append(n.sets, s)
		c.charge(n, setCost)
	}
	e := &entry{set: s, data: r.Data, due: never, setIndex: int32(len(s.entries))}
	s.entries = append(s.entries, e)
	if s.index != nil {
		s.index[r.FoldedData()] = e
	} else if len(s.entries) > indexFrom {
		s.index = make(map[string]*entry, len(s.entries))
		for _, e := range s.entries {
			s.index[e.key()] = e
		}
	}
	heap.Push(&c.schedule, e)
	c.charge(n, e.cost())
	c.records++
	return e
}

func (c *cache) hasRoom(n *node, r wire.Record) bool {
	s := n.set(r.Type)
	switch {
	case n.bytes+entryCost+len(r.Data) > c.limit/maxNodeShare:
		return false
	case s == nil:
		return len(n.sets) < maxTypes
	case isShared(n.name, r.Type):
		return len(s.entries) < maxSharedSet
	}
	return len(s.entries) < maxSetSize
}

// remove deletes e, and its set and node if they are then empty.
func (c *cache) remove(e *entry) {
	s, n := e.set, e.set.node
	heap.Remove(&c.schedule, int(e.heapIndex))
	last := s.entries[len(s.entries)-1]
	s.entries[e.setIndex], last.setIndex = last, e.setIndex
	s.entries = slices.Delete(s.entries, len(s.entries)-1, len(s.entries))
	if s.index != nil {
		delete(s.index, e.key())
	}
	if n.link.byAddr[e.data] == e {
		delete(n.link.byAddr, e.data)
	}
	c.charge(n, -e.cost())
	c.records--
	c.generation(n.name).Advance()
	if len(s.entries) > 0 {
		return
	}
	n.sets = slices.DeleteFunc(n.sets, func(o *rrset) bool { return o == s })
	// That the set has expired does not show that it no longer exists.
	n.rounds = slices.DeleteFunc(n.rounds, func(r round) bool { return r.typ == questionType(s.typ) || r.typ == wire.TypeANY })
	c.charge(n, -setCost)
	if len(n.sets) == 0 {
		c.charge(n, -n.bytes)
		c.listOf(n).Remove(n.place)
		delete(n.link.nodes, n.name)
	}
}

func (c *cache) setDue(e *entry, due instant) {
	e.due = due
	heap.Fix(&c.schedule, int(e.heapIndex))
}

// set returns the records of one type, or nil. n may be nil.
func (n *node) set(t wire.Type) *rrset {
	if n != nil {
		for _, s := range n.sets {
			if s.typ == t {
				return s
			}
		}
	}
	return nil
}

// matching returns the sets that answer a question of type t. n may be nil.
func (n *node) matching(t wire.Type) []*rrset {
	if n == nil {
		return nil
	}
	var sets []*rrset
	for _, s := range n.sets {
		if s.answers(t) {
			sets = append(sets, s)
		}
	}
	return sets
}

func (s *rrset) answers(t wire.Type) bool {
	return s.typ == t || t == wire.TypeANY && s.typ != wire.TypeNSEC
}

// round returns the round for a question of type t, or nil. n may be nil.
func (n *node) round(t wire.Type) *round {
	if n != nil {
		for i := range n.rounds {
			if n.rounds[i].typ == questionType(t) {
				return &n.rounds[i]
			}
		}
	}
	return nil
}

func (n *node) noteAsked(t wire.Type, at instant) {
	if r := n.round(t); r != nil {
		r.last = at
		return
	}
	if len(n.rounds) == maxTypes {
		n.rounds = slices.Delete(n.rounds, 0, 1)
	}
	n.rounds = append(n.rounds, round{questionType(t), at, at})
}

// find returns the entry that holds r's data, or nil. s may be nil.
func (s *rrset) find(r wire.Record) *entry {
	if s == nil {
		return nil
	}
	if s.index != nil {
		return s.index[r.FoldedData()]
	}
	for _, e := range s.entries {
		if e.record(0).Same(r) {
			return e
		}
	}
	return nil
}

func (e *entry) cost() int {
	if e.set.typ == wire.TypePTR || e.set.typ.IsAddress() {
		return entryCost + indexCost + 2*len(e.data)
	}
	return entryCost + len(e.data)
}

func (e *entry) key() string { return e.record(0).FoldedData() }

func (e *entry) record(ttl uint32) wire.Record {
	return wire.Record{Name: e.set.node.owner, Type: e.set.typ, Class: wire.ClassIN, TTL: ttl, Data: e.data}
}

// remaining is the whole seconds left, and 1 during the last.
func (e *entry) remaining(now instant) uint32 {
	return uint32(max(1, e.expires.sub(now).Seconds()))
}

func (e *entry) found(now instant) mdns.Found {
	return mdns.Found{Record: e.record(e.remaining(now)), Link: e.set.node.link.Index}
}

// schedule is a heap of all entries by due time.
type schedule []*entry

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].due < s[j].due }

func (s schedule) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].heapIndex, s[j].heapIndex = int32(i), int32(j)
}

func (s *schedule) Push(v any) {
	e, _ := v.(*entry)
	e.heapIndex = int32(len(*s))
	*s = append(*s, e)
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	e := (*s)[last]
	*s = slices.Delete(*s, last, last+1)
	return e
}
