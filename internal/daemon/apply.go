package daemon

import (
	"errors"
	"log/slog"
	"reflect"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/state"
)

var errStopping = errors.New("the daemon is stopping")

// Change edits a copy of the state and puts it in force. It is for facts about
// the machine, which hold whether or not every feature can follow them.
func (d *daemon) Change(edit func(*state.Machine)) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return
	}
	next := *d.machine.Load()
	edit(&next)
	d.follow(&next)
}

// follow puts machine in force in every feature that can take it.
func (d *daemon) follow(machine *state.Machine) {
	if err := d.applyListeners(machine.Config); err != nil {
		d.warn("listen", cannotListen, err)
	}
	d.applyCore(machine)
	d.warnOfFeatures(d.applyFeatures(machine))
	d.storeConfig()
}

// Reload reads the configuration and the machine's files again. On an error the
// old configuration stays in force.
func (d *daemon) Reload() error {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return errStopping
	}
	old, next := *d.machine.Load(), *d.machine.Load()
	unbound := d.unbound
	if err := d.tryConfig(&next); err != nil {
		slog.Error("reload failed; the old configuration stays in force", "error", err)
		if d.fallback != nil {
			d.fallback = &api.Fallback{StoredAt: d.fallback.StoredAt, Errors: strings.Split(err.Error(), "\n")}
		}
		d.unbound = unbound
		d.readFiles(&old)
		d.follow(&old)
		return err
	}
	configureLog(next.Config.Log)
	slog.Info("reloaded", "files", next.Config.Files)
	d.fallback = nil
	d.warn(caTopic, "", nil)
	d.warn(anchorsTopic, "", nil)
	d.storeConfig()
	return nil
}

// tryConfig puts the files' configuration in force. An error may leave some of it so.
func (d *daemon) tryConfig(machine *state.Machine) error {
	if err := machine.ReadConfig(d.ConfigPath); err != nil {
		return err
	}
	// The likeliest failure comes first, before anything has changed.
	if err := d.applyListeners(machine.Config); err != nil {
		return err
	}
	d.readFiles(machine)
	d.applyCore(machine)
	faults := d.applyFeatures(machine)
	var fresh []error
	for i, err := range faults {
		if d.warnings[featureTopic(i)] == "" {
			fresh = append(fresh, err)
		}
	}
	if err := errors.Join(fresh...); err != nil {
		return err
	}
	d.warnOfFeatures(faults)
	return nil
}

func (d *daemon) applyCore(machine *state.Machine) {
	old, c := d.machine.Load(), machine.Config
	reconfigured := old == nil || old.Config != c
	plan := machine.Plan()
	snapshot := d.snapshot(machine, &plan)
	d.machine.Store(machine)
	if reconfigured {
		d.limitHeap(c)
		d.warn("config", "a setting has no effect", c.Warnings())
	}
	d.warnOfAnchors(machine)
	d.multicast.SetOptions(c.MDNS.Options())
	if reconfigured || !reflect.DeepEqual(old.Links(), machine.Links()) {
		d.multicast.SetLinks(machine.Links())
	}
	d.resolver.Publish(snapshot)
	logUpstreams(machine, d.plan.Swap(&plan), &plan)
}
