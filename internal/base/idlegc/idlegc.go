// Package idlegc keeps the garbage collector from waking an idle process.
//
// The runtime collects every two minutes whether or not anything was allocated,
// unless GOGC is off. So after such a collection, free memory is returned and
// GOGC is turned off, with a memory limit a little above what is in use. When
// work resumes, that limit causes one collection, which restores both settings.
//
// It also tells package pressure when the memory limit is near, and keeps the collector
// from taking the CPU for a limit that cannot be met.
package idlegc

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"time"

	"dotlocal/internal/base/pressure"
)

const (
	// idleGap is just under the runtime's period.
	idleGap = 110 * time.Second
	// headroom is the runtime's own least distance between collections.
	headroom = 4 << 20
	// slack is how far the limit yields before it must, so that collections stay apart.
	slack = 2 << 20
)

// Governor owns the collector's settings. A process needs at most one.
type Governor struct {
	gap time.Duration

	mu      sync.Mutex
	last    time.Time // of the last collection
	resting bool
	stopped bool
	percent int // the settings to restore
	limit   int64
	// wanted is the limit of SetMemoryLimit, or 0, and attained what it has been raised to.
	wanted, attained int64
}

// Start begins to watch collections. It needs no goroutine or timer.
func Start() *Governor { return start(idleGap) }

func start(gap time.Duration) *Governor {
	g := &Governor{gap: gap, last: time.Now()}
	g.watch()
	return g
}

// SetMemoryLimit takes the place of debug.SetMemoryLimit while g runs.
func (g *Governor) SetMemoryLimit(limit int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.wakeLocked()
	g.wanted, g.attained = limit, limit
	debug.SetMemoryLimit(limit)
}

// Stop leaves the collector with its usual settings.
func (g *Governor) Stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stopped = true
	g.wakeLocked()
}

// watch arranges a call of collected after the next collection. The bait is a
// pointer because tiny objects without one are freed only in groups.
func (g *Governor) watch() { runtime.AddCleanup(new(*byte), (*Governor).collected, g) }

func (g *Governor) collected() {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.stopped:
		return
	case g.resting:
		g.wakeLocked()
	case time.Since(g.last) >= g.gap:
		g.restLocked()
	case g.wanted > 0:
		needed := inUse()
		if needed > g.wanted/3*2 { // what a flood holds is freed only some collections later
			pressure.Short()
		}
		if limit := attainable(g.wanted, needed); limit != g.attained { // each call stops the world
			g.attained = limit
			debug.SetMemoryLimit(limit)
		}
	}
	g.last = time.Now()
	g.watch()
}

// attainable returns the limit for a process that cannot do with less than needed.
// Below that the runtime collects without pause, and requests wait for seconds.
// Under pressure it is the floods that must yield.
func attainable(wanted, needed int64) int64 {
	if needed <= wanted || pressure.High() {
		return min(max(wanted, needed+2*headroom), wanted+slack)
	}
	return needed + max(slack, min(2*(needed-wanted), needed/4))
}

// inUse returns the memory that counts against the limit, and that the last
// collection could not free.
func inUse() int64 {
	m := []metrics.Sample{
		{Name: "/memory/classes/total:bytes"}, {Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/released:bytes"}, {Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
	}
	metrics.Read(m)
	value := func(i int) int64 { return int64(m[i].Value.Uint64()) }
	return value(0) + value(1) - value(2) - value(3) - value(4)
}

func (g *Governor) restLocked() {
	debug.FreeOSMemory()
	memory := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(memory)
	inUse := int64(memory[0].Value.Uint64() - memory[1].Value.Uint64())

	g.resting, g.limit = true, debug.SetMemoryLimit(-1)
	debug.SetMemoryLimit(min(g.limit, inUse+headroom))
	g.percent = debug.SetGCPercent(-1)
}

func (g *Governor) wakeLocked() {
	if g.resting {
		g.resting = false
		debug.SetGCPercent(g.percent)
		debug.SetMemoryLimit(g.limit)
	}
}
