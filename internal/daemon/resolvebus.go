package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"

	"dotlocal/internal/api/service"
	"dotlocal/internal/config"
	"dotlocal/internal/front/bus"
	"dotlocal/internal/front/resolvebus"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/state"
	"dotlocal/nss"
)

// resolvedBus is the feature behind bus.resolved.
type resolvedBus struct {
	d *daemon
	// The rest is zero while the feature is off.
	front  *resolvebus.Front
	server *bus.Server
	ctx    context.Context
	cancel func()
	// sockets has those that are bound, by path.
	sockets map[string]varlinkSocket
	config  *config.Config
}

type varlinkSocket struct {
	net.Listener
	file fs.FileInfo
}

// prepareAsRoot leaves the directory to a systemd-resolved that runs.
func (r *resolvedBus) prepareAsRoot(c *config.Config) {
	if !c.Bus.Resolved {
		return
	}
	if conn, err := net.Dial("unix", resolvebus.LookupSocket); err == nil {
		_ = conn.Close()
	} else if err := resolvfile.HandOver(""); err != nil {
		slog.Warn("cannot prepare the directory of the varlink sockets", "error", err)
	}
}

// apply has no fault: the bus and each socket work without the others.
func (r *resolvedBus) apply(machine *state.Machine) error {
	const topic, message = "varlink", "nss-resolve and resolvectl cannot reach the daemon"
	switch {
	case !machine.Config.Bus.Resolved:
		r.close()
		r.d.warn(topic, message, nil)
		return nil
	case r.front == nil:
		r.front, r.sockets = resolvebus.New(r.d.service, r.d.Version), map[string]varlinkSocket{}
		r.ctx, r.cancel = context.WithCancel(r.d.ctx)
		r.server = bus.Start(r.ctx, r.front.BusOptions())
	case r.config != machine.Config:
		r.server.Retry()
	}
	r.config = machine.Config
	r.front.Changed()
	r.d.warn(topic, message, errors.Join(r.listen(resolvebus.LookupSocket), r.listen(resolvebus.MonitorSocket)))
	return nil
}

// listen binds a socket, or binds it again if another program has removed it.
func (r *resolvedBus) listen(path string) error {
	if old, bound := r.sockets[path]; bound {
		if file, err := os.Lstat(path); err == nil && os.SameFile(file, old.file) {
			return nil
		}
		_ = old.Close()
		delete(r.sockets, path)
	}
	ln, err := nss.Listen(path)
	// resolved 252 lets no other user probe its second socket. It is dead if the first was.
	if _, haveFirst := r.sockets[resolvebus.LookupSocket]; haveFirst && errors.Is(err, fs.ErrPermission) && os.Remove(path) == nil {
		ln, err = nss.Listen(path)
	}
	switch {
	case errors.Is(err, nss.ErrInUse):
		return fmt.Errorf("%w; is systemd-resolved running?", err)
	case err != nil:
		return fmt.Errorf("%w; \"dotlocal install\", or a start as root, gives the daemon %s", err, resolvebus.Dir)
	}
	file, _ := os.Lstat(path) // without it, the next change binds again
	r.sockets[path] = varlinkSocket{ln, file}
	front, ctx := r.front, r.ctx
	r.d.tasks.Go(func() { front.Serve(ctx, path, ln) })
	return nil
}

// close does not wait for the bus's clients, since a setter may be waiting for the
// change that calls it.
func (r *resolvedBus) close() {
	if r.front == nil {
		return
	}
	for _, socket := range r.sockets {
		_ = socket.Close()
	}
	r.cancel()
	r.d.tasks.Go(r.server.Close)
	*r = resolvedBus{d: r.d}
}

func (r *resolvedBus) report(runtime *service.Runtime) {
	if r.server != nil {
		runtime.ResolvedBus = busStatus(resolvebus.BusName, r.server.State(), 0)
	}
}
