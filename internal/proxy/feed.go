package proxy

import (
	"context"
	"net/netip"
	"sync"
	"sync/atomic"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/push"
	"dotlocal/stub"
)

// Of the querier's 4,096 continuous queries, subscribers may hold this many, and
// those that only watch for a reachQuestion stop earlier.
const maxWatches, maxReachWatches = 3072, 2048

// source serves the zones of one DNS Push listener. Long-Lived Queries use its feeds too.
type source struct {
	zones  zoneTable
	topics *topics
	// queries has no listener of its own, and answers ordinary queries.
	queries *stub.Server
}

// Allows implements push.Source.
func (s *source) Allows(client netip.Addr) bool { return s.queries.Allows(client) }

// Reply implements push.Source.
func (s *source) Reply(ctx context.Context, client netip.Addr, msg []byte) []byte {
	return s.queries.Reply(ctx, client, msg)
}

// Subscribe implements push.Source.
func (s *source) Subscribe(client netip.Addr, q wire.Question, changed func()) (push.Feed, wire.Rcode) {
	z := s.zones.find(q.Name)
	switch {
	case z == nil || q.Class != wire.ClassIN && q.Class != wire.ClassANY:
		return nil, wire.NotAuth
	case !contains(z.allow, client):
		return nil, wire.Refused
	}
	records, immediate := z.immediate(q.Name, q.Type)
	onLink, fits := z.toLink(q.Name)
	if immediate || !fits {
		return fixedFeed(records), wire.NoError
	}
	return s.topics.join(topicKey{z, z.viewFor(client).needs, onLink.Fold(), q.Type}, changed)
}

// Reconfirm implements push.Source. Renaming cannot be undone for every record,
// so it looks for the one on the link that gives r.
func (s *source) Reconfirm(client netip.Addr, r wire.Record) {
	z := s.zones.find(r.Name)
	if z == nil || !contains(z.allow, client) {
		return
	}
	index := z.viewFor(client).index
	name, _ := z.toLink(r.Name)
	for _, f := range z.querier.Peek(name, r.Type, index) {
		if seen, ok := z.translate(f.Record, r.Name); ok && seen.Same(r) {
			z.querier.Reconfirm(mdns.Dispute{Name: name, Type: r.Type, Data: f.Data, Link: index, Remote: true})
		}
	}
}

type fixedFeed []wire.Record

func (f fixedFeed) Records() []wire.Record { return f }
func (fixedFeed) Close()                   {}

// topics holds the questions that have subscribers. The zero value is empty.
type topics struct {
	watches atomic.Int64

	mu    sync.Mutex
	byKey map[topicKey]*topic
}

type topicKey struct {
	zone  *zone
	needs reach
	name  wire.Name // on the link, folded
	typ   wire.Type
}

// topic is the answer to one question, shared by its subscribers. The querier's
// news only marks it stale; the first session that is able to send refreshes it.
type topic struct {
	topicKey
	all   *topics
	stale atomic.Bool

	// feedsMu is taken under the querier's lock, so nothing waits under it.
	feedsMu sync.Mutex
	feeds   map[*feed]bool

	mu      sync.Mutex
	records []wire.Record
	// watches has the stop functions of the continuous queries; nil once closed.
	watches map[mdns.Watch]func()
}

// feed is one subscription to a topic.
type feed struct {
	*topic
	changed func()
}

func (ts *topics) join(key topicKey, changed func()) (push.Feed, wire.Rcode) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t := ts.byKey[key]
	if t == nil {
		t = &topic{topicKey: key, all: ts, feeds: map[*feed]bool{}, watches: map[mdns.Watch]func(){}}
		if !t.watch(t.spec(key.name, key.typ, int(key.zone.ifIndex.Load())), maxWatches) {
			return nil, wire.ServFail
		}
		t.stale.Store(true)
		if ts.byKey == nil {
			ts.byKey = map[topicKey]*topic{}
		}
		ts.byKey[key] = t
	}
	f := &feed{t, changed}
	t.feedsMu.Lock()
	defer t.feedsMu.Unlock()
	t.feeds[f] = true
	return f, wire.NoError
}

// Close implements push.Feed.
func (f *feed) Close() {
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	f.feedsMu.Lock()
	delete(f.feeds, f)
	last := len(f.feeds) == 0
	f.feedsMu.Unlock()
	if last {
		delete(f.all.byKey, f.topicKey)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.unwatchAllBut(nil)
		f.watches, f.records = nil, nil
	}
}

// linksChanged makes every topic look for its interface again.
func (ts *topics) linksChanged() {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, t := range ts.byKey {
		t.markStale()
	}
}

func (t *topic) markStale() {
	if t.stale.Swap(true) {
		return // every subscriber has been told, and none has looked since
	}
	t.feedsMu.Lock()
	defer t.feedsMu.Unlock()
	for f := range t.feeds {
		f.changed()
	}
}

// Records implements push.Feed. TTLs are the link's own (RFC 8766 section 5.5.1).
func (t *topic) Records() []wire.Record {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.watches == nil || !t.stale.Swap(false) {
		return t.records
	}
	filter := view{t.zone, t.needs, int(t.zone.ifIndex.Load())}.newReachFilter()
	found := t.zone.querier.Peek(t.name, t.typ, filter.index)
	if len(found) == 0 { // an alias answers for every type (RFC 8765 section 6.3.1)
		found = t.zone.querier.Peek(t.name, wire.TypeCNAME, filter.index)
	}
	kept := filter.keep(found)
	owner := t.name
	if t.zone.kind != reverse && len(kept) > 0 {
		owner, _ = kept[0].Name.Rebase(wire.Local, t.zone.apex) // as the device spells it
	}
	t.records = t.zone.translateAll(kept, owner)

	own := t.spec(t.name, t.typ, filter.index)
	wanted := map[mdns.Watch]bool{own: true}
	for e := range filter.consulted {
		wanted[t.spec(e.name, e.typ, filter.index)] = true
		if e.typ == wire.TypeA {
			wanted[t.spec(e.name, wire.TypeAAAA, filter.index)] = true
		}
	}
	t.unwatchAllBut(wanted)
	t.watch(own, maxWatches)
	for w := range wanted {
		t.watch(w, maxReachWatches)
	}
	return t.records
}

func (*topic) spec(name wire.Name, typ wire.Type, index int) mdns.Watch {
	return mdns.Watch{Name: name, Type: typ, Link: index, Remote: true}
}

// watch starts w unless it runs already, and reports whether it does now.
func (t *topic) watch(w mdns.Watch, limit int64) bool {
	if t.watches[w] != nil {
		return true
	}
	if t.all.watches.Add(1) <= limit {
		if stop, err := t.zone.querier.Watch(w, func(mdns.Event) { t.markStale() }); err == nil {
			t.watches[w] = stop
			return true
		}
	}
	t.all.watches.Add(-1)
	return false
}

func (t *topic) unwatchAllBut(wanted map[mdns.Watch]bool) {
	for w, stop := range t.watches {
		if !wanted[w] {
			stop()
			delete(t.watches, w)
			t.all.watches.Add(-1)
		}
	}
}
