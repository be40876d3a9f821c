package upstream

import (
	"hash/maphash"
	"sync"
	"time"

	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/lookup"
)

const (
	// entryOverhead is an entry, its place in the index and the allocator's rounding.
	entryOverhead = 192
	// failureOverhead is an answer without records, and the longest error text.
	failureOverhead = 512
	// maxStale is the least that RFC 8767 section 5 suggests.
	maxStale = 24 * time.Hour
	// failureTTL is how long a failure is repeated without asking (RFC 9520
	// section 3.2), or a stale answer in its place.
	failureTTL = 3 * time.Second
	// failureRecheck takes its place for a stale answer whose renewal took all
	// of a client's time (RFC 8767 section 5).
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
	message []byte
	server  *server
	// failure takes the place of both.
	failure *lookup.Answer
	verdict *verdict
	// leases is advanced when the entry leaves the cache.
	leases lookup.Generation

	stored, renewAt, failingUntil time.Duration
	ttl, maxTTL                   uint32
	// turn counts hits, by which addresses rotate.
	turn                           uint32
	provisional, denial, protected bool
}

func (e *entry) size() int {
	if e.failure != nil {
		return entryOverhead + e.key.name.Len() + failureOverhead + sizeOf(e.failure.Validation)
	}
	size := entryOverhead + e.key.name.Len() + cap(e.message)
	if e.verdict != nil {
		size += e.verdict.size
	}
	return size
}

func (e *entry) life() time.Duration { return time.Duration(e.ttl) * time.Second }

