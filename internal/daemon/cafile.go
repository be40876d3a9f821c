package daemon

import (
	"context"

	"dotlocal/internal/state"
)

// caWatch is the feature that follows upstream.ca_file.
type caWatch struct {
	d    *daemon
	path string
	// stop is nil while no file is watched.
	stop func()
}

func (w *caWatch) apply(machine *state.Machine) error {
	path := machine.Config.Upstream.CAFile
	if path == w.path {
		return nil
	}
	w.close()
	w.path = path
	if path != "" {
		var ctx context.Context
		ctx, w.stop = context.WithCancel(w.d.ctx)
		w.d.tasks.Go(w.d.watchFiles(ctx, w.read, path))
	}
	return nil
}

func (w *caWatch) read(s *state.Machine) {
	w.d.warn("ca_file", "keeping the certificates that were read before", s.ReadAuthorities())
}

func (w *caWatch) close() {
	if w.stop != nil {
		w.stop()
		w.stop = nil
	}
}
