// Package pressure lets the process's bounds share one budget of memory.
//
// Each bound is sized for the largest real use, and their sum is far over the budget.
// So when memory is short while a bound is being met, as in several floods at once,
// they all tighten, until none has been met for a while. Use that stays within its
// bounds never causes that, however much memory it takes.
//
// The state is the process's, as memory is. Nothing tightens unless Short is called.
package pressure

import (
	"log/slog"
	"sync/atomic"
	"time"
)

const (
	// share is the part of a bound that is left under pressure.
	share = 8
	// calm is how long no bound must have been met for a flood to count as over.
	calm = 10 * time.Second
)

var (
	high    atomic.Bool
	lastMet atomic.Int64 // in Unix nanoseconds
)

// High reports whether the bounds are tightened.
func High() bool { return high.Load() }

// Bound returns what limit comes to at present.
func Bound(limit int) int {
	if High() {
		return limit / share
	}
	return limit
}

// Full reports whether held has reached Bound(limit), and if so calls Met.
func Full(held, limit int) bool {
	full := held >= Bound(limit)
	if full {
		Met()
	}
	return full
}

// Met notes that a client was refused or evicted. It is not for caches, which
// ordinary use fills.
func Met() { lastMet.Store(time.Now().UnixNano()) }

// flooded takes a step of the clock, either way, for time that has passed.
func flooded() bool { return time.Since(time.Unix(0, lastMet.Load())).Abs() < calm }

// Short notes that little of the budget is left.
func Short() {
	if flooded() && high.CompareAndSwap(false, true) {
		slog.Warn("memory is short during a flood; tightening the limits on waiting queries, connections and caches")
		time.AfterFunc(calm, review)
	}
}

func review() {
	if flooded() {
		time.AfterFunc(calm/2, review)
		return
	}
	high.Store(false)
	slog.Info("the flood is over; the usual limits hold again")
}
