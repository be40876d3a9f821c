// Package finder follows records (browser.go), and the hosts and services that are made
// of them (resolver.go), on the links, on the loopback interface and in unicast DNS.
//
// All who want the same records share a feed (feed.go). Sources put their news in an
// inbox and go on, so that no client can hold up the querier. One goroutine, which
// runs only while there is news, applies it and tells the clients.
package finder

import (
	"sync"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
	"dotlocal/policy"
)

// What each takes on the heap, beside names and data. A feed's is with the querier's watch.
const jobCost, feedCost, itemCost = 512, 640, 128

// budget lets a user resolve 2,000 services, each on a host of its own, on two links
// and in both families.
var budget = quota.Limits{
	PerUser: quota.Cost{Bytes: 24 << 20}, Root: quota.Cost{Bytes: 24 << 20}, Total: quota.Cost{Bytes: 32 << 20},
	Reserved: quota.Cost{Bytes: 4 << 20}, Modest: quota.Cost{Bytes: 1 << 20},
	Yields: true,
}

// maxInbox is reached only if the links talk while the clients' reports are stuck.
const maxInbox = 1 << 16

// Sources are where records come from.
type Sources struct {
	Links *querier.Service
	// Loopback follows what this machine publishes there. report does not block.
	Loopback func(name wire.Name, t wire.Type, report func(r wire.Record, link int, removed bool)) (stop func())
	Resolver lookup.Resolver
	// Policy returns the one in force.
	Policy func() *policy.Config
}

// Finder is safe for concurrent use. It holds nothing while it has no clients.
type Finder struct {
	sources Sources
	quota   *quota.Quota

	// mu guards feeds and jobs, and is held while a client is told.
	mu      sync.Mutex
	feeds   map[feedKey]*feed
	pollers map[uint32]*poller
	// roaming are the browsers that follow the network's browse domains.
	roaming map[*browser]bool
	// stale are the jobs to review.
	stale []reviewer
	// arrivals numbers the items.
	arrivals uint64

	// inboxMu is taken under the sources' locks.
	inboxMu  sync.Mutex
	inbox    []func()
	draining bool
}

// New returns a finder with no clients.
func New(sources Sources) *Finder { return &Finder{sources: sources, quota: quota.New(budget)} }

// reviewer is a browser or a resolver.
type reviewer interface {
	// changed tells of one item of a feed that it holds. It must open no feed.
	changed(*feed, discovery.Change, item)
	// review follows any news of such feeds, and holds again those that it still wants.
	review()
	base() *job
}

// job is what browsers and resolvers have in common.
type job struct {
	finder         *Finder
	uid            uint32
	holds          []hold
	stale, stopped bool
}

// hold is a job's interest in a feed.
type hold struct {
	*feed
	// since is the last arrival before the job had read the feed.
	since  uint64
	wanted bool
}

func (j *job) base() *job { return j }

// start runs r's first review.
func (f *Finder) start(r reviewer, end func()) (stop func(), err error) {
	account, cost := f.quota.Account(r.base().uid), quota.Cost{Bytes: jobCost}
	if !account.Take(cost) {
		return nil, discovery.ErrLimit
	}
	f.do(func() { f.markStale(r) })
	return func() {
		f.do(func() {
			if j := r.base(); !j.stopped {
				j.stopped = true
				end()
				releaseUnwanted(r, nil)
				account.Return(cost)
			}
		})
	}, nil
}

// do runs an event, and the reviews that it calls for.
func (f *Finder) do(event func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	event()
	for len(f.stale) > 0 {
		r := f.stale[0]
		f.stale = f.stale[1:]
		r.base().stale = false
		if !r.base().stopped {
			r.review()
		}
	}
	f.stale = nil
}

func (f *Finder) markStale(r reviewer) {
	if j := r.base(); !j.stale {
		j.stale = true
		f.stale = append(f.stale, r)
	}
}

// holdFeed returns r's hold on a feed, which has all that is cached if it is new.
func holdFeed(r reviewer, key feedKey) (h hold, isNew bool, err error) {
	j := r.base()
	key.name = key.name.Fold()
	for i := range j.holds {
		if h := &j.holds[i]; h.key == key {
			h.wanted = true
			return *h, false, nil
		}
	}
	fd, err := j.finder.feedFor(key, j.uid)
	if err != nil {
		return hold{}, false, err
	}
	fd.join(r)
	h = hold{feed: fd, since: j.finder.arrivals, wanted: true}
	j.holds = append(j.holds, h)
	return h, true, nil
}

// releaseUnwanted ends the holds that were not asked for since the last call. leaving
// may be nil.
func releaseUnwanted(r reviewer, leaving func(*feed)) {
	j := r.base()
	kept := j.holds[:0]
	for _, h := range j.holds {
		if h.wanted {
			h.wanted = false
			kept = append(kept, h)
			continue
		}
		if leaving != nil {
			leaving(h.feed)
		}
		h.leave(r)
	}
	clear(j.holds[len(kept):])
	j.holds = kept
}

// post queues news, and reports whether there was room.
func (f *Finder) post(news func()) bool {
	f.inboxMu.Lock()
	defer f.inboxMu.Unlock()
	if len(f.inbox) >= maxInbox {
		return false
	}
	f.inbox = append(f.inbox, news)
	if !f.draining {
		f.draining = true
		go f.drain()
	}
	return true
}

func (f *Finder) drain() {
	for more := true; more; {
		guard.Run("finder", func() { f.do(func() { f.applyInbox() }) })
		f.inboxMu.Lock()
		more = len(f.inbox) > 0
		f.draining = more
		f.inboxMu.Unlock()
	}
}

// applyInbox reports whether there was any news.
func (f *Finder) applyInbox() bool {
	f.inboxMu.Lock()
	batch := f.inbox
	f.inbox = nil
	f.inboxMu.Unlock()
	for _, apply := range batch {
		apply()
	}
	return len(batch) > 0
}

// PolicyChanged lets browsers follow a new search list. It does not block.
func (f *Finder) PolicyChanged() {
	if f.quota.Held() == (quota.Cost{}) {
		return
	}
	f.post(func() {
		for b := range f.roaming {
			f.markStale(b)
		}
	})
}

// transports returns what to ask for a name: the second when the first has failed or
// is slow.
func (f *Finder) transports(name wire.Name, t wire.Type, chosen discovery.Transport) []discovery.Transport {
	const multicast, unicast = discovery.Multicast, discovery.Unicast
	d := f.sources.Policy().Decide(name, t)
	_, reverse := name.ReverseAddr()
	ofLink := (d.Route == policy.Link || d.Route == policy.LinkOff) && d.Name.Equal(name)
	switch {
	case chosen != discovery.ByPolicy:
		return []discovery.Transport{chosen}
	case ofLink && d.Fallback.Route == policy.Upstream:
		return []discovery.Transport{multicast, unicast}
	case d.Route == policy.Here && (reverse || name.Below(wire.Local)):
		// Each link has addresses of its own, but only while the responder runs.
		return []discovery.Transport{multicast, unicast}
	case ofLink, d.Route != policy.Upstream && name.Below(wire.Local):
		return []discovery.Transport{multicast}
	case reverse && (d.Fallback.Route == policy.Link || d.Fallback.Route == policy.LinkCache):
		return []discovery.Transport{unicast, multicast}
	}
	return []discovery.Transport{unicast}
}
