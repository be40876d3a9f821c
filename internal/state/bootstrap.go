package state

import (
	"net/netip"
	"slices"

	"dotlocal/internal/base/lists"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// Bootstraps says, by their names, how the servers that are given by name are found:
// as a program would find them if they and upstream.servers were not configured, and
// failing that through those of upstream.servers that have addresses.
func (s *Machine) Bootstraps() map[string]lookup.Bootstrap {
	servers := slices.Clone(s.Config.Upstream.Servers)
	for _, r := range s.Config.Routes {
		servers = append(servers, r.Servers...)
	}
	if !slices.ContainsFunc(servers, lookup.Server.ByName) {
		return nil
	}
	plan, bootstraps := s.systemPlan(), map[string]lookup.Bootstrap{}
	for _, server := range servers {
		if name, err := wire.ParseName(server.TLSName); err == nil && server.ByName() {
			bootstraps[server.TLSName] = s.bootstrap(&plan, name)
		}
	}
	return bootstraps
}

func withAddresses(servers []lookup.Server) []lookup.Server {
	return slices.DeleteFunc(slices.Clone(servers), lookup.Server.ByName)
}

// systemPlan is the plan without upstream.servers, and without servers given by name.
func (s *Machine) systemPlan() Plan {
	machine, c := *s, *s.Config
	machine.Config, c.Upstream.Servers, c.Routes = &c, nil, []config.Route{}
	for _, r := range s.Config.Routes {
		if kept := withAddresses(r.Servers); len(kept) > 0 || len(r.Servers) == 0 {
			r.Servers = kept
			c.Routes = append(c.Routes, r)
		}
	}
	return machine.Plan()
}

func (s *Machine) bootstrap(p *Plan, name wire.Name) (b lookup.Bootstrap) {
	b.Addrs = slices.DeleteFunc(slices.Clone(s.Hosts.Addrs(name)), netip.Addr.IsUnspecified)
	if len(b.Addrs) == 0 && name.Under(wire.MustName("localhost")) {
		b.Addrs = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	}
	decisions := []policy.Decision{p.Policy.Decide(name, wire.TypeA)}
	if decisions[0].Route == policy.Search {
		decisions = lists.Map(p.Policy.Candidates(name), func(n wire.Name) policy.Decision { return p.Policy.Decide(n, wire.TypeA) })
	}
	configured := &Upstreams{Servers: s.notSelf(withAddresses(s.Config.Upstream.Servers))}
	for _, d := range decisions {
		if d.Route != policy.Upstream {
			continue
		}
		routes := []*Upstreams{&p.Default, configured}
		for i, u := range p.Domains {
			if d.Domain == &p.Policy.Domains[i] && u != nil {
				routes = []*Upstreams{u}
			}
		}
		for _, route := range routes {
			if len(route.Servers) > 0 {
				b.Steps = append(b.Steps, s.bootstrapStep(d.Name, route))
			}
		}
	}
	return b
}

func (s *Machine) bootstrapStep(name wire.Name, route *Upstreams) lookup.BootstrapStep {
	step := lookup.BootstrapStep{Name: name}
	for _, u := range route.Groups() {
		step.Groups = append(step.Groups, lookup.BootstrapGroup{
			Servers: u.Servers, Behind: u.Behind, Link: u.Link, Local: u.Local, TCP: s.Querying(u).UseVC, Opportunistic: u.Opportunistic,
		})
	}
	return step
}
