package upstream

import (
	"math"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/upstream/transport"
)

// instant is a reading of the monotonic clock, by which fetches are timed. Zero
// is long ago. The cache has its own clock, which runs during suspend too.
type instant = transport.Instant

const (
	never instant = math.MaxInt64
	// minTick bounds how often all fetches are looked at.
	minTick = 5 * time.Millisecond
)

func (f *Forwarder) now() instant { return time.Since(f.epoch) }

// wakeBy makes sure of a tick no later than at. One timer serves all fetches,
// and a fetch that ends in time never touches it.
func (f *Forwarder) wakeBy(at, now instant) {
	at = max(at, now+minTick)
	if at >= f.wakeAt || f.closed {
		return
	}
	f.wakeAt = at
	if f.timer == nil {
		f.timer = time.AfterFunc(at-now, f.tick)
	} else {
		f.timer.Reset(at - now)
	}
}

func (f *Forwarder) tick() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.wakeAt = never
	f.udp.CatchUp()
	now := f.now()
	for fe := range f.fetches.all {
		fe.guarded(func() { fe.advance(now) })
	}
	// Every fetch has asked for a tick, so one comes after the last has ended.
	if f.fetches.len == 0 {
		f.udp.Trim()
	}
}

// guarded runs an event of the fetch, and ends the fetch if that panics.
func (fe *fetch) guarded(event func()) {
	if !guard.Run("upstream exchange", event) {
		fe.abort(&errInternal)
	}
}
