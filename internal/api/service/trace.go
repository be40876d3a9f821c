package service

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/policy"
)

// Trace implements [api.Querier].
func (s *Service) Trace(ctx context.Context, args api.TraceArgs) (api.TraceReply, error) {
	return tracer{machine: s.daemon.Machine(), plan: s.daemon.Plan(), lookUp: s.lookUp, hosts: s.parts.Resolver}.trace(ctx, args)
}

// tracer puts a question to a resolver, and describes each step that it took.
type tracer struct {
	machine *state.Machine
	plan    *state.Plan
	lookUp  func(context.Context, api.QueryArgs) (api.QueryReply, []resolve.Step, error)
	// hosts answers as it does to the NSS modules.
	hosts lookup.HostResolver
	// dry says that lookUp sends nothing, and takes every such step for a miss.
	dry bool
}

func (t tracer) trace(ctx context.Context, args api.TraceArgs) (api.TraceReply, error) {
	trace := api.TraceReply{Outcome: api.Declined, Steps: []api.Step{}, Answers: []api.Record{}}
	trace.Detail = t.refusal(args)
	if trace.Detail != "" {
		return trace, nil
	}
	reply, steps, err := t.lookUp(ctx, args.QueryArgs)
	if err != nil {
		return trace, err
	}
	trace.Outcome, trace.Answers = outcomeOf(reply.Rcode, reply.Found), api.List(reply.Answers)
	for _, s := range steps {
		step := t.describe(s)
		if step.Outcome == api.Unknown && !reply.Found {
			trace.Outcome = api.Unknown
		}
		trace.Steps = append(trace.Steps, step)
	}
	if args.Module != "" {
		t.asModule(ctx, args, &trace)
	}
	return trace, nil
}

// asModule leaves out the fe80:: addresses that a module would.
func (t tracer) asModule(ctx context.Context, args api.TraceArgs, trace *api.TraceReply) {
	family, isHost := map[wire.Type]lookup.Family{0: lookup.AnyFamily, wire.TypeAAAA: lookup.IPv6}[args.Type]
	if !isHost || !slices.ContainsFunc(trace.Answers, api.Record.NeedsScope) {
		return
	}
	host := t.hosts.Host(ctx, lookup.HostRequest{Name: args.Name, Family: family, Minimal: args.Module == api.MinimalModule, NoScope: args.NoScope})
	if !slices.ContainsFunc(host.Addrs, func(a lookup.HostAddr) bool { return lookup.NeedsScope(a.Addr) }) {
		trace.DropScoped("its link-local IPv6 address would have no scope here, and would hide its IPv4 address")
	}
}

func outcomeOf(rcode string, found bool) api.Outcome {
	switch {
	case found:
		return api.Found
	case rcode == wire.NoError.String():
		return api.NoData
	case rcode == wire.NXDomain.String():
		return api.NotFound
	}
	return api.Failed
}

// refusal returns why the module declines the question, or "".
func (t tracer) refusal(args api.TraceArgs) string {
	p, minimal := &t.plan.Policy, args.Module == api.MinimalModule
	if args.Module == "" {
		return ""
	}
	if addr, reverse := args.Name.ReverseAddr(); reverse {
		if p.ModuleTakesAddress(addr, minimal) {
			return ""
		}
		return "not an address that it asks the link about"
	}
	switch d := p.Decide(args.Name, wire.TypeA); {
	case p.ModuleTakes(args.Name, minimal):
		return ""
	case minimal && (!args.Name.Below(wire.Local) || args.Name.Depth() != 2):
		return "it takes only names of the form HOST.local"
	case d.Route == policy.Upstream || d.Route == policy.Search:
		return strings.TrimSuffix(fmt.Sprintf("by rule %d, %s (%s)", d.Rule, d.Reason, d.Origin), " ()")
	case p.Allow != nil:
		return "not listed in " + state.AllowPath
	}
	return "not below local"
}

func (t tracer) describe(s resolve.Step) api.Step {
	d := s.Decision
	step := api.Step{
		Name: s.Name, Rule: d.Rule, Reason: d.Reason, Route: s.Route, Fallback: s.Route != d.Route, Origin: d.Origin,
		Links: []string{}, Servers: []lookup.Server{},
		Outcome: outcomeOf(s.Answer.Rcode.String(), len(s.Answer.Answers) > 0),
		Cached:  s.Answer.Cached && s.Answer.Source != lookup.FromLocal && !t.dry,
		DNSSEC:  api.NewValidation(s.Answer.Validation),
	}
	key := d.Setting
	if step.Fallback {
		key = d.Fallback.Setting
	}
	t.citeSetting(&step, key)
	if s.Answer.Error != nil {
		step.Detail = wire.Printable(s.Answer.Error.Text)
	}
	if t.dry && s.Answer.Source != lookup.FromLocal {
		step.Outcome = api.Unknown
	}
	switch {
	case step.Origin == "" && d.Rule == 2:
		step.Origin = t.searchOrigin(d.Name)
	case step.Origin == "" && d.Rule == 4 && d.Route == policy.NoSuch:
		step.Origin = t.searchOrigin(wire.Local)
	}
	switch s.Route {
	case policy.Link:
		for _, i := range t.machine.Links() {
			step.Links = append(step.Links, wire.Printable(i.Name))
		}
	case policy.Upstream:
		if !d.RetryOf.IsRoot() && s.Answer.Source == lookup.FromLocal && s.Answer.Rcode == wire.NXDomain {
			step.Route, step.Detail = policy.NoSuch, fmt.Sprintf("libc's retry of %s, which has just failed", d.RetryOf.Short())
		} else {
			u := t.upstreams(d.Domain)
			step.Servers, step.ServersOrigin = api.List(u.Servers), u.Origin
			for _, other := range u.Groups()[1:] {
				step.Parallel = append(step.Parallel, api.ServerGroup{Servers: api.List(other.Servers), Origin: other.Origin})
			}
			if len(step.Parallel) > 0 && s.Answer.Link != 0 && step.Detail == "" {
				step.Detail = "from link " + wire.Printable(t.machine.InterfaceName(s.Answer.Link))
			}
		}
	}
	return step
}

func (t tracer) citeSetting(step *api.Step, key string) {
	if _, switched := t.machine.Switches[state.AllLinks]; switched && step.Route == policy.LinkOff {
		step.Setting = "dotlocal mdns off"
		return
	}
	if key == "" {
		return
	}
	for _, s := range t.machine.Config.Settings() {
		if s.Key == key {
			step.Setting, step.Origin = s.Key+" = "+s.Value, s.Origin
		}
	}
}

// upstreams matches by name, since a reload may have replaced the plan meanwhile.
func (t tracer) upstreams(domain *policy.Domain) *state.Upstreams {
	if domain != nil {
		if i := slices.Index(t.plan.Policy.Domains, *domain); i >= 0 && t.plan.Domains[i] != nil {
			return t.plan.Domains[i]
		}
		if i := slices.IndexFunc(t.plan.Policy.Networks, func(n policy.Network) bool { return n.Domain == *domain }); i >= 0 {
			return t.plan.Networks[i]
		}
	}
	return &t.plan.Default
}

// searchOrigin returns the file that gave the search domain above name.
func (t tracer) searchOrigin(name wire.Name) string {
	for _, d := range t.machine.DNS.Domains {
		if domain, err := wire.ParseName(d.Name); err == nil && name.Under(domain) {
			return d.Source
		}
	}
	return ""
}
