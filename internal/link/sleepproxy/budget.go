package sleepproxy

import (
	"time"

	"dotlocal/internal/base/clock"
)

// budget allows a burst of something, and then one in each interval.
type budget struct {
	burst    int
	interval time.Duration
	// paid is when those so far will have had an interval each.
	paid time.Time
}

// next returns the time from which spend succeeds.
func (b *budget) next() time.Time { return b.paid.Add(-time.Duration(b.burst-1) * b.interval) }

func (b *budget) spend(now time.Time) bool {
	if now.Before(b.next()) {
		return false
	}
	b.paid = clock.Latest(b.paid, now).Add(b.interval)
	return true
}