// cache is a segmented LRU. Answers that have been used again are protected, and a
// flood of names that are asked once cannot push them out.
type cache struct {
	now  func() time.Time
	seed maphash.Seed

	mu sync.Mutex
	// index is by a keyed hash, which makes its slots small. Keys that collide
	// displace each other.
	index                 map[uint64]*entry
	probation, protected  list[entry, *entry]
	bytes, protectedBytes int
	limit                 int
	serveStale            bool
	// failures is set when it may hold some.
	failures bool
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

// readMode says which answers are usable.
type readMode uint8

const (
	freshOrFailing readMode = iota // an expired one too, if renewing it failed a moment ago
	evenStale                      // the wait for a new one has ended
	freshOnly
	unread
)

func modeOf(req *lookup.Request) readMode {
	switch {
	case req.NoCache:
		return unread
	case req.NoStale:
		return freshOnly
	}
	return freshOrFailing
}

// renewal says why a hit should be asked for again in the background.
type renewal uint8

const (
	renewNot     renewal = iota
	renewExpiry          // it has expired or soon will
	renewToProbe         // it is provisional, so a better server may be back
)

// hit is a copy of what the cache knows, for use outside its lock.
type hit struct {
	usable, expired   bool
	denial            bool
	stored            time.Duration
	renew             renewal
	age, maxTTL, turn uint32
	message           []byte
	server            *server
	failure           *lookup.Answer
	verdict           *verdict
	lease             lookup.Lease
}

func (c *cache) get(k *key, mode readMode) (h hit) {
	hash := c.hash(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.index[hash]
	if e == nil || e.key != *k || mode == unread {
		return h
	}
	wall := c.now()
	now := time.Duration(wall.UnixNano())
	age := max(now-e.stored, 0)
	h.expired = age >= e.life()
	if h.expired {
		if c.spent(e, age) {
			c.unlink(e, hash)
			return hit{}
		}
		if mode == freshOnly {
			return hit{}
		}
		if mode == freshOrFailing && now >= e.failingUntil {
			return h
		}
		c.staleHits++
	} else {
		c.hits++
	}
	if e.failure != nil {
		return hit{usable: true, failure: e.failure}
	}
	e.turn++
	h.usable, h.message, h.server, h.maxTTL, h.turn = true, e.message, e.server, e.maxTTL, e.turn
	h.denial, h.stored, h.verdict = e.denial, e.stored, e.verdict
	c.promote(e)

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
		h.lease = lookup.Lease{Until: wall.Add(left), AgesFrom: wall.Add(-(age % time.Second)), Data: e.leases.Stamp(), Rotates: true}
	}
	return h
}

// spent reports whether e is of no more use, even as a stale answer.
func (c *cache) spent(e *entry, age time.Duration) bool {
	if c.serveStale && e.message != nil {
		age -= e.verdict.staleFor()
	}
	return age >= e.life()
}

// promote makes e the last to be evicted.
func (c *cache) promote(e *entry) {
	c.detach(e)
	c.attach(e, true)
	for room := c.room(); c.protectedBytes > room-room/8; {
		oldest := c.protected.first
		c.detach(oldest)
		c.attach(oldest, false)
	}
}

func (c *cache) attach(e *entry, protected bool) {
	c.bytes += e.size()
	e.protected = protected
	if protected {
		c.protectedBytes += e.size()
		c.protected.push(e)
	} else {
		c.probation.push(e)
	}
}

func (c *cache) detach(e *entry) {
	c.bytes -= e.size()
	if e.protected {
		c.protectedBytes -= e.size()
		c.protected.remove(e)
	} else {
		c.probation.remove(e)
	}
}

func (c *cache) unlink(e *entry, hash uint64) {
	c.detach(e)
	delete(c.index, hash)
	e.leases.Advance()
	// A lease may keep e from the garbage collector.
	e.key, e.message, e.server, e.failure, e.verdict = key{}, nil, nil, nil, nil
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
	e := &entry{key: *k, message: o.message, server: o.server, ttl: o.ttl, maxTTL: o.maxTTL, provisional: o.provisional, denial: o.denial, verdict: o.verdict}
	if now != c.putAt {
		c.putAt, c.putTime = now, time.Duration(c.now().UnixNano())
	}
	e.stored = c.putTime
	c.index[hash] = e
	c.attach(e, false)
	if old != nil {
		e.turn = old.turn
	}
	if old != nil && old.protected {
		c.promote(e)
	}
	c.shrink()
}

// putFailure notes that k could not be answered. An answer that is still of use
// stays. timedOut says that the failure took all of a client's time.
func (c *cache) putFailure(k *key, failure *lookup.Answer, timedOut bool) {
	hash := c.hash(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Duration(c.now().UnixNano())
	if old := c.index[hash]; old != nil {
		if old.key == *k && old.failure == nil && !c.spent(old, now-old.stored) {
			old.failingUntil = now + failureTTL
			if timedOut {
				old.failingUntil = now + failureRecheck
			}
			return
		}
		c.unlink(old, hash)
	}
	e := &entry{key: *k, failure: failure, stored: now, ttl: uint32(failureTTL / time.Second)}
	c.index[hash] = e
	c.attach(e, false)
	c.failures = true
	c.shrink()
}

func (c *cache) forgetFailures() {
	c.mu.Lock()
	some := c.failures
	c.failures = false
	c.mu.Unlock()
	if some {
		c.removeIf(func(e *entry) bool { return e.failure != nil })
	}
}

// source returns the server of the fresh answer to k, or nil.
func (c *cache) source(k *key) (s *server, denial bool) {
	hash := c.hash(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.index[hash]
	if e == nil || e.key != *k || time.Duration(c.now().UnixNano())-e.stored >= e.life() {
		return nil, false
	}
	return e.server, e.denial
}

// holdsRecords reports whether the answer to k has records, fresh or not.
func (c *cache) holdsRecords(k *key) bool {
	hash := c.hash(k)
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.index[hash]
	return e != nil && e.key == *k && e.message != nil && !e.denial
}

// room is the limit at present. Each answer that goes costs a query, so more is kept
// under pressure than of other things.
func (c *cache) room() int { return min(c.limit, 2*pressure.Bound(c.limit)) }

func (c *cache) shrink() {
	for c.bytes > c.room() {
		victim := c.probation.first
		if victim == nil {
			victim = c.protected.first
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
