package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"

	"dotlocal/internal/config"
	"dotlocal/internal/forward"
	"dotlocal/internal/lookup"
	"dotlocal/internal/resolver"
	"dotlocal/internal/system"
	"dotlocal/policy"
	"dotlocal/stub"
)

var errStopping = errors.New("the daemon is stopping")

// change edits a copy of the state and puts it in force. It is for facts about
// the machine, which hold whether or not every part can follow them.
func (d *daemon) change(edit func(*system.State)) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return
	}
	next := *d.state.Load()
	edit(&next)
	d.complain("change", "cannot follow a change", d.apply(&next))
}

// reload reads the configuration again. On an error the old one stays in force.
func (d *daemon) reload() error {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return errStopping
	}
	old := d.state.Load()
	next := *old
	var err error
	if next.Config, err = config.Load(d.ConfigPath); err == nil {
		err = next.ReadAuthorities()
	}
	if err == nil {
		d.readFiles(&next)
		if err = d.apply(&next); err != nil {
			d.complain("change", "cannot restore the old configuration", d.apply(old))
		}
	}
	if err != nil {
		slog.Error("reload failed; the old configuration stays in force", "error", err)
		return err
	}
	configureLog(next.Config.Log)
	slog.Info("reloaded", "files", next.Config.Files)
	return nil
}

func (d *daemon) apply(state *system.State) error {
	if err := d.applyCore(state); err != nil {
		return err
	}
	return d.applyParts(state)
}

func (d *daemon) applyCore(state *system.State) error {
	old, c := d.state.Load(), state.Config
	reconfigured := old == nil || old.Config != c
	stubConfig := stub.Config{Listen: config.AddrPorts(c.Stub.Listen), Allow: config.Prefixes(c.Stub.Allow)}
	// On a reload the likeliest failure comes first, before anything has changed.
	if reconfigured && old != nil {
		if err := d.stub.Configure(stubConfig); err != nil {
			return c.Errorf("stub.listen", "%w", err)
		}
	}
	plan := state.Plan()
	snapshot, err := d.snapshot(state, &plan)
	d.state.Store(state)
	if err != nil {
		return c.Errorf("upstream.ca_file", "%w", err)
	}
	if reconfigured {
		d.limitHeap(c)
	}
	d.multicast.SetOptions(c.MDNS.Options())
	if reconfigured || !reflect.DeepEqual(old.Links(), state.Links()) {
		d.multicast.SetLinks(state.Links())
	}
	d.resolver.Publish(snapshot)
	if old == nil {
		if err := d.stub.Configure(stubConfig); err != nil {
			return err
		}
	}
	if was := d.plan.Swap(&plan); was == nil || !reflect.DeepEqual(was.Default, plan.Default) {
		logUpstreams(state, plan.Default)
	}
	return nil
}

func (d *daemon) applyParts(state *system.State) error {
	var errs []error
	for _, p := range d.parts {
		errs = append(errs, p.apply(state))
	}
	var plain []netip.AddrPort
	for _, s := range d.plan.Load().Default.Servers {
		if !s.TLS {
			plain = append(plain, s.Addr)
		}
	}
	d.complain("publish", "cannot update the generated resolv.conf", state.Resolvconf().Publish(state.DNS, plain))
	return errors.Join(errs...)
}

// snapshot gives the forwarder the plan's servers, and ties them to its policy.
func (d *daemon) snapshot(state *system.State, plan *system.Plan) (*resolver.Snapshot, error) {
	upstreams := []forward.Upstreams{forwardGroup(state, &plan.Default)}
	domains := []*policy.Domain{nil}
	for i, u := range plan.Domains {
		if u != nil {
			upstreams = append(upstreams, forwardGroup(state, u))
			domains = append(domains, &plan.Policy.Domains[i])
		}
	}
	c := state.Config.Upstream
	groups, err := d.forwarder.Configure(forward.Options{ServeStale: c.ServeStale, CacheBytes: c.CacheMB << 20, Authorities: state.Authorities}, upstreams)
	if err != nil {
		return nil, err
	}
	s := &resolver.Snapshot{
		Policy: &plan.Policy, Hosts: state.Hosts, OwnAddrs: plan.OwnAddrs, LLMNR: d.llmnr,
		Default: groups[0], Domains: map[*policy.Domain]lookup.Resolver{},
	}
	for i, group := range groups[1:] {
		s.Domains[domains[1+i]] = group
	}
	return s, nil
}

func logUpstreams(state *system.State, u system.Upstreams) {
	why := state.DNS.Reason
	switch configured := len(state.Config.Upstream.Servers); {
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
