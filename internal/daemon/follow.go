package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"

	"dotlocal/internal/base/filewatch"
	"dotlocal/internal/host/hosts"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

// largeHosts is the number of names from which reading the hosts file leaves
// enough garbage to be worth handing back.
const largeHosts = 10000

// watch subscribes to changes before anything is read, so that none is missed,
// and lists the interfaces. It returns the tasks that follow the changes.
func (d *daemon) watch(machine *state.Machine) []func() {
	return []func(){
		d.watchLinks(machine),
		func() { d.reloadOn(d.hangUpC) },
		d.followHostname,
		d.watchFiles(d.ctx, d.readHosts, hosts.Path),
		d.watchFiles(d.ctx, d.readSmallFiles, append(machine.Resolvconf().Paths(), state.AllowPath)...),
	}
}

// watchLinks lists the interfaces, and returns the task that follows them. A
// machine whose links cannot be listed still gets unicast DNS.
func (d *daemon) watchLinks(machine *state.Machine) func() {
	const advice = "cannot list the links, so multicast DNS has none"
	links, err := netlink.NewWatcher()
	if err != nil {
		d.warn("links", advice, fmt.Errorf("%w; mend that and restart the daemon", err))
		return func() {}
	}
	context.AfterFunc(d.ctx, links.Close)
	d.links = links
	first, err := links.List()
	d.warn("links", advice, err)
	machine.Interfaces = first
	return func() { links.Run(d.ctx, first, d.linksChanged) }
}

// watchFiles returns a task that calls read when the files change, until ctx
// ends. A machine that has run out of inotify instances still gets DNS.
func (d *daemon) watchFiles(ctx context.Context, read func(*state.Machine), paths ...string) func() {
	warn := func(err error) {
		d.warn("watch "+paths[0], "cannot watch files", fmt.Errorf("changes to %s need a reload, until a restart of the daemon: %w", paths[0], err))
	}
	w, err := filewatch.New(paths...)
	if err != nil {
		warn(err)
		return func() {}
	}
	return func() {
		if err := w.Run(ctx, func() { d.Change(read) }); err != nil && ctx.Err() == nil {
			d.Change(func(*state.Machine) { warn(err) })
		}
	}
}

func (d *daemon) reloadOn(signalC <-chan os.Signal) {
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-signalC:
			_ = d.Reload() // it logs
		}
	}
}

func (d *daemon) followHostname() {
	err := state.WatchHostname(d.ctx, func() {
		if name, _ := os.Hostname(); name != d.machine.Load().Hostname {
			d.Change((*state.Machine).ReadHostname)
		}
	})
	if err != nil {
		slog.Debug("cannot watch the host name; a change needs a reload", "error", err)
	}
}

// SyncLinks implements [service.Daemon].
func (d *daemon) SyncLinks() {
	d.changing.Lock() // a call from the bus may come before the start is over
	links := d.links
	d.changing.Unlock()
	if links != nil {
		_ = links.Sync(d.linksChanged) // the watcher tries again
	}
}

func (d *daemon) linksChanged(interfaces []netlink.Interface) {
	d.Change(func(s *state.Machine) {
		s.Interfaces = interfaces
		d.warn("links", "", nil)
		s.ReadHostname()
		// Which servers are ourselves, and which link's files count, may differ now.
		d.readSmallFiles(s)
	})
	d.forwarder.NetworkChanged()
}

func (d *daemon) readFiles(s *state.Machine) {
	s.ReadHostname()
	d.readHosts(s)
	d.readSmallFiles(s)
}

func (d *daemon) readHosts(s *state.Machine) {
	d.warn("hosts", "problem in the hosts file", s.ReadHosts())
	if s.Hosts.Len() >= largeHosts {
		debug.FreeOSMemory()
	}
}

func (d *daemon) readSmallFiles(s *state.Machine) {
	d.warn("allow", "problem in mdns.allow", s.ReadAllow())
	s.ReadDNS()
	var errs []error
	for _, w := range s.DNS.Warnings {
		errs = append(errs, errors.New(w.String()))
	}
	d.warn("dns", "problem in the system's DNS configuration", errors.Join(errs...))
}
