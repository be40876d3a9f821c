// Package publish gives the responder what this machine publishes: the names in the
// configuration, the service files, and the services that clients hold. It logs and
// stores what becomes of them.
package publish

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"slices"
	"sync"

	"dotlocal/internal/base/filewatch"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
)

// Options tie a Publisher to the daemon.
type Options struct {
	Links *querier.Service
	// ServicesDir has the service files. NamesPath is where renames are stored.
	ServicesDir, NamesPath string
	// Machine returns the state in force, and Change edits it.
	Machine func() *state.Machine
	Change  func(edit func(*state.Machine))
	// Go starts a task that the daemon awaits when it stops.
	Go func(task func())
}

// Publisher runs the responder while responder.enabled is set. It also holds the
// records by which a Discovery Proxy tells its link where to browse.
type Publisher struct {
	opts Options
	ctx  context.Context

	mu sync.Mutex
	// run is nil while the responder is off.
	run *responderRun
}

// New returns a Publisher that is off. Its tasks end with ctx.
func New(ctx context.Context, opts Options) *Publisher { return &Publisher{opts: opts, ctx: ctx} }

// responderRun is the responder from being turned on until it is turned off. The
// Publisher's lock guards it.
type responderRun struct {
	driver *responder.Driver
	ctx    context.Context
	cancel func()

	config *config.Config
	// names is the configuration without its services.
	names      responder.Config
	files      []dnssd.Service
	published  []*publication
	publishSeq int
	// fileProblems are the badFiles, and warnings about files that were read.
	badFiles, fileProblems []string
	storeFailed            string
}

// Apply brings what is published in line with machine. It never calls Options.Change.
func (p *Publisher) Apply(machine *state.Machine) {
	names := namesToPublish(machine)
	if _, named := p.named(); named != (names.Host != "") || !named && len(names.Shared) == 0 {
		p.Close()
	}
	if names.Host == "" && len(names.Shared) == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.run == nil {
		p.run = p.begin(names.Host != "")
	}
	r := p.run
	reloaded := r.config != machine.Config
	if reloaded && names.Host != "" {
		r.readFiles(p.opts.ServicesDir)
	}
	if reloaded || !reflect.DeepEqual(names, r.names) {
		r.config, r.names = machine.Config, names
		r.configure()
	}
}

func namesToPublish(machine *state.Machine) responder.Config {
	names := responder.Config{Shared: map[string][]wire.Record{}}
	for _, proxy := range machine.Config.Proxies {
		if records := proxy.MulticastRecords(); len(records) > 0 {
			names.Shared[proxy.Interface] = append(names.Shared[proxy.Interface], records...)
		}
	}
	c := machine.Config.Responder
	if !c.Enabled {
		return names
	}
	names.Host = c.Label(machine.Hostname)
	for _, i := range machine.Interfaces {
		for _, p := range i.Addrs {
			if !p.Addr().IsLoopback() {
				names.LocalAddrs = append(names.LocalAddrs, p.Addr())
			}
		}
	}
	for _, alias := range c.Aliases {
		names.Aliases = append(names.Aliases, alias.Name)
	}
	for _, h := range c.Hosts {
		host := responder.Host{Name: h.Name.Name}
		for _, a := range h.Addresses {
			host.Addrs = append(host.Addrs, a.Addr)
		}
		names.Hosts = append(names.Hosts, host)
	}
	return names
}

func (p *Publisher) begin(named bool) *responderRun {
	memory, err := responder.Load(p.opts.NamesPath)
	if err != nil {
		slog.Warn("cannot read the stored names; starting from the wanted ones", "error", err)
	}
	changedC := make(chan struct{}, 1)
	r := &responderRun{driver: responder.Start(p.opts.Links, memory, func() { wake.Send(changedC) })}
	r.ctx, r.cancel = context.WithCancel(p.ctx)
	p.opts.Go(func() { p.follow(r, memory, changedC) })
	if !named {
		return r
	}
	watcher, err := filewatch.New(p.opts.ServicesDir)
	if err != nil {
		slog.Warn("cannot watch the service files; changes to them need a reload", "error", err)
		return r
	}
	p.opts.Go(func() {
		_ = watcher.Run(r.ctx, func() { // a reload still reads them
			p.mu.Lock()
			defer p.mu.Unlock()
			r.readFiles(p.opts.ServicesDir)
			r.configure()
		})
	})
	return r
}

// Close says goodbye, and turns the responder off until the next Apply.
func (p *Publisher) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.run != nil {
		p.run.cancel()
		p.run.driver.Close()
		p.run = nil
	}
}

func (r *responderRun) readFiles(dir string) {
	var problems []error
	r.files, problems = dnssd.ReadDir(dir, r.files)
	known := r.fileProblems
	r.badFiles, r.fileProblems = nil, nil
	for _, err := range problems {
		text, message := wire.Printable(err.Error()), "odd service file"
		if _, odd := errors.AsType[dnssd.Warning](err); !odd {
			r.badFiles, message = append(r.badFiles, text), "bad service file"
		}
		r.fileProblems = append(r.fileProblems, text)
		if !slices.Contains(known, text) {
			slog.Warn(message, "error", text)
		}
	}
}

func (r *responderRun) configure() {
	c := r.names
	c.Services = slices.Clone(r.files)
	for _, pub := range r.published {
		c.Services = append(c.Services, pub.service)
	}
	r.driver.Configure(c)
}

// named returns the names, and whether the responder runs for more than a
// Discovery Proxy's records.
func (p *Publisher) named() ([]responder.Name, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.run.isNamed() {
		return nil, false
	}
	return p.run.driver.Status().Names, true
}

func (r *responderRun) isNamed() bool { return r != nil && r.names.Host != "" }

// Status is what a Publisher publishes, and its faults.
type Status struct {
	responder.Status
	// BadFiles has a message for each service file that could not be read.
	BadFiles []string
	// Warnings include those messages.
	Warnings []string
}

// Status reports false unless responder.enabled is set.
func (p *Publisher) Status() (Status, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.run
	if !r.isNamed() {
		return Status{}, false
	}
	s := Status{Status: r.driver.Status(), BadFiles: r.badFiles, Warnings: slices.Clone(r.fileProblems)}
	if r.storeFailed != "" {
		s.Warnings = append(s.Warnings, r.storeFailed)
	}
	return s, true
}
