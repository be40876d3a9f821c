package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"strings"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/config/lastgood"
	"dotlocal/internal/state"
)

// mainFile returns the absolute path of the main configuration file.
func (d *daemon) mainFile() string {
	path, _ := filepath.Abs(cmp.Or(d.ConfigPath, config.DefaultPath))
	return path
}

// fallBack gives state the last good configuration in place of the files, which
// have the given fault.
func (d *daemon) fallBack(machine *state.Machine, fault error) error {
	good, savedAt, err := lastgood.New(stateDir, d.mainFile()).Load()
	if err == nil {
		err = d.checkListeners(good.Config)
	}
	if err != nil {
		return d.refusal(fault, err)
	}
	machine.Config, machine.Authorities, machine.Anchors = good.Config, good.Authorities, good.Anchors
	if len(machine.AnchorFiles()) == 0 {
		_ = machine.ReadAnchors() // only a named file can fail
	}
	d.fallback = &api.Fallback{StoredAt: savedAt.Truncate(time.Second), Errors: strings.Split(fault.Error(), "\n")}
	configureLog(good.Config.Log)
	slog.Error("the configuration cannot be used; running on the last good one until it is mended and reloaded", "error", fault, "stored", d.fallback.StoredAt)
	return nil
}

// refusal says why the daemon cannot start, and the ways out.
func (d *daemon) refusal(fault, storeErr error) error {
	if errors.As(fault, new(listenError)) {
		return fault // it says what to do
	}
	stored := "There is no earlier good configuration to start from."
	if !errors.Is(storeErr, fs.ErrNotExist) {
		stored = fmt.Sprintf("The last good configuration cannot be used either (%v).", storeErr)
	}
	check, without := "dotlocal check-config", "rename it so that it does not end in .toml"
	if d.mainFile() != config.DefaultPath {
		check, without = check+" "+d.ConfigPath, "leave out --config"
	}
	return fmt.Errorf(`%w
%s Do one of these:
  - mend the file (%q tests it), and start the daemon again
  - to do without its settings, %s, and start the daemon again
  - if resolv.conf leads to dotlocal, get the old one back: sudo dotlocal uninstall`, fault, stored, check, without)
}

// storeConfig keeps what is in force for a later start. After a failure, such as
// a disk that is still read-only, the next change tries again.
func (d *daemon) storeConfig() {
	machine := d.machine.Load()
	good := lastgood.Config{Config: machine.Config, Authorities: machine.Authorities}
	if len(machine.AnchorFiles()) > 0 {
		good.Anchors = machine.Anchors
	}
	if d.fallback != nil || d.stored.Config == good.Config && d.stored.Authorities.Equal(good.Authorities) && d.stored.Anchors.Equal(good.Anchors) {
		return
	}
	err := lastgood.New(stateDir, d.mainFile()).Save(good)
	if err == nil {
		d.stored = good
	} else {
		// The name of a temporary file would make each failure a new one.
		err = fmt.Errorf("cannot store the last good configuration in %s: %w", stateDir, cmp.Or(errors.Unwrap(err), err))
	}
	d.warn("store", "a later start cannot fall back on this configuration", err)
}
