package daemon

import (
	"log/slog"
	"os"
	"runtime"
	"time"

	"dotlocal/internal/config"
	"dotlocal/internal/host/textpages"
)

const (
	// stateDir holds what the daemon itself stores.
	stateDir = "/var/lib/dotlocal"
	// heapLimit makes the collector work harder before the process passes 64 MB.
	heapLimit = 44 << 20
	// More processors only cost memory.
	maxProcs = 4
	// startupTail is how long the start goes on once the daemon is ready: it joins the
	// bus, and probes for its names and announces them.
	startupTail = 3 * time.Second
)

// tuneRuntime leaves alone what the environment sets.
func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		// Setting it also stops the runtime from checking the CPU quota every second.
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), maxProcs))
	}
}

func releaseStartupCode() {
	if err := textpages.Release(); err != nil {
		slog.Debug("the code that started the daemon stays resident", "error", err)
	}
}

// limitHeap allows for a cache that is configured larger than the default.
func (d *daemon) limitHeap(c *config.Config) {
	if os.Getenv("GOMEMLIMIT") == "" {
		extra := max(0, c.Upstream.CacheMB-config.Default().Upstream.CacheMB)
		d.collector.SetMemoryLimit(heapLimit + 2*int64(extra)<<20)
	}
}
