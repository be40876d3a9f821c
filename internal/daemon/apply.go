package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"strings"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/front/control"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/policy"
)

var errStopping = errors.New("the daemon is stopping")

// change edits a copy of the state and puts it in force. It is for facts about
// the machine, which hold whether or not every part can follow them.
func (d *daemon) change(edit func(*state.Machine)) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return
	}
	next := *d.machine.Load()
	edit(&next)
	d.follow(&next)
}

// follow puts state in force in every part that can take it.
func (d *daemon) follow(machine *state.Machine) {
	if err := d.applyListeners(machine.Config); err != nil {
		d.complain("listen", cannotListen, err)
	}
	d.applyCore(machine)
	d.complainOfParts(d.applyParts(machine))
	d.storeConfig()
}

// reload reads the configuration and the machine's files again. On an error the
// old configuration stays in force.
func (d *daemon) reload() error {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return errStopping
	}
	old, next := *d.machine.Load(), *d.machine.Load()
	unbound := d.unbound
	if err := d.tryConfig(&next); err != nil {
		slog.Error("reload failed; the old configuration stays in force", "error", err)
		if d.fallback != nil {
			d.fallback = &control.Fallback{StoredAt: d.fallback.StoredAt, Errors: strings.Split(err.Error(), "\n")}
		}
		d.unbound = unbound
		d.readFiles(&old)
		d.follow(&old)
		return err
	}
	configureLog(next.Config.Log)
	slog.Info("reloaded", "files", next.Config.Files)
	d.fallback = nil
	d.complain("ca_file", "", nil)
	d.storeConfig()
	return nil
}

// tryConfig puts the files' configuration in force. An error may leave some of it so.
func (d *daemon) tryConfig(machine *state.Machine) error {
	if err := machine.ReadConfig(d.ConfigPath); err != nil {
		return err
	}
	// The likeliest failure comes first, before anything has changed.
	if err := d.applyListeners(machine.Config); err != nil {
		return err
	}
	d.readFiles(machine)
	d.applyCore(machine)
	faults := d.applyParts(machine)
	var fresh []error
	for i, err := range faults {
		if d.complaints[partTopic(i)] == "" {
			fresh = append(fresh, err)
		}
	}
	if err := errors.Join(fresh...); err != nil {
		return err
	}
	d.complainOfParts(faults)
	return nil
}

func (d *daemon) applyCore(machine *state.Machine) {
	old, c := d.machine.Load(), machine.Config
	reconfigured := old == nil || old.Config != c
	plan := machine.Plan()
	snapshot := d.snapshot(machine, &plan)
	d.machine.Store(machine)
	if reconfigured {
		d.limitHeap(c)
		d.complain("config", "a setting has no effect", c.Warnings())
	}
	d.multicast.SetOptions(c.MDNS.Options())
	if reconfigured || !reflect.DeepEqual(old.Links(), machine.Links()) {
		d.multicast.SetLinks(machine.Links())
	}
	d.resolver.Publish(snapshot)
	if was := d.plan.Swap(&plan); was == nil || !reflect.DeepEqual(was.Default, plan.Default) {
		logUpstreams(machine, plan.Default)
	}
}

// applyParts returns the fault of each part, or nil in its place.
func (d *daemon) applyParts(machine *state.Machine) []error {
	faults := make([]error, len(d.parts))
	for i, p := range d.parts {
		faults[i] = p.apply(machine)
	}
	var plain []netip.AddrPort
	for _, s := range d.plan.Load().Default.Servers {
		if !s.TLS {
			plain = append(plain, s.Addr)
		}
	}
	d.complain("publish", "cannot update the generated resolv.conf", machine.Resolvconf().Publish(machine.DNS, plain))
	return faults
}

func (d *daemon) complainOfParts(faults []error) {
	for i, err := range faults {
		d.complain(partTopic(i), "a feature is out of order; the others go on", err)
	}
}

func partTopic(index int) string { return fmt.Sprint("part ", index) }

// snapshot gives the forwarder the plan's servers, and ties them to its policy.
func (d *daemon) snapshot(machine *state.Machine, plan *state.Plan) *resolve.Snapshot {
	upstreams := []upstream.Upstreams{forwardGroup(machine, &plan.Default)}
	domains := []*policy.Domain{nil}
	for i, u := range plan.Domains {
		if u != nil {
			upstreams = append(upstreams, forwardGroup(machine, u))
			domains = append(domains, &plan.Policy.Domains[i])
		}
	}
	c := machine.Config.Upstream
	groups := d.forwarder.Configure(upstream.Options{ServeStale: c.ServeStale, CacheBytes: c.CacheMB << 20, Authorities: machine.Authorities}, upstreams...)
	s := &resolve.Snapshot{
		Policy: &plan.Policy, Hosts: machine.Hosts, OwnAddrs: plan.OwnAddrs, LLMNR: d.llmnr,
		Default: groups[0], Domains: map[*policy.Domain]lookup.Resolver{},
	}
	for i, group := range groups[1:] {
		s.Domains[domains[1+i]] = group
	}
	return s
}

func logUpstreams(machine *state.Machine, u state.Upstreams) {
	why := machine.DNS.Reason
	switch configured := len(machine.Config.Upstream.Servers); {
	case configured > len(u.Servers):
		why = "set in the configuration, less dotlocal's own listeners"
	case configured > 0:
		why = "set in the configuration"
	}
	if len(u.Servers) == 0 {
		slog.Info("no upstream server is known", "why", why)
		return
	}
	slog.Info("upstream servers", "servers", fmt.Sprint(u.Servers), "from", u.Origin, "why", why)
}

// complain logs err unless it is what was last logged about the topic.
func (d *daemon) complain(topic, message string, err error) {
	if err == nil {
		delete(d.complaints, topic)
	} else if text := err.Error(); d.complaints[topic] != text {
		d.complaints[topic] = text
		slog.Warn(message, "error", text)
	}
}
