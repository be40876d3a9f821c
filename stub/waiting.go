package stub

import (
	"context"
	"hash/maphash"
	"runtime"
	"sync"
	"sync/atomic"

	"dotlocal/internal/dns/wire"
)

const (
	// maxWaiting bounds the queries that wait for the resolver, each with a
	// goroutine. It is above what the multicast querier accepts.
	maxWaiting = 1536
	// maxLeaving bounds those that were evicted and have yet to return.
	maxLeaving = 256
	// rowsPerSide keeps the search for the longest row short, and makes it rare
	// that a flooded domain shares its row with another in use.
	rowsPerSide = 32
)

// waitingRoom bounds the queries that wait, and shares the room out when it is
// full. It has two sides, for names under local and for the rest, and on each
// side a row for each group of domains. The oldest query of the longest row on
// the fuller side makes way for a new one. So a flood of misses, a dead upstream
// or a dead route can fill the room, but takes it only from itself.
type waitingRoom struct {
	overloaded atomic.Uint64

	mu      sync.Mutex
	sides   [2]side
	present int // seated or leaving
	closed  bool
}

type side struct {
	rows [rowsPerSide]row
	len  int
}

// row is a list of seats, oldest first.
type row struct {
	first, last *seat
	len         int
}

// seat is a query's place in the room.
type seat struct {
	ctx        context.Context // ends when the query is to give up
	cancel     context.CancelFunc
	side, row  uint8
	evicted    bool
	prev, next *seat
}

var rowSeed = maphash.MakeSeed()

// place groups a name by the last two labels of its parent. Hosts directly
// under local get a row to themselves, apart from routes such as corp.local.
func place(name wire.Name) (side, row uint8) {
	domain := name.Parent()
	for depth := domain.Depth(); depth > 2; depth-- {
		domain = domain.Parent()
	}
	if name.Under(wire.Local) {
		side = 1
	}
	if domain.Equal(wire.Local) {
		return side, 0
	}
	return side, uint8(1 + maphash.String(rowSeed, domain.Fold().Wire())%(rowsPerSide-1))
}

// enter seats q, unless the room is closed or the evicted are slow to leave.
func (w *waitingRoom) enter(ctx context.Context, q *query) bool {
	s := &q.seat
	s.side, s.row = place(q.request.Question.Name)
	s.ctx, s.cancel = context.WithCancel(ctx)

	w.mu.Lock()
	if w.closed || w.present >= maxWaiting+maxLeaving {
		w.mu.Unlock()
		s.cancel()
		w.overloaded.Add(1)
		return false
	}
	w.present++
	w.sides[s.side].add(s)
	var victim *seat
	if w.sides[0].len+w.sides[1].len > maxWaiting {
		victim = w.evictLocked()
	}
	crowded := w.present > maxWaiting+maxLeaving/2
	w.mu.Unlock()

	if victim != nil {
		w.overloaded.Add(1)
		victim.cancel()
	}
	if crowded {
		runtime.Gosched() // on one core, the evicted leave only if the reader yields
	}
	return true
}

func (w *waitingRoom) evictLocked() *seat {
	fuller := &w.sides[0]
	if w.sides[1].len > fuller.len {
		fuller = &w.sides[1]
	}
	longest := &fuller.rows[0]
	for i := range fuller.rows {
		if fuller.rows[i].len > longest.len {
			longest = &fuller.rows[i]
		}
	}
	victim := longest.first
	fuller.remove(victim)
	victim.evicted = true
	return victim
}

// leave gives up q's seat, and reports whether it had been taken away.
func (w *waitingRoom) leave(q *query) (evicted bool) {
	s := &q.seat
	s.cancel()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.present--
	if !s.evicted {
		w.sides[s.side].remove(s)
	}
	return s.evicted
}

// close ends every wait, now and from now on.
func (w *waitingRoom) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
	for i := range w.sides {
		for _, r := range w.sides[i].rows {
			for s := r.first; s != nil; s = s.next {
				s.cancel()
			}
		}
	}
}

func (w *waitingRoom) len() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.present
}

func (d *side) add(s *seat) {
	r := &d.rows[s.row]
	if s.prev = r.last; s.prev != nil {
		s.prev.next = s
	} else {
		r.first = s
	}
	r.last = s
	r.len++
	d.len++
}

func (d *side) remove(s *seat) {
	r := &d.rows[s.row]
	if s.prev != nil {
		s.prev.next = s.next
	} else {
		r.first = s.next
	}
	if s.next != nil {
		s.next.prev = s.prev
	} else {
		r.last = s.prev
	}
	s.prev, s.next = nil, nil
	r.len--
	d.len--
}
