package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"sync"

	"dotlocal/internal/config"
	"dotlocal/internal/front/control"
	"dotlocal/internal/state"
	"dotlocal/nss"
)

// listen returns the inherited listener for path, or else a new one.
func (d *daemon) listen(path string) (net.Listener, error) {
	for _, f := range d.inherited {
		if ln, err := net.FileListener(f); err == nil {
			if ln.Addr().String() == path {
				return ln, nil
			}
			_ = ln.Close()
		}
	}
	return nss.Listen(path)
}

// listenOwn is listen in the daemon's own directory, where nothing else belongs.
func (d *daemon) listenOwn(path string) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		_ = os.RemoveAll(path) // if it stays, listen says so
	}
	return d.listen(path)
}

// listenUnix binds the two sockets, and returns the tasks that serve them. A
// daemon with a stub does without those that it cannot have.
func (d *daemon) listenUnix(cfg *config.Config) ([]func(), error) {
	var tasks []func()
	nssListener, nssErr := d.listenOwn(nss.SocketPath)
	if nssErr == nil {
		tasks = append(tasks, func() { logServeError(d.nss.Serve(d.ctx, nssListener)) })
	}
	controlListener, controlErr := d.listenOwn(control.SocketPath)
	if controlErr == nil {
		tasks = append(tasks, func() { d.control.Serve(d.ctx, controlListener) })
	}
	err := errors.Join(nssErr, controlErr)
	switch {
	case errors.Is(err, nss.ErrInUse):
		return nil, fmt.Errorf("another dotlocal is running: %w", cmp.Or(nssErr, controlErr))
	case nssErr != nil && len(cfg.Stub.Listen) == 0:
		return nil, nssErr
	}
	d.complain("sockets", "serving DNS, but the NSS modules or the commands cannot reach the daemon", err)
	return tasks, nil
}

func logServeError(err error) {
	if err != nil {
		slog.Error("an NSS socket has stopped", "error", err)
	}
}

// avahiSocket is the part behind nss.avahi_socket.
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
