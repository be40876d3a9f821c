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

	"dotlocal/internal/config"
	"dotlocal/internal/control"
	"dotlocal/internal/lastgood"
	"dotlocal/internal/system"
)

const wayOut = `To get DNS back, do one of these, and start the daemon again:
  - mend the file; "dotlocal check-config" tests it
  - rename it so that it does not end in .toml, to do without its settings
Or give the machine its old resolv.conf back: sudo dotlocal uninstall`

// mainFile returns the absolute path of the main configuration file.
func (d *daemon) mainFile() string {
	path, _ := filepath.Abs(cmp.Or(d.ConfigPath, config.DefaultPath))
	return path
}

// fallBack gives state the last good configuration in place of the files, which
// have the given fault.
func (d *daemon) fallBack(state *system.State, fault error) error {
	good, savedAt, err := lastgood.New(stateDir, d.mainFile()).Load()
	if err == nil {
		err = d.checkListeners(good.Config)
	}
	if err != nil {
		return refusal(fault, err)
	}
	state.Config, state.Authorities = good.Config, good.Authorities
	d.fallback = &control.Fallback{StoredAt: savedAt.Truncate(time.Second), Errors: strings.Split(fault.Error(), "\n")}
	configureLog(good.Config.Log)
	slog.Error("the configuration cannot be used; running on the last good one until it is mended and reloaded", "error", fault, "stored", d.fallback.StoredAt)
	return nil
}

func refusal(fault, storeErr error) error {
	switch {
	case errors.As(fault, new(listenError)):
		return fault // it says what to do
	case errors.Is(storeErr, fs.ErrNotExist):
		return fmt.Errorf("%w\nThere is no earlier good configuration to start from.\n%s", fault, wayOut)
	}
	return fmt.Errorf("%w\nThe last good configuration cannot be used either: %s\n%s", fault, storeErr.Error(), wayOut)
}

// storeConfig keeps what is in force for a later start. After a failure, such as
// a disk that is still read-only, the next change tries again.
func (d *daemon) storeConfig() {
	state := d.state.Load()
	if d.fallback != nil || d.stored.Config == state.Config && d.stored.Authorities.Equal(state.Authorities) {
		return
	}
	good := lastgood.Config{Config: state.Config, Authorities: state.Authorities}
	err := lastgood.New(stateDir, d.mainFile()).Save(good)
	if err == nil {
		d.stored = good
	} else {
		// The name of a temporary file would make each failure a new one.
		err = fmt.Errorf("cannot store the last good configuration in %s: %w", stateDir, cmp.Or(errors.Unwrap(err), err))
	}
	d.complain("store", "a later start cannot fall back on this configuration", err)
}
