package daemon

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"sync"

	"dotlocal/internal/config"
	"dotlocal/internal/state"
	"dotlocal/nss"
)

// avahiSocket is the feature behind nss.avahi_socket.
type avahiSocket struct {
	*daemon
	// tried is the configuration under which the socket was last sought, and
	// listener and err are what came of it.
	tried    *config.Config
	listener net.Listener
	err      error
	cancel   func()
	serving  sync.WaitGroup
}

// prepareAsRoot binds the socket, whose directory is not the daemon's.
func (a *avahiSocket) prepareAsRoot(c *config.Config) {
	if c.NSS.AvahiSocket {
		a.bind(c)
	}
}

func (a *avahiSocket) bind(c *config.Config) {
	ln, err := a.listen(nss.AvahiSocketPath)
	a.tried, a.listener, a.err = c, ln, nil
	switch {
	case errors.Is(err, nss.ErrInUse):
		slog.Info("Avahi serves its own socket; leaving it alone", "path", nss.AvahiSocketPath)
	case errors.Is(err, fs.ErrPermission):
		a.err = c.Errorf("nss.avahi_socket", "%w; turning it on takes a restart", err)
	case err != nil:
		a.err = c.Errorf("nss.avahi_socket", "%w", err)
	}
}

func (a *avahiSocket) apply(machine *state.Machine) error {
	if !machine.Config.NSS.AvahiSocket {
		a.close()
		return nil
	}
	if a.listener == nil && a.tried != machine.Config {
		a.bind(machine.Config)
	}
	if ln := a.listener; ln != nil && a.cancel == nil {
		var ctx context.Context
		ctx, a.cancel = context.WithCancel(a.ctx)
		a.serving.Go(func() { logServeError(a.nss.ServeAvahi(ctx, ln)) })
	}
	return a.err
}

func (a *avahiSocket) close() {
	if a.cancel != nil {
		a.cancel()
		a.serving.Wait()
	} else if a.listener != nil {
		_ = a.listener.Close()
	}
	a.tried, a.listener, a.err, a.cancel = nil, nil, nil, nil
}
