// Package publish gives the responder what this machine publishes: the names in the
// configuration, the files, and what clients hold. It logs and stores what becomes of
// them, and tells the clients.
package publish

import (
	"context"
	"log/slog"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
)

// Options tie a Publisher to the daemon.
type Options struct {
	Links *querier.Service
	// ServicesDir has the service files, and AvahiDir has Avahi's own with its hosts
	// file. NamesPath is where renames are stored, with the responder's other file beside it.
	ServicesDir, AvahiDir, NamesPath string
	// Machine returns the state in force, and Change edits it.
	Machine func() *state.Machine
	Change  func(edit func(*state.Machine))
	// Go starts a task that the daemon awaits when it stops.
	Go func(task func())
}

// Publisher runs the responder while that is turned on. It also holds the records by
// which a Discovery Proxy tells its link where to browse, and clients' groups until
// they may be published.
type Publisher struct {
	opts     Options
	ctx      context.Context
	budget   *quota.Quota
	host     hostName
	loopback loopback
	// driver is that of run, for callers who should not wait while files are read.
	driver atomic.Pointer[responder.Driver]
	// offers has a *SleepOffer by the name of its link. It changes under mu, and the
	// driver reads it without.
	offers sync.Map
	// storing keeps the changes of the file of handovers in order.
	storing sync.Mutex

	mu sync.Mutex
	// machine is what was last applied.
	machine *state.Machine
	// chosen, unless empty, is the label that a client has put in the place of replaced.
	chosen, replaced string
	groups           int
	// run is nil while there is nothing to hold.
	run *responderRun
}

// New returns a Publisher that is off. Its tasks end with ctx.
func New(ctx context.Context, opts Options) *Publisher {
	return &Publisher{opts: opts, ctx: ctx, budget: quota.New(limits)}
}

// responderRun is a driver with what it was given. The Publisher's lock guards it.
type responderRun struct {
	driver *responder.Driver
	ctx    context.Context
	cancel func()

	config *config.Config
	// on is false while the driver runs only for a proxy, or for groups that must wait.
	on bool
	// names is what the configuration itself gives, with the offers of sleep proxies.
	names       responder.Config
	files       files
	published   []*publication
	publishSeq  int
	storeFailed string
}

// Apply brings what is published in line with machine. It never calls Options.Change.
func (p *Publisher) Apply(machine *state.Machine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.machine = machine
	p.applyLocked()
}

func (p *Publisher) applyLocked() {
	label := p.labelLocked()
	names := namesToPublish(p.machine, label)
	on := names.Host != ""
	addOffers(&names, p.offeredServicesLocked(), p.machine, label)
	if names.Host == "" {
		defer p.host.set(inLocal(label), dnssd.HostRunning)
	}
	if names.Host == "" && len(names.Shared) == 0 && p.groups == 0 && !p.hasOffers() {
		p.closeLocked()
		return
	}
	r, c := p.runLocked(), p.machine.Config
	reloaded := r.config != c
	switch {
	case !on:
		r.dropServices()
	case !r.on || r.files.avahi != c.Responder.AvahiFiles:
		p.watchFiles(r, c.Responder.AvahiFiles)
		fallthrough
	case reloaded:
		r.files.read(p.opts)
	}
	if reloaded || on != r.on || !reflect.DeepEqual(names, r.names) {
		r.config, r.on, r.names = c, on, names
		r.configure()
	}
}

// runLocked starts the driver, unless it runs.
func (p *Publisher) runLocked() *responderRun {
	if p.run != nil {
		return p.run
	}
	memory, err := responder.Load(p.opts.NamesPath)
	if err != nil {
		slog.Warn("cannot read the stored names; starting from the wanted ones", "error", err)
	}
	handovers, err := responder.LoadHandovers(p.handoversPath())
	if err != nil {
		slog.Warn("cannot read what a sleep proxy was given; it may pass for a conflict", "error", err)
	}
	changedC := make(chan struct{}, 1)
	r := &responderRun{driver: responder.Start(p.opts.Links, responder.Stored{Memory: memory, Handovers: handovers}, responder.Events{
		Changed:  func() { wake.Send(changedC) },
		Host:     func(c responder.HostChange) { p.host.set(c.Name, c.State) },
		Loopback: p.loopback.apply,
		Sleeper:  p.tellOffer,
	})}
	r.ctx, r.cancel = context.WithCancel(p.ctx)
	p.opts.Go(func() { p.follow(r, memory, changedC) })
	p.run = r
	p.driver.Store(r.driver)
	return r
}

// Close says goodbye, and turns the responder off until the next Apply.
func (p *Publisher) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.machine = nil
	p.closeLocked()
}

func (p *Publisher) closeLocked() {
	if p.run != nil {
		p.run.dropServices()
		p.run.cancel()
		p.run.driver.Close()
		p.run = nil
		p.driver.Store(nil)
	}
}

// dropServices forgets the files, and ends each call of Publish.
func (r *responderRun) dropServices() {
	r.files.stop()
	for _, pub := range r.published {
		close(pub.stoppedC)
	}
	r.files, r.published = files{}, nil
}

func (r *responderRun) configure() {
	c := r.names
	c.Hosts = slices.Concat(c.Hosts, r.files.staticHosts(c.LocalAddrs))
	c.Services = slices.Concat(c.Services, r.files.services, r.files.avahiServices)
	for _, pub := range r.published {
		c.Services = append(c.Services, pub.service)
	}
	r.driver.Configure(c)
}

// names returns nil unless the responder is on.
func (p *Publisher) names() []responder.Name {
	if d := p.driver.Load(); d != nil {
		return d.Status().Names
	}
	return nil
}

func (r *responderRun) isOn() bool { return r != nil && r.on }

// Status is what a Publisher publishes, and its faults.
type Status struct {
	responder.Status
	// BadFiles has a message for each file that could not be read.
	BadFiles []string
	// Warnings include those messages.
	Warnings []string
}

// Status reports false unless the responder is on.
func (p *Publisher) Status() (Status, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.run
	if !r.isOn() {
		return Status{}, false
	}
	s := Status{Status: r.driver.Status(), BadFiles: r.files.bad, Warnings: slices.Clone(r.files.problems)}
	s.Names = append(s.Names, r.driver.GroupNames()...)
	if r.storeFailed != "" {
		s.Warnings = append(s.Warnings, r.storeFailed)
	}
	return s, true
}
