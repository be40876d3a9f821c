package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"sync"
	"syscall"

	"dotlocal/internal/config"
	"dotlocal/internal/control"
	"dotlocal/internal/system"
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

// listenUnix binds the two sockets, and returns the tasks that serve them.
func (d *daemon) listenUnix(cfg *config.Config) ([]func(), error) {
	nssListener, err := d.listen(nss.SocketPath)
	var controlListener net.Listener
	if err == nil {
		if controlListener, err = d.listen(control.SocketPath); err != nil {
			_ = nssListener.Close()
		}
	}
	switch {
	case errors.Is(err, nss.ErrInUse):
		return nil, fmt.Errorf("another dotlocal is running: %w", err)
	case len(cfg.Stub.Listen) > 0 && (errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)):
		slog.Warn("serving DNS only, without the NSS modules and the commands", "error", err)
		return nil, nil
	case err != nil:
		return nil, err
	}
	return []func(){
		func() { logServeError(d.nss.Serve(d.ctx, nssListener)) },
		func() { d.control.Serve(d.ctx, controlListener) },
	}, nil
}

func logServeError(err error) {
	if err != nil {
		slog.Error("an NSS socket has stopped", "error", err)
	}
}

// avahiSocket is the part behind nss.avahi_socket.
type avahiSocket struct {
	*daemon
	// tried is the configuration under which the socket was last sought.
	tried   *config.Config
	cancel  func()
	serving sync.WaitGroup
}

func (a *avahiSocket) apply(state *system.State) error {
	if !state.Config.NSS.AvahiSocket {
		a.close()
		return nil
	}
	if a.cancel != nil || a.tried == state.Config {
		return nil
	}
	a.tried = state.Config
	ln, err := a.listen(nss.AvahiSocketPath)
	switch {
	case errors.Is(err, nss.ErrInUse):
		slog.Info("Avahi serves its own socket; leaving it alone", "path", nss.AvahiSocketPath)
		return nil
	case errors.Is(err, fs.ErrPermission):
		return state.Config.Errorf("nss.avahi_socket", "%w; turning it on takes a restart", err)
	case err != nil:
		return state.Config.Errorf("nss.avahi_socket", "%w", err)
	}
	var ctx context.Context
	ctx, a.cancel = context.WithCancel(a.ctx)
	a.serving.Go(func() { logServeError(a.nss.ServeAvahi(ctx, ln)) })
	return nil
}

func (a *avahiSocket) close() {
	if a.cancel != nil {
		a.cancel()
		a.serving.Wait()
	}
	a.cancel, a.tried = nil, nil
}
