package publish

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"

	"dotlocal/internal/base/filewatch"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/responder"
)

// files is what the service files and Avahi's hosts file say, while they are followed.
type files struct {
	// avahi: Avahi's files are followed too.
	avahi        bool
	stopWatching func()

	services, avahiServices []dnssd.Service
	hosts                   []dnssd.HostAddress
	// bad names the files that could not be read. problems adds the warnings about others.
	bad, problems []string
}

func (o Options) avahiServices() string { return filepath.Join(o.AvahiDir, "services") }
func (o Options) avahiHosts() string    { return filepath.Join(o.AvahiDir, "hosts") }

// watchFiles reads them again at each change. The caller reads them first.
func (p *Publisher) watchFiles(r *responderRun, avahi bool) {
	r.files.stop()
	ctx, cancel := context.WithCancel(r.ctx)
	r.files = files{avahi: avahi, stopWatching: cancel, services: r.files.services, problems: r.files.problems}
	paths := []string{p.opts.ServicesDir}
	if avahi {
		paths = append(paths, p.opts.avahiServices(), p.opts.avahiHosts())
	}
	watcher, err := filewatch.New(paths...)
	if err != nil {
		slog.Warn("cannot watch the service files; changes to them need a reload", "error", err)
		return
	}
	p.opts.Go(func() {
		_ = watcher.Run(ctx, func() { // a reload still reads them
			p.mu.Lock()
			defer p.mu.Unlock()
			if ctx.Err() == nil {
				r.files.read(p.opts)
				r.configure()
			}
		})
	})
}

func (f *files) stop() {
	if f.stopWatching != nil {
		f.stopWatching()
	}
}

func (f *files) read(opts Options) {
	var ours, services, hosts []error
	f.services, ours = dnssd.ReadDir(opts.ServicesDir, f.services)
	if f.avahi {
		f.avahiServices, services = dnssd.ReadDir(opts.avahiServices(), f.avahiServices)
		f.hosts, hosts = dnssd.ReadHosts(opts.avahiHosts(), f.hosts)
	}
	known := f.problems
	f.bad, f.problems = nil, nil
	f.note("service file", slices.Concat(ours, services), known)
	f.note("hosts file", hosts, known)
}

// note keeps the problems, and logs those that are new.
func (f *files) note(kind string, problems []error, known []string) {
	for _, err := range problems {
		text, message := wire.Printable(err.Error()), "odd "+kind
		if _, odd := errors.AsType[dnssd.Warning](err); !odd {
			f.bad, message = append(f.bad, text), "bad "+kind
		}
		f.problems = append(f.problems, text)
		if !slices.Contains(known, text) {
			slog.Warn(message, "error", text)
		}
	}
}

// staticHosts joins the lines of each name. An address gets one reverse record: that of
// its first name, unless it is one of this machine's own.
func (f *files) staticHosts(own []netip.Addr) (hosts []responder.Host) {
	places, named := map[wire.Name]int{}, map[netip.Addr]bool{}
	for _, line := range f.hosts {
		i, known := places[line.Name.Fold()]
		if !known {
			i, hosts = len(hosts), append(hosts, responder.Host{Name: line.Name})
			places[line.Name.Fold()] = i
		}
		hosts[i].Addrs = append(hosts[i].Addrs, line.Addr)
		if !named[line.Addr] && !line.Addr.IsLoopback() && !slices.Contains(own, line.Addr) {
			hosts[i].Reverse = append(hosts[i].Reverse, line.Addr)
		}
		named[line.Addr] = true
	}
	return hosts
}
