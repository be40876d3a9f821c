package daemon

import (
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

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
