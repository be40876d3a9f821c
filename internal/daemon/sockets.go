package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"

	"dotlocal/internal/config"
	"dotlocal/internal/front/control"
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
		tasks = append(tasks, func() { control.NewServer(d.service).Serve(d.ctx, controlListener) })
	}
	err := errors.Join(nssErr, controlErr)
	switch {
	case errors.Is(err, nss.ErrInUse):
		return nil, fmt.Errorf("another dotlocal is running: %w", cmp.Or(nssErr, controlErr))
	case nssErr != nil && len(cfg.Stub.Listen) == 0:
		return nil, nssErr
	}
	d.warn("sockets", "serving DNS, but the NSS modules or the commands cannot reach the daemon", err)
	return tasks, nil
}

func logServeError(err error) {
	if err != nil {
		slog.Error("an NSS socket has stopped", "error", err)
	}
}
