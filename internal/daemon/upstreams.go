package daemon

import (
	"fmt"
	"log/slog"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/policy"
)

// forwardGroup describes one group of the plan to the forwarder.
func forwardGroup(machine *state.Machine, u *state.Upstreams) upstream.Upstreams {
	q := machine.Querying(u)
	validation, insecure := validationOf(machine, u)
	return upstream.Upstreams{
		Servers: u.Servers, Behind: u.Behind, TrustAD: u.TrustAD,
		Timing: upstream.Timing{Timeout: q.Timeout, Attempts: q.Attempts}, Rotate: q.Rotate, TCP: q.UseVC,
		Link: u.Link, Local: u.Local, Opportunistic: u.Opportunistic, Validation: validation, Insecure: insecure,
	}
}

// forwardGroups are the forwarder's groups for a plan. Many routes share one.
type forwardGroups struct {
	specs  []upstream.Upstreams
	places map[groupID]int
	groups []*upstream.Group
}

// groupID is a link's index, or else the place of the description.
type groupID struct {
	link int
	of   *state.Upstreams
}

func idOf(u *state.Upstreams) groupID {
	if u.Link != 0 {
		return groupID{link: u.Link}
	}
	return groupID{of: u}
}

func (f *forwardGroups) add(machine *state.Machine, routes ...*state.Upstreams) {
	for _, route := range routes {
		if route == nil {
			continue
		}
		for _, u := range route.Groups() {
			if _, known := f.places[idOf(u)]; !known {
				f.places[idOf(u)] = len(f.specs)
				f.specs = append(f.specs, forwardGroup(machine, u))
			}
		}
	}
}

func (f *forwardGroups) resolver(route *state.Upstreams) lookup.Resolver {
	var groups []*upstream.Group
	for _, u := range route.Groups() {
		groups = append(groups, f.groups[f.places[idOf(u)]])
	}
	return upstream.InParallel(groups...)
}

// snapshot gives the forwarder the plan's servers, and ties them to its policy.
func (d *daemon) snapshot(machine *state.Machine, plan *state.Plan) *resolve.Snapshot {
	f := forwardGroups{places: map[groupID]int{}}
	f.add(machine, &plan.Default)
	f.add(machine, plan.Domains...)
	f.add(machine, plan.Networks...)
	// Those that no route leads to now keep their answers and their health.
	for _, i := range machine.Interfaces {
		f.add(machine, plan.Links[i.Index])
	}
	f.add(machine, &plan.Global)
	c := machine.Config.Upstream
	opts := upstream.Options{ServeStale: c.ServeStale, CacheBytes: c.CacheMB << 20, Authorities: machine.Authorities.Pool(), Bootstraps: machine.Bootstraps()}
	f.addTrust(&opts, machine, plan)
	f.groups = d.forwarder.Configure(opts, f.specs...)
	f.specs = nil
	s := &resolve.Snapshot{
		Policy: &plan.Policy, Hosts: machine.Hosts, OwnAddrs: plan.OwnAddrs, LLMNR: d.llmnr,
		Default: f.resolver(&plan.Default), Domains: map[*policy.Domain]lookup.Resolver{},
	}
	for i, u := range plan.Domains {
		if u != nil {
			s.Domains[&plan.Policy.Domains[i]] = f.resolver(u)
		}
	}
	for i, u := range plan.Networks {
		s.Domains[&plan.Policy.Networks[i].Domain] = f.resolver(u)
	}
	s.Link = func(index int) resolve.LinkRoutes { return f.linkRoutes(machine, plan, index) }
	return s
}

func (f *forwardGroups) linkRoutes(machine *state.Machine, plan *state.Plan, index int) resolve.LinkRoutes {
	routes, takesRest := machine.LinkPolicy(plan, index)
	link := resolve.LinkRoutes{Policy: &routes, Default: upstream.InParallel()}
	if u := plan.Links[index]; u != nil {
		link.Servers = f.resolver(u)
	}
	if takesRest {
		link.Default = link.Servers
	}
	asked, _ := machine.LLMNRLinks()
	link.LLMNR = slices.ContainsFunc(asked, func(i netlink.Interface) bool { return i.Index == index })
	return link
}

// logUpstreams names the default servers that were not so before. was may be nil.
func logUpstreams(machine *state.Machine, was, plan *state.Plan) {
	var known []*state.Upstreams
	if was != nil {
		known = was.Default.Groups()
	}
	for _, u := range plan.Default.Groups() {
		same := func(old *state.Upstreams) bool { return old.Origin == u.Origin && slices.Equal(old.Servers, u.Servers) }
		if !slices.ContainsFunc(known, same) {
			logGroup(machine, u)
		}
	}
}

func logGroup(machine *state.Machine, u *state.Upstreams) {
	why := machine.DNS.Reason
	switch configured := len(machine.Config.Upstream.Servers); {
	case u.Link != 0:
		why = "the link is a default route"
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
