// Package rate bounds how often something is done, by the caller's clock.
package rate

import (
	"time"

	"dotlocal/internal/base/clock"
)

// Limiter allows a burst of something, and then one in each interval. It is not safe
// for concurrent use.
type Limiter struct {
	Burst    int
	Interval time.Duration
	// paid is when those so far will have had an interval each.
	paid time.Time
}

// Next returns the time from which Allow succeeds.
func (l *Limiter) Next() time.Time { return l.paid.Add(-time.Duration(l.Burst-1) * l.Interval) }

// Allow reports whether one more may be done now, and if so counts it.
func (l *Limiter) Allow(now time.Time) bool {
	if now.Before(l.Next()) {
		return false
	}
	l.paid = clock.Latest(l.paid, now).Add(l.Interval)
	return true
}

// Reset allows a whole burst again.
func (l *Limiter) Reset() { l.paid = time.Time{} }
