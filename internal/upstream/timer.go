package upstream

import (
	"math"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/upstream/transport"
)

// instant is a reading of the monotonic clock, by which flights are timed. Zero
// is long ago. The cache has its own clock, which runs during suspend too.
type instant = transport.Instant

const (
	never instant = math.MaxInt64
	// minTick bounds how often all flights are looked at.
	minTick = 5 * time.Millisecond
)

func (f *Forwarder) now() instant { return time.Since(f.epoch) }

// wakeBy makes sure of a tick no later than at. One timer serves all flights,
// and a flight that ends in time never touches it.
func (f *Forwarder) wakeBy(at, now instant) {
	if at = max(at, now+minTick); at >= f.wakeAt || f.closed {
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
	for fl := range f.flights.all {
		fl.guarded(func() { fl.advance(now) })
	}
	// Every flight has asked for a tick, so one comes after the last has ended.
	if f.flights.len == 0 {
		f.udp.Trim()
	}
}

// guarded runs an event of the flight, and ends the flight if that panics.
func (fl *flight) guarded(event func()) {
	if !guard.Run("upstream exchange", event) {
		fl.abort(&errInternal)
	}
}
