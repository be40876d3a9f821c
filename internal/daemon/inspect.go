package daemon

import (
	"dotlocal/internal/api/service"
	"dotlocal/internal/state"
)

// Machine implements [service.Daemon].
func (d *daemon) Machine() *state.Machine { return d.machine.Load() }

// Plan implements [service.Daemon].
func (d *daemon) Plan() *state.Plan { return d.plan.Load() }

// Inspect implements [service.Daemon].
func (d *daemon) Inspect(read func(*service.Runtime)) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return errStopping
	}
	r := service.Runtime{Version: d.Version, Started: d.started, ConfigPath: d.mainFile(), Fallback: d.fallback, Warnings: d.warningsLocked()}
	for _, f := range d.features {
		if reporter, ok := f.(reporter); ok {
			reporter.report(&r)
		}
	}
	read(&r)
	return nil
}
