package daemon

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"sync"

	"dotlocal/internal/base/filewatch"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/link"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
)

const (
	servicesDir = "/etc/dotlocal/services"
	namesPath   = stateDir + "/names.json"
)

func newResponderPart(d *daemon) part {
	p := &responderPart{daemon: d}
	control.Publish.HandleStream(d.control, p.publish)
	return p
}

// responderPart is the part behind responder.enabled. It also holds the records
// by which a Discovery Proxy tells its link where to browse.
type responderPart struct {
	*daemon

	mu sync.Mutex
	// run is nil while the responder is off.
	run *responderRun
}

// responderRun is the responder from being turned on until it is turned off. The
// part's lock guards it.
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

func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (p *responderPart) apply(machine *state.Machine) error {
	names := namesToPublish(machine)
	if _, named := p.named(); named != (names.Host != "") || !named && len(names.Shared) == 0 {
		p.close()
	}
	if names.Host == "" && len(names.Shared) == 0 {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.run == nil {
		p.run = p.begin(names.Host != "")
	}
	r := p.run
	reloaded := r.config != machine.Config
	if reloaded && names.Host != "" {
		r.readFiles()
	}
	if reloaded || !reflect.DeepEqual(names, r.names) {
		r.config, r.names = machine.Config, names
		r.configure()
	}
	return nil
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

func (p *responderPart) begin(named bool) *responderRun {
	memory, err := responder.Load(namesPath)
	if err != nil {
		slog.Warn("cannot read the stored names; starting from the wanted ones", "error", err)
	}
	changedC := make(chan struct{}, 1)
	r := &responderRun{driver: responder.Start(p.multicast, memory, func() { nudge(changedC) })}
	r.ctx, r.cancel = context.WithCancel(p.ctx)
	p.tasks.Go(func() { p.follow(r, memory, changedC) })
	if !named {
		return r
	}
	watcher, err := filewatch.New(servicesDir)
	if err != nil {
		slog.Warn("cannot watch the service files; changes to them need a reload", "error", err)
		return r
	}
	p.tasks.Go(func() {
		_ = watcher.Run(r.ctx, func() { // a reload still reads them
			p.mu.Lock()
			defer p.mu.Unlock()
			r.readFiles()
			r.configure()
		})
	})
	return r
}

func (p *responderPart) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.run != nil {
		p.run.cancel()
		p.run.driver.Close()
		p.run = nil
	}
}

func (r *responderRun) readFiles() {
	var problems []error
	r.files, problems = dnssd.ReadDir(servicesDir, r.files)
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

// follow logs what becomes of the names, stores them, and tells the resolver and
// the clients. It is apart from the driver, since a disk or a change may be slow.
func (p *responderPart) follow(r *responderRun, saved responder.Memory, changedC <-chan struct{}) {
	var last responder.Status
	for {
		select {
		case <-r.ctx.Done():
			p.shareNames()
			return
		case <-changedC:
		}
		status := r.driver.Status()
		p.shareNames()
		if !maps.Equal(status.Memory, saved) {
			saved = p.store(r, saved, status.Memory)
		}
		logNames(last, status)
		last = status
		p.mu.Lock()
		for _, pub := range r.published {
			nudge(pub.changedC)
		}
		p.mu.Unlock()
	}
}

// store returns what the file holds afterwards.
func (p *responderPart) store(r *responderRun, saved, memory responder.Memory) responder.Memory {
	err := responder.Save(namesPath, memory)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		r.storeFailed = ""
		return memory
	}
	if r.storeFailed == "" {
		slog.Warn("cannot store the new name; after a restart a conflict may give another", "error", err)
	}
	r.storeFailed = "cannot store the responder's new name: " + wire.Printable(err.Error())
	return saved
}

// shareNames makes the resolver answer for the names that are this machine's now.
func (p *responderPart) shareNames() {
	set := func(s *state.Machine) {
		s.LinkName, s.LinkAliases = wire.Name{}, nil
		names, _ := p.named()
		for _, n := range names {
			if n.Kind == responder.KindHost {
				s.LinkName = n.Name
			} else if n.Kind == responder.KindAlias && (n.State == link.StateEstablished || n.State == link.StateNoLink) {
				s.LinkAliases = append(s.LinkAliases, n.Name)
			}
		}
	}
	var want state.Machine
	set(&want)
	if have := p.machine.Load(); have.LinkName != want.LinkName || !slices.Equal(have.LinkAliases, want.LinkAliases) {
		p.change(set)
	}
}

// named returns the names, and whether the responder runs for more than a
// Discovery Proxy's records.
func (p *responderPart) named() ([]responder.Name, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.run.isNamed() {
		return nil, false
	}
	return p.run.driver.Status().Names, true
}

func (r *responderRun) isNamed() bool { return r != nil && r.names.Host != "" }

func logNames(before, now responder.Status) {
	if now.Other != "" && before.Other == "" {
		slog.Warn("another multicast DNS program runs on this machine; a host name that it answers for is left to it", "program", now.Other)
	}
	for _, n := range now.Names {
		var old responder.Name
		same := func(o responder.Name) bool {
			return o.Wanted == n.Wanted && o.Origin == n.Origin && o.Protocol == n.Protocol
		}
		if i := slices.IndexFunc(before.Names, same); i >= 0 {
			old = before.Names[i]
		}
		if n.Renames > old.Renames {
			slog.Warn("name conflict; renamed", "wanted", n.Wanted.Short(), "name", n.Name.Short())
		}
		if n.Yielded != 0 && n.Yielded != old.Yielded {
			slog.Info("leaving one address type to the other responder on this machine", "name", n.Name.Short(), "type", n.Yielded)
		}
		if n.State == old.State && n.Name == old.Name {
			continue
		}
		switch n.State {
		case link.StateEstablished:
			slog.Info("answering", string(n.Kind), n.Name.Short())
		case link.StateTaken:
			slog.Warn("name conflict; not answering until the name is free", "name", n.Name.Short())
		case link.StateYielded:
			slog.Info("leaving a name to the other responder on this machine", "name", n.Name.Short())
		}
	}
}

func (p *responderPart) status(reply *control.StatusReply) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.run
	if !r.isNamed() {
		return
	}
	status := r.driver.Status()
	s := control.ResponderStatus{Hosts: []responder.Name{}, Services: []responder.Name{}, BadFiles: control.List(r.badFiles), Other: status.Other}
	for _, n := range status.Names {
		switch n.Kind {
		case responder.KindHost:
			s.Host = n
		case responder.KindService:
			s.Services = append(s.Services, n)
		default:
			s.Hosts = append(s.Hosts, n)
		}
	}
	control.ResponderSection.Set(reply, s)
	reply.Warnings = append(reply.Warnings, r.fileProblems...)
	if r.storeFailed != "" {
		reply.Warnings = append(reply.Warnings, r.storeFailed)
	}
}
