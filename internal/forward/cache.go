package forward

import (
	"hash/maphash"
	"sync"
	"time"

	"dotlocal/internal/lookup"
)

const (
	// entryOverhead is an entry, its place in the index and the allocator's rounding.
	entryOverhead = 176
	// maxStale is the least that RFC 8767 section 5 suggests.
	maxStale = 24 * time.Hour
	// failureRecheck is how long after a failure to renew an answer it is served
	// stale without waiting (RFC 8767 section 5).
	failureRecheck = 30 * time.Second
	// renewEvery is the least time between attempts to renew one answer.
	renewEvery = time.Second
	// A hit in the last 1/prefetchShare of an answer's life renews it.
	prefetchShare = 10
)

// entry keeps a reply as it came: that is compact, its size is known, and the
// garbage collector need not look inside. Times are the cache clock's, in
// nanoseconds.
type entry struct {
	links[entry]
	key     key
	message []byte // nil when the question ran into a loop
	server  *server
	// leases is advanced when the entry leaves the cache.
	leases lookup.Generation

	stored, renewAt, failingUntil time.Duration
	ttl                           uint32
	provisional, proven           bool
}

func (e *entry) size() int { return entryOverhead + e.key.name.Len() + cap(e.message) }

func (e *entry) life() time.Duration { return time.Duration(e.ttl) * time.Second }

// cache is a segmented LRU. Answers that have been used again are proven, and a
// flood of names that are asked once cannot push them out.
type cache struct {
	now  func() time.Time
	seed maphash.Seed

	mu sync.Mutex
	// index is by a keyed hash, which makes its slots small. Keys that collide
	// displace each other.
	index              map[uint64]*entry
	probation, proven  list[entry, *entry]
	bytes, provenBytes int
	limit              int
	serveStale         bool
	// Reading the cache's clock takes a system call, so the replies of one poll,
	// which share the instant putAt, share the reading putTime.
	putAt   instant
	putTime time.Duration

	hits, staleHits, evictions uint64
}

func (c *cache) init(now func() time.Time) {
	c.now, c.seed, c.index = now, maphash.MakeSeed(), map[uint64]*entry{}
}

func (c *cache) configure(limit int, serveStale bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.limit, c.serveStale = max(limit, 0), serveStale
	c.shrink()
}

func (c *cache) hash(k *key) uint64 { return maphash.Comparable(c.seed, *k) }

// staleMode says when an expired answer is usable.
type staleMode uint8

const (
	staleIfFailing    staleMode = iota // if renewing it failed a moment ago
	staleAtOnce                        // the servers are dead
	staleAfterFailure                  // renewing it has just failed
)

// renewal says why a hit should be asked for again in the background.
type renewal uint8

const (
	renewNot     renewal = iota
	renewExpiry          // it has expired or soon will
	renewToProbe         // it is provisional, so a better server may be back
)

// hit is a copy of what the cache knows, for use outside its lock.
type hit struct {
	usable, expired, provisional bool
	renew                        renewal
	age                          uint32
	message                      []byte
	server                       *server
	lease                        lookup.Lease
}

func (c *cache) get(k *key, mode staleMode) (h hit) {
	hash := c.hash(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.index[hash]
	if e == nil || e.key != *k {
		return h
	}
	wall := c.now()
	now := time.Duration(wall.UnixNano())
	age := max(now-e.stored, 0)
	if h.expired = age >= e.life(); h.expired {
		if c.spent(e, age) {
			c.unlink(e, hash)
			return hit{}
		}
		if mode == staleAfterFailure {
			e.failingUntil = now + failureRecheck
		}
		if mode == staleIfFailing && now >= e.failingUntil {
			return h
		}
		c.staleHits++
	} else {
		c.hits++
	}
	h.usable, h.provisional, h.message, h.server = true, e.provisional, e.message, e.server
	c.promote(e)
	if e.message == nil {
		return h
	}

	// The lease ends where the next hit would have something to start.
	left := e.life() - e.life()/prefetchShare - age
	switch {
	case now < e.renewAt:
	case left <= 0:
		h.renew, e.renewAt = renewExpiry, now+renewEvery
	case e.provisional:
		h.renew, e.renewAt = renewToProbe, now+min(renewEvery, left)
	}
	if !h.expired {
		if left <= 0 || e.provisional {
			left = min(e.renewAt-now, e.life()-age)
		}
		h.age = uint32(age / time.Second)
		h.lease = lookup.Lease{Until: wall.Add(left), AgesFrom: wall.Add(-(age % time.Second)), Data: e.leases.Stamp()}
	}
	return h
}

// spent reports whether e is of no more use, even as a stale answer.
func (c *cache) spent(e *entry, age time.Duration) bool {
	if c.serveStale && e.message != nil {
		age -= maxStale
	}
	return age >= e.life()
}

// promote makes e the last to be evicted.
func (c *cache) promote(e *entry) {
	c.detach(e)
	c.attach(e, true)
	for c.provenBytes > c.limit-c.limit/8 {
		oldest := c.proven.first
		c.detach(oldest)
		c.attach(oldest, false)
	}
}

func (c *cache) attach(e *entry, proven bool) {
	c.bytes += e.size()
	if e.proven = proven; proven {
		c.provenBytes += e.size()
		c.proven.push(e)
	} else {
		c.probation.push(e)
	}
}

func (c *cache) detach(e *entry) {
	c.bytes -= e.size()
	if e.proven {
		c.provenBytes -= e.size()
		c.proven.remove(e)
	} else {
		c.probation.remove(e)
	}
}

func (c *cache) unlink(e *entry, hash uint64) {
	c.detach(e)
	delete(c.index, hash)
	e.leases.Advance()
	// A lease may keep e from the garbage collector.
	e.key, e.message, e.server = key{}, nil, nil
}

// put replaces the answer for k. One that may not be cached still ends the old.
func (c *cache) put(k *key, o *outcome, now instant) {
	hash := c.hash(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.index[hash]
	if old != nil {
		c.unlink(old, hash)
	}
	if o.ttl == 0 || c.limit == 0 {
		return
	}
	e := &entry{key: *k, message: o.message, server: o.server, ttl: o.ttl, provisional: o.provisional}
	if now != c.putAt {
		c.putAt, c.putTime = now, time.Duration(c.now().UnixNano())
	}
	e.stored = c.putTime
	c.index[hash] = e
	c.attach(e, false)
	if old != nil && old.proven {
		c.promote(e)
	}
	c.shrink()
}

func (c *cache) shrink() {
	for c.bytes > c.limit {
		victim := c.probation.first
		if victim == nil {
			victim = c.proven.first
		}
		c.unlink(victim, c.hash(&victim.key))
		c.evictions++
	}
}

func (c *cache) remove(k *key) { c.put(k, &outcome{}, 0) }

func (c *cache) removeIf(doomed func(*entry) bool) (removed int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for hash, e := range c.index {
		if doomed(e) {
			c.unlink(e, hash)
			removed++
		}
	}
	if len(c.index) == 0 {
		c.index = map[uint64]*entry{} // maps never shrink
	}
	return removed
}
