package upstream

import (
	"cmp"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Status is a snapshot of the Forwarder. It holds no looked-up names.
type Status struct {
	// Groups are in the order configured. The servers behind them follow.
	Groups   []GroupStatus
	Cache    CacheStatus
	InFlight int
	Counts   Counts
	Drops    Drops
}

// GroupStatus describes a group.
type GroupStatus struct {
	Servers []ServerStatus
	TrustAD bool
	// Link is as in Upstreams.
	Link int
}

// ServerStatus describes a server. Its counts begin when its group does.
type ServerStatus struct {
	Server lookup.Server
	// Health is "up", "silent" or "dead". A server never asked is up.
	Health string
	// Problem says why it is not up, or that it is part of a loop.
	Problem string
	// RTTMillis is the smoothed time to a reply; 0 before the first.
	RTTMillis float64
	// EDNS is false while the server is spared it.
	EDNS    bool
	Queries uint64
	Replies uint64
	// Unanswered queries were given up without a reply.
	Unanswered uint64
	// Errors are refusals by the network, and failed connections.
	Errors uint64
}

// CacheStatus describes the cache. Answers repeated under a lease are not hits here.
type CacheStatus struct {
	Entries   int
	Bytes     int
	MaxBytes  int
	Hits      uint64
	StaleHits uint64
	Evictions uint64
}

// Counts are of lookups.
type Counts struct {
	// Misses found nothing usable in the cache. Joined are those of them that
	// shared another's query, and Failures those that got no fresh answer.
	Misses   uint64
	Joined   uint64
	Failures uint64
	// Prefetches renewed an answer in the background.
	Prefetches uint64
}

// Drops counts messages and questions that were thrown away, by reason.
type Drops struct {
	Malformed     uint64
	WrongID       uint64
	WrongQuestion uint64
	Late          uint64
	Loop          uint64
	Overload      uint64
}

// Status returns the present state.
func (f *Forwarder) Status() Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	st := Status{Groups: []GroupStatus{}, Cache: f.cache.status(), InFlight: f.fetches.len, Counts: f.counts, Drops: f.drops}
	st.Drops.Late += f.env.Late
	st.Drops.Malformed += f.env.Short
	now := f.now()
	for _, g := range f.groups {
		st.Groups = append(st.Groups, g.status(g.servers[:g.front], now))
	}
	for _, g := range f.groups {
		if g.hasBehind() {
			st.Groups = append(st.Groups, g.status(g.servers[g.front:], now))
		}
	}
	return st
}

func (g *Group) status(servers []*server, now instant) GroupStatus {
	st := GroupStatus{Servers: []ServerStatus{}, TrustAD: g.spec.TrustAD, Link: g.spec.Link}
	for _, s := range servers {
		st.Servers = append(st.Servers, s.status(now))
	}
	return st
}

func (s *server) status(now instant) ServerStatus {
	st := ServerStatus{
		Server: s.Server, Health: s.health.String(), Problem: s.problem,
		RTTMillis: float64(s.smoothRTT.Microseconds()) / 1000, EDNS: now >= s.edns.sparedUntil,
		Queries: s.queries, Replies: s.replies, Unanswered: s.timeouts, Errors: s.errors,
	}
	if s.looped && st.Problem == "" {
		st.Problem = "forwarding loop"
	}
	return st
}

func (c *cache) status() CacheStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	return CacheStatus{len(c.index), c.bytes, c.limit, c.hits, c.staleHits, c.evictions}
}

// CacheEntry is a cached answer.
type CacheEntry struct {
	Name             wire.Name
	Type             wire.Type
	DNSSECOK         bool
	CheckingDisabled bool
	Rcode            string
	Server           lookup.Server
	// TTL is the seconds that remain: 0 for a stale answer.
	TTL     uint32
	Stale   bool
	Answers []wire.Record
}

// Dump lists the cache, by name and type.
func (f *Forwarder) Dump() []CacheEntry {
	var dump []CacheEntry
	for _, c := range f.cache.snapshot() {
		a := c.hit.answer(&c.key)
		dump = append(dump, CacheEntry{
			Name: c.key.name, Type: c.key.qtype, DNSSECOK: c.key.dnssecOK, CheckingDisabled: c.key.checkingDisabled,
			Rcode: a.Rcode.String(), Server: c.hit.server.Server, TTL: c.left, Stale: c.hit.expired, Answers: a.Answers,
		})
	}
	slices.SortFunc(dump, func(a, b CacheEntry) int {
		return cmp.Or(compareNames(a.Name, b.Name), cmp.Compare(a.Type, b.Type))
	})
	return dump
}

func compareNames(a, b wire.Name) int {
	for a != b && a.First() == b.First() {
		a, b = a.Parent(), b.Parent()
	}
	return cmp.Compare(a.First(), b.First())
}

type copied struct {
	key  key
	hit  hit
	left uint32
}

// snapshot copies the answers that could still be served, without using them.
func (c *cache) snapshot() []*copied {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Duration(c.now().UnixNano())
	all := make([]*copied, 0, len(c.index))
	for _, e := range c.index {
		age := max(now-e.stored, 0)
		if e.message == nil || e.key.purpose == evidence || c.spent(e, age) {
			continue
		}
		h := hit{expired: age >= e.life(), maxTTL: e.maxTTL, message: e.message, server: e.server, verdict: e.verdict}
		h.age = uint32(min(age, e.life()) / time.Second)
		all = append(all, &copied{e.key, h, e.ttl - h.age})
	}
	return all
}
