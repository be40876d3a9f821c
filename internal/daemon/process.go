package daemon

import (
	"os"
	"runtime"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"dotlocal/internal/config"
)

const (
	// stateDir holds what the daemon itself stores.
	stateDir = "/var/lib/dotlocal"
	// heapLimit makes the collector work harder before the process passes 64 MB.
	heapLimit = 44 << 20
	// More processors only cost memory.
	maxProcs = 4
)

// tuneRuntime leaves alone what the environment sets.
func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		// Setting it also stops the runtime from checking the CPU quota every second.
		runtime.GOMAXPROCS(min(runtime.GOMAXPROCS(0), maxProcs))
	}
}

// limitHeap allows for a cache that is configured larger than the default.
func (d *daemon) limitHeap(c *config.Config) {
	if os.Getenv("GOMEMLIMIT") == "" {
		extra := max(0, c.Upstream.CacheMB-config.Default().Upstream.CacheMB)
		d.collector.SetMemoryLimit(heapLimit + 2*int64(extra)<<20)
	}
}

// notifyReady tells systemd, if it is listening, and starts to feed its watchdog.
func (d *daemon) notifyReady() {
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady)
	period, _ := systemd.SdWatchdogEnabled(false)
	if period <= 0 {
		return
	}
	d.tasks.Go(func() {
		for ticker := time.NewTicker(period / 2); ; {
			select {
			case <-d.ctx.Done():
				return
			case <-ticker.C:
				// These take the locks that lookups take, so a deadlock goes unfed.
				_, _, _ = d.multicast.Links(), d.forwarder.Status(), d.stub.Stats()
				_, _ = systemd.SdNotify(false, systemd.SdNotifyWatchdog)
			}
		}
	})
}

func notifyStopping() { _, _ = systemd.SdNotify(false, systemd.SdNotifyStopping) }
