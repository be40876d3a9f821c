// Package querier asks questions by multicast DNS (RFC 6762), and caches what it
// hears.
//
// Querier is the protocol: packets, requests and the time go in; packets, results
// and the next deadline come out. It does no I/O, reads no clock, and is not safe
// for concurrent use. Service runs one on a link.Loop (service.go).
//
// A lookup is evaluated from the cache alone (evaluate.go), again whenever its
// name's records change or a wait ends. While it cannot be answered it holds an
// active question on each link (question.go), and those are packed into queries
// (send.go). A watch holds its question until it is stopped (watch.go, listing.go).
package querier

import (
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/expiry"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// Output is what the querier has produced since the last Advance.
type Output struct {
	Packets  []inet.Outgoing
	Finished []Finished
	Events   []mdns.Event
	// AwaitsOneShot is set while replies may come to the ephemeral port.
	AwaitsOneShot bool
	// Next is when to call Advance again; zero when there is no need.
	Next time.Time
}

// Querier asks questions on links and caches what it hears. After any other
// method, call Advance.
type Querier struct {
	opts  mdns.Options
	rand  *rand.Rand
	now   instant
	links []*linkState // by index
	own   map[netip.Addr]bool
	cache cache

	pending                  map[wire.Name][]*pending
	pendingCount             [2]int // local, remote
	nextReview               instant
	misses                   expiry.Map[wire.Name, []miss]
	watches                  map[wire.Name][]*watch
	watchCount, listingCount int
	lastWatch                mdns.WatchID
	// activeCount is of all questions, and listedCount of those that a listing holds.
	activeCount, listedCount int
	unsettled                []*watch
	nextSettle               instant

	out   Output
	drops map[Drop]uint64
}

// linkState is the querier's state for one Link.
type linkState struct {
	inet.Link
	nodes map[wire.Name]*node
	// byAddr finds an A or AAAA record by its data.
	byAddr   map[string]*entry
	active   map[wire.Name][]*activeQuestion
	nextSend instant
	// limiter counts all queries, and localLimiter those that did not give way.
	limiter, localLimiter limiter
	surveys               expiry.Map[surveyKey, survey]
	// lossyUntil is set by an answer that took more than one query.
	lossyUntil instant
	// Unicast responses are taken until these times (RFC 6762 section 6).
	oneShotUntil, unicastUntil instant
	oneShotID                  uint16
	watchStart, listingStart   instant
	sent, heard                uint64
}

// NewQuerier returns a querier with no links.
func NewQuerier(opts mdns.Options, random *rand.Rand) *Querier {
	q := &Querier{
		opts:       opts,
		rand:       random,
		pending:    map[wire.Name][]*pending{},
		nextReview: never,
		nextSettle: never,
		watches:    map[wire.Name][]*watch{},
		drops:      map[Drop]uint64{},
	}
	q.misses.Limit = maxMisses
	q.cache.init(maxCacheBytes)
	return q
}

// SetOptions changes the settings for what happens from now on.
func (q *Querier) SetOptions(opts mdns.Options) { q.opts = opts }

// tick starts every event. After it, all that is in the cache is live.
func (q *Querier) tick(now time.Time) {
	q.now = max(q.now, instantOf(now))
	q.misses.Expire(q.now.time())
	q.maintain()
}

// Advance does what is due, and hands over the output.
func (q *Querier) Advance(now time.Time) Output {
	q.tick(now)
	if q.nextReview <= q.now {
		q.reviewDue()
	}
	next := never
	for _, l := range q.links {
		if l.nextSend <= q.now {
			q.send(l)
		}
		next = min(next, l.nextSend)
		if q.now < l.oneShotUntil {
			q.out.AwaitsOneShot, next = true, min(next, l.oneShotUntil)
		}
	}
	if q.nextSettle <= q.now {
		q.settleDue()
	}
	out := q.out
	q.out = Output{}
	out.Next = min(next, q.nextReview, q.nextSettle).time()
	// Records that nobody watches expire lazily, so an idle querier never wakes.
	if q.watchCount > 0 {
		out.Next = clock.Earliest(out.Next, q.cache.nextDue().time())
	}
	return out
}

// SetLinks replaces the set of links. One that has gone, or may have become
// another network, loses its cache (RFC 6762 section 10.3).
func (q *Querier) SetLinks(now time.Time, links []inet.Link) {
	q.tick(now)
	old := make(map[int]*linkState, len(q.links))
	for _, l := range q.links {
		old[l.Index] = l
	}
	q.links, q.own = nil, map[netip.Addr]bool{}
	var fresh []*linkState
	for _, info := range links {
		l, known := old[info.Index]
		delete(old, info.Index)
		if !known {
			l = &linkState{nodes: map[wire.Name]*node{}, byAddr: map[string]*entry{}, active: map[wire.Name][]*activeQuestion{}, nextSend: never}
		}
		moved := known && l.movedTo(info)
		if moved {
			q.forgetLink(l)
		} else if lost := l.Families &^ info.Families; lost != 0 {
			q.forgetFamilies(l, lost)
		}
		if !known || moved || info.Families&^l.Families != 0 {
			fresh = append(fresh, l)
		}
		l.Link = info
		q.links = append(q.links, l)
		for _, p := range info.Addrs {
			q.own[p.Addr()] = true
		}
	}
	slices.SortFunc(q.links, func(a, b *linkState) int { return cmp.Compare(a.Index, b.Index) })
	for _, l := range old {
		q.forgetLink(l)
		q.dropQuestions(l)
	}
	for _, l := range fresh {
		q.misses.Clear()
		q.askAgain(l)
	}
}

// movedTo ignores addresses that come and go within a subnet, as IPv6 privacy
// addresses do.
func (l *linkState) movedTo(next inet.Link) bool {
	return l.Epoch != next.Epoch || slices.ContainsFunc(l.Addrs, func(had netip.Prefix) bool {
		return !slices.ContainsFunc(next.Addrs, func(p netip.Prefix) bool { return p.Masked() == had.Masked() })
	})
}

func (q *Querier) forgetLink(l *linkState) {
	for _, n := range l.nodes {
		q.removeNode(n)
	}
	l.lossyUntil = 0
}

// askAgain starts afresh on l the questions that clients still wait for.
func (q *Querier) askAgain(l *linkState) {
	q.dropQuestions(l)
	l.surveys.Clear()
	for _, group := range q.pending {
		for _, p := range group {
			if l.in(p.Link) {
				q.holdForLookup(l, p)
			}
		}
	}
	for _, group := range q.watches {
		for _, w := range group {
			if l.in(w.Link) {
				q.holdForWatch(l, w)
			}
		}
	}
}

func (l *linkState) in(scope int) bool { return scope == mdns.AllLinks || scope == l.Index }

// scope returns the links that an index or AllLinks stands for.
func (q *Querier) scope(index int) []*linkState {
	if index == mdns.AllLinks {
		return q.links
	}
	i, ok := slices.BinarySearchFunc(q.links, index, func(l *linkState, index int) int { return cmp.Compare(l.Index, index) })
	if !ok {
		return nil
	}
	return q.links[i : i+1]
}

// Receive takes in a datagram. It returns the packet, for the responder, unless
// it was dropped.
func (q *Querier) Receive(now time.Time, d inet.Datagram) *mdns.Packet {
	q.tick(now)
	l, p, drop := q.accept(d)
	if drop != "" {
		q.drops[drop]++
		return nil
	}
	own := q.own[d.Source.Addr()]
	if !own {
		l.heard++
	}
	switch {
	case p.Flags.Has(wire.QR):
		q.learn(l, p, d.Ephemeral)
	case !own:
		q.observe(l, p)
	}
	return p
}

// without removes v from the slice at m[key], and the key with the last one.
func without[V comparable](m map[wire.Name][]V, key wire.Name, v V) {
	m[key] = slices.DeleteFunc(m[key], func(o V) bool { return o == v })
	if len(m[key]) == 0 {
		delete(m, key)
	}
}
