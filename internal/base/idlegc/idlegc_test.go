package idlegc

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"time"

	"dotlocal/tests/lab"
)

// The settings are the process's, so these tests are not parallel.

const testLimit = 1 << 30

var garbage []byte

func settings() (percent, limit int64) {
	samples := []metrics.Sample{{Name: "/gc/gogc:percent"}, {Name: "/gc/gomemlimit:bytes"}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64()), int64(samples[1].Value.Uint64())
}

func await(t *testing.T, what string, done func(percent, limit int64) bool) {
	t.Helper()
	lab.Eventually(t, what, func() bool { return done(settings()) })
}

// rested returns a governor that has seen a collection after a long gap.
func rested(t *testing.T) *Governor {
	debug.SetGCPercent(100)
	g := start(time.Hour)
	t.Cleanup(g.Stop)
	g.SetMemoryLimit(testLimit)
	g.mu.Lock()
	g.last = g.last.Add(-time.Hour)
	g.mu.Unlock()
	runtime.GC()
	await(t, "the collector to rest", func(percent, limit int64) bool { return percent < 0 && limit < 64<<20 })
	return g
}

func TestWorkWakesTheCollector(t *testing.T) {
	rested(t)
	allocated := 0
	await(t, "the usual settings", func(percent, limit int64) bool {
		garbage = make([]byte, 16<<10)
		allocated += len(garbage)
		return percent == 100 && limit == testLimit
	})
	if allocated < headroom/8 {
		t.Errorf("woken after only %d bytes", allocated)
	}
}

func TestNewLimitIsKept(t *testing.T) {
	rested(t).SetMemoryLimit(2 * testLimit)
	runtime.GC()
	if percent, limit := settings(); percent != 100 || limit != 2*testLimit {
		t.Errorf("GOGC %d, limit %d", percent, limit)
	}
}

func TestLimitYieldsToWhatIsInUse(t *testing.T) {
	const limit = 32 << 20
	g := start(time.Hour)
	defer g.Stop()
	g.SetMemoryLimit(limit)
	garbage = make([]byte, 2*limit)
	await(t, "a higher limit", func(_, now int64) bool { runtime.GC(); return now > 2*limit && now < 4*limit })
	garbage = nil
	await(t, "the limit to return", func(_, now int64) bool { runtime.GC(); return now == limit })
}
