package daemon

import (
	"context"
	"slices"

	"dotlocal/internal/state"
)

// The topics of the warnings about files that cannot be read again.
const caTopic, anchorsTopic = "ca_file", "trust_anchors"

// fileWatch is a feature that follows files which the configuration names.
type fileWatch struct {
	d       *daemon
	pathsOf func(*state.Machine) []string
	read    func(*state.Machine)
	paths   []string
	// stop is nil while no file is watched.
	stop func()
}

func newCAWatch(d *daemon) *fileWatch {
	return &fileWatch{
		d: d,
		pathsOf: func(s *state.Machine) []string {
			return slices.DeleteFunc([]string{s.Config.Upstream.CAFile}, func(path string) bool { return path == "" })
		},
		read: func(s *state.Machine) {
			d.warn(caTopic, "keeping the certificates that were read before", s.ReadAuthorities())
		},
	}
}

func newAnchorWatch(d *daemon) *fileWatch {
	return &fileWatch{d: d, pathsOf: (*state.Machine).AnchorFiles, read: func(s *state.Machine) {
		d.warn(anchorsTopic, "keeping the trust anchors that were read before", s.ReadAnchors())
	}}
}

func (w *fileWatch) apply(machine *state.Machine) error {
	paths := w.pathsOf(machine)
	if slices.Equal(paths, w.paths) {
		return nil
	}
	w.close()
	w.paths = paths
	if len(paths) > 0 {
		var ctx context.Context
		ctx, w.stop = context.WithCancel(w.d.ctx)
		w.d.tasks.Go(w.d.watchFiles(ctx, w.read, paths...))
	}
	return nil
}

func (w *fileWatch) close() {
	if w.stop != nil {
		w.stop()
		w.stop = nil
	}
}
