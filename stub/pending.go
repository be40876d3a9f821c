package stub

import (
	"context"
	"hash/maphash"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/wire"
)

const (
	// maxWaiting bounds the queries that wait for the resolver, each with a
	// goroutine. It is above what the multicast querier accepts.
	maxWaiting = 1536
	// maxLeaving bounds those that were evicted and have yet to return.
	maxLeaving = 256
	// While memory is short, maxWaitingUnderPressure is the bound, and past pressure's
	// own a query yields once it has waited for usualWait. A burst of quick ones passes.
	maxWaitingUnderPressure = maxWaiting / 4
	usualWait               = 200 * time.Millisecond
	// bucketsPerPartition keeps the search for the longest bucket short, and makes
	// it rare that a flooded domain shares its bucket with another in use.
	bucketsPerPartition = 32
)

// pendingTable bounds the queries that wait, and is fair when it is full. It has
// two partitions, for names under local and for the rest, and in each a bucket for
// each group of domains. The oldest query of the longest bucket in the fuller
// partition is evicted for a new one. So a flood of misses, a dead upstream or a
// dead route can fill the table, but evicts only its own queries.
type pendingTable struct {
	overloaded atomic.Uint64

	mu         sync.Mutex
	partitions [2]partition
	present    int // waiting or leaving
	closed     bool
}

type partition struct {
	buckets [bucketsPerPartition]bucket
	len     int
}

// bucket is a list of waiters, oldest first.
type bucket struct {
	first, last *waiter
	len         int
}

// waiter is a query's entry in the table.
type waiter struct {
	ctx               context.Context // ends when the query is to give up
	cancel            context.CancelFunc
	partition, bucket uint8
	evicted           bool
	since             time.Time // zero unless it came under pressure
	prev, next        *waiter
}

var bucketSeed = maphash.MakeSeed()

// bucketOf groups a name by the last two labels of its parent. Hosts directly
// under local get a bucket to themselves, apart from routes such as corp.local.
func bucketOf(name wire.Name) (partition, bucket uint8) {
	domain := name.Parent()
	for depth := domain.Depth(); depth > 2; depth-- {
		domain = domain.Parent()
	}
	if name.Under(wire.Local) {
		partition = 1
	}
	if domain.Equal(wire.Local) {
		return partition, 0
	}
	return partition, uint8(1 + maphash.String(bucketSeed, domain.Fold().Wire())%(bucketsPerPartition-1))
}

// add takes q in, unless the table is closed or the evicted are slow to leave.
func (t *pendingTable) add(ctx context.Context, q *query) bool {
	w := &q.waiter
	w.partition, w.bucket = bucketOf(q.request.Question.Name)
	w.ctx, w.cancel = context.WithCancel(ctx)
	if pressure.High() {
		w.since = time.Now()
	}

	t.mu.Lock()
	if t.closed || t.present >= maxWaiting+maxLeaving || pressure.High() && t.leavingLocked() >= maxLeaving/2 {
		t.mu.Unlock()
		w.cancel()
		t.overloaded.Add(1)
		return false
	}
	t.present++
	t.partitions[w.partition].add(w)
	// Two, so that the table comes down to a bound that has tightened.
	victims := [...]*waiter{t.evictLocked(w.since), t.evictLocked(w.since)}
	crowded := t.present > maxWaiting+maxLeaving/2 || pressure.High() && t.leavingLocked() > pressure.Bound(maxLeaving)
	t.mu.Unlock()

	for _, victim := range victims {
		if victim != nil {
			t.overloaded.Add(1)
			victim.cancel()
		}
	}
	if crowded {
		runtime.Gosched() // on one core, the evicted leave only if the reader yields
	}
	return true
}

func (t *pendingTable) leavingLocked() int {
	return t.present - t.partitions[0].len - t.partitions[1].len
}

// evictLocked returns nil if none has to go. now is zero unless there is pressure.
func (t *pendingTable) evictLocked(now time.Time) *waiter {
	waiting := t.partitions[0].len + t.partitions[1].len
	if waiting <= maxWaiting && (now.IsZero() || waiting <= pressure.Bound(maxWaiting)) {
		return nil
	}
	fuller := &t.partitions[0]
	if t.partitions[1].len > fuller.len {
		fuller = &t.partitions[1]
	}
	longest := &fuller.buckets[0]
	for i := range fuller.buckets {
		if fuller.buckets[i].len > longest.len {
			longest = &fuller.buckets[i]
		}
	}
	victim := longest.first
	if waiting <= maxWaitingUnderPressure && now.Sub(victim.since) < usualWait {
		return nil
	}
	pressure.Met()
	fuller.remove(victim)
	victim.evicted = true
	return victim
}

// remove takes q out, and reports whether it had been evicted.
func (t *pendingTable) remove(q *query) (evicted bool) {
	w := &q.waiter
	w.cancel()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.present--
	if !w.evicted {
		t.partitions[w.partition].remove(w)
	}
	return w.evicted
}

// close ends every wait, now and from now on.
func (t *pendingTable) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for i := range t.partitions {
		for _, b := range t.partitions[i].buckets {
			for w := b.first; w != nil; w = w.next {
				w.cancel()
			}
		}
	}
}

func (t *pendingTable) len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.present
}

func (p *partition) add(w *waiter) {
	b := &p.buckets[w.bucket]
	w.prev = b.last
	if w.prev != nil {
		w.prev.next = w
	} else {
		b.first = w
	}
	b.last = w
	b.len++
	p.len++
}

func (p *partition) remove(w *waiter) {
	b := &p.buckets[w.bucket]
	if w.prev != nil {
		w.prev.next = w.next
	} else {
		b.first = w.next
	}
	if w.next != nil {
		w.next.prev = w.prev
	} else {
		b.last = w.prev
	}
	w.prev, w.next = nil, nil
	b.len--
	p.len--
}
