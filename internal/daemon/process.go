package daemon

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"dotlocal/internal/config"
	"dotlocal/internal/privilege"
	"dotlocal/nss"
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

// prepareDirectories, in a daemon started as root, hands its directories to its
// user. It returns the function that gives up root.
func (d *daemon) prepareDirectories() (dropRoot func() error) {
	if os.Geteuid() != 0 {
		return func() error { return nil }
	}
	u := privilege.DaemonUser()
	_ = os.MkdirAll(stateDir, 0o755) // the responder says so if it cannot store its name
	for _, dir := range []string{filepath.Dir(nss.SocketPath), stateDir} {
		if err := os.Chown(dir, u.UID, u.GID); err != nil && !errors.Is(err, fs.ErrNotExist) && !privilege.Unavailable(err) {
			slog.Warn("cannot hand a directory to the daemon's user", "error", err)
		}
	}
	return func() error {
		if err := u.Become(); privilege.Unavailable(err) {
			slog.Info("staying root, as this namespace allows no other user", "error", err)
		} else if err != nil {
			return err
		} else if _, err := config.Load(d.ConfigPath); err != nil {
			slog.Warn("a reload will fail, as the daemon's user cannot read the configuration", "uid", u.UID, "error", err)
		}
		return nil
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
