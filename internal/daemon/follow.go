package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"dotlocal/internal/filewatch"
	"dotlocal/internal/hosts"
	"dotlocal/internal/netlinks"
	"dotlocal/internal/system"
)

// largeHosts is the number of names from which reading the hosts file leaves
// enough garbage to be worth handing back.
const largeHosts = 10000

// watch subscribes to changes before anything is read, so that none is missed,
// and lists the interfaces. It returns the tasks that follow the changes.
func (d *daemon) watch(state *system.State) ([]func(), error) {
	links, err := netlinks.NewWatcher()
	if err != nil {
		return nil, err
	}
	context.AfterFunc(d.ctx, links.Close)
	if state.Interfaces, err = links.List(); err != nil {
		return nil, err
	}
	first := state.Interfaces
	hangUpC := make(chan os.Signal, 1)
	signal.Notify(hangUpC, syscall.SIGHUP)
	return []func(){
		func() { links.Run(d.ctx, first, d.linksChanged) },
		func() { d.reloadOn(hangUpC) },
		d.followHostname,
		d.watchFiles(d.readHosts, hosts.Path),
		d.watchFiles(d.readSmallFiles, append(state.Resolvconf().Paths(), system.AllowPath)...),
	}, nil
}

// watchFiles returns a task that calls read when the files change. A machine
// that has run out of inotify instances still gets DNS.
func (d *daemon) watchFiles(read func(*system.State), paths ...string) func() {
	const advice = "cannot watch files; changes to them need a reload"
	w, err := filewatch.New(paths...)
	if err != nil {
		slog.Warn(advice, "first", paths[0], "error", err)
		return func() {}
	}
	return func() {
		if err := w.Run(d.ctx, func() { d.change(read) }); err != nil && d.ctx.Err() == nil {
			slog.Warn(advice, "first", paths[0], "error", err)
		}
	}
}

func (d *daemon) reloadOn(signalC <-chan os.Signal) {
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-signalC:
			_ = d.reload() // it logs
		}
	}
}

func (d *daemon) followHostname() {
	err := system.WatchHostname(d.ctx, func() {
		if name, _ := os.Hostname(); name != d.state.Load().Hostname {
			d.change((*system.State).ReadHostname)
		}
	})
	if err != nil {
		slog.Debug("cannot watch the host name; a change needs a reload", "error", err)
	}
}

func (d *daemon) linksChanged(interfaces []netlinks.Interface) {
	d.change(func(s *system.State) {
		s.Interfaces = interfaces
		s.ReadHostname()
		// Which servers are ourselves, and which link's files count, may differ now.
		d.readSmallFiles(s)
	})
	d.forwarder.NetworkChanged()
}

func (d *daemon) readFiles(s *system.State) {
	s.ReadHostname()
	d.readHosts(s)
	d.readSmallFiles(s)
}

func (d *daemon) readHosts(s *system.State) {
	d.complain("hosts", "problem in the hosts file", s.ReadHosts())
	if s.Hosts.Len() >= largeHosts {
		debug.FreeOSMemory()
	}
}

func (d *daemon) readSmallFiles(s *system.State) {
	d.complain("allow", "problem in mdns.allow", s.ReadAllow())
	s.ReadDNS()
	var errs []error
	for _, w := range s.DNS.Warnings {
		errs = append(errs, errors.New(w.String()))
	}
	d.complain("dns", "problem in the system's DNS configuration", errors.Join(errs...))
}
