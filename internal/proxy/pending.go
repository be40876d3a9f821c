package proxy

import (
	"context"
	"sync"

	"dotlocal/internal/dns/mdns"
)

// pendingLookups holds the lookups whose answers are still being gathered. A resolver
// repeats its query within that time, and must not get the part that is cached
// so far. There is at most one for each waiting query. The zero value is empty.
type pendingLookups struct {
	mu    sync.Mutex
	byKey map[mdns.Lookup]*pendingLookup
}

type pendingLookup struct {
	doneC  chan struct{}
	result mdns.Result
}

func (ps *pendingLookups) has(k mdns.Lookup) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return ps.byKey[k.Key()] != nil
}

// share returns the result of find, or of the call that is under way for k.
func (ps *pendingLookups) share(ctx context.Context, k mdns.Lookup, find func() mdns.Result) mdns.Result {
	busy := mdns.Result{Outcome: mdns.Busy}
	for k = k.Key(); ; {
		ps.mu.Lock()
		p := ps.byKey[k]
		if p == nil {
			break
		}
		ps.mu.Unlock()
		select {
		case <-ctx.Done():
			return busy
		case <-p.doneC:
		}
		// The first query may have been dropped by the listener, to make room.
		if p.result.Outcome != mdns.Busy {
			return p.result
		}
	}
	if ps.byKey == nil {
		ps.byKey = map[mdns.Lookup]*pendingLookup{}
	}
	p := &pendingLookup{make(chan struct{}), busy}
	ps.byKey[k] = p
	ps.mu.Unlock()
	defer func() {
		ps.mu.Lock()
		defer ps.mu.Unlock()
		delete(ps.byKey, k)
		close(p.doneC)
	}()
	p.result = find()
	return p.result
}
