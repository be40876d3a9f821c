package daemon

import (
	"fmt"
	"log/slog"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/policy"
)

// forwardGroup describes one group of the plan to the forwarder.
func forwardGroup(machine *state.Machine, u *state.Upstreams) upstream.Upstreams {
	q := machine.Querying(u)
	return upstream.Upstreams{
		Servers: u.Servers, Behind: u.Behind, TrustAD: u.TrustAD,
		Timing: upstream.Timing{Timeout: q.Timeout, Attempts: q.Attempts}, Rotate: q.Rotate, TCP: q.UseVC,
	}
}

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
	groups := d.forwarder.Configure(upstream.Options{ServeStale: c.ServeStale, CacheBytes: c.CacheMB << 20, Authorities: machine.Authorities.Pool()}, upstreams...)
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
