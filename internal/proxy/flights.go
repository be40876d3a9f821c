package proxy

import (
	"context"
	"sync"

	"dotlocal/internal/dns/mdns"
)

// flights holds the lookups whose answers are still being gathered. A resolver
// repeats its query within that time, and must not get the part that is cached
// so far. There is at most one for each waiting query. The zero value is empty.
type flights struct {
	mu    sync.Mutex
	byKey map[mdns.Lookup]*flight
}

type flight struct {
	doneC  chan struct{}
	result mdns.Result
}

func (fs *flights) has(k mdns.Lookup) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.byKey[k.Key()] != nil
}

// share returns the result of find, or of the call that is under way for k.
func (fs *flights) share(ctx context.Context, k mdns.Lookup, find func() mdns.Result) mdns.Result {
	busy := mdns.Result{Outcome: mdns.Busy}
	for k = k.Key(); ; {
		fs.mu.Lock()
		f := fs.byKey[k]
		if f == nil {
			break
		}
		fs.mu.Unlock()
		select {
		case <-ctx.Done():
			return busy
		case <-f.doneC:
		}
		// The first query may have been turned out of the listener's waiting room.
		if f.result.Outcome != mdns.Busy {
			return f.result
		}
	}
	if fs.byKey == nil {
		fs.byKey = map[mdns.Lookup]*flight{}
	}
	f := &flight{make(chan struct{}), busy}
	fs.byKey[k] = f
	fs.mu.Unlock()
	defer func() {
		fs.mu.Lock()
		defer fs.mu.Unlock()
		delete(fs.byKey, k)
		close(f.doneC)
	}()
	f.result = find()
	return f.result
}
