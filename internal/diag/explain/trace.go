package explain

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/policy"
)

// Tracer puts a question to a resolver, and describes each step that it took.
type Tracer struct {
	State  *state.Machine
	Plan   *state.Plan
	Lookup func(context.Context, control.QueryArgs) (control.QueryReply, []resolve.Step, error)
	// Hosts answers as it does to the NSS modules.
	Hosts lookup.HostResolver
	// dry says that Lookup sends nothing, and takes every such step for a miss.
	dry bool
}

// DryTracer follows the daemon's own code for a machine in state, but sends nothing.
func DryTracer(machine *state.Machine) Tracer {
	plan := machine.Plan()
	r := resolve.New(
		resolve.Sources{Link: silentLink{}, Gateways: netlink.Gateways, Unreachable: func(lookup.Answer) bool { return true }, Now: clock.Now},
		&resolve.Snapshot{Policy: &plan.Policy, Hosts: machine.Hosts, OwnAddrs: plan.OwnAddrs, Default: silentServer{}, LLMNR: silentServer{}},
	)
	run := func(ctx context.Context, args control.QueryArgs) (control.QueryReply, []resolve.Step, error) {
		answer, _, steps := r.Trace(ctx, args.Name, args.Type)
		return control.QueryReply{Rcode: answer.Rcode.String(), Found: len(answer.Answers) > 0, Answers: control.NewRecords(answer.Answers)}, steps, nil
	}
	return Tracer{State: machine, Plan: &plan, Lookup: run, Hosts: r, dry: true}
}

type silentLink struct{}

func (silentLink) Cached(mdns.Lookup) (mdns.Result, bool) {
	return mdns.Result{Outcome: mdns.Miss}, true
}
func (silentLink) Lookup(context.Context, mdns.Lookup) mdns.Result {
	return mdns.Result{Outcome: mdns.Miss}
}
func (silentLink) NameOf(netip.Addr) []mdns.Found    { return nil }
func (silentLink) Related([]mdns.Found) []mdns.Found { return nil }

type silentServer struct{}

func (s silentServer) Cached(lookup.Request) (lookup.Answer, bool) {
	return lookup.Answer{Rcode: wire.NXDomain, Source: lookup.FromUpstream}, true
}

func (s silentServer) Resolve(_ context.Context, req lookup.Request) lookup.Answer {
	answer, _ := s.Cached(req)
	return answer
}

// Trace serves control.Trace.
func (t Tracer) Trace(ctx context.Context, args control.TraceArgs) (control.TraceReply, error) {
	trace := control.TraceReply{Outcome: control.Declined, Steps: []control.Step{}, Answers: []control.Record{}}
	if trace.Detail = t.refusal(args); trace.Detail != "" {
		return trace, nil
	}
	reply, steps, err := t.Lookup(ctx, args.QueryArgs)
	if err != nil {
		return trace, err
	}
	trace.Outcome, trace.Answers = outcomeOf(reply.Rcode, reply.Found), control.List(reply.Answers)
	for _, s := range steps {
		step := t.describe(s)
		if step.Outcome == control.Unknown && !reply.Found {
			trace.Outcome = control.Unknown
		}
		trace.Steps = append(trace.Steps, step)
	}
	if args.Module != "" {
		t.asModule(ctx, args, &trace)
	}
	return trace, nil
}

// asModule leaves out the fe80:: addresses that a module would.
func (t Tracer) asModule(ctx context.Context, args control.TraceArgs, trace *control.TraceReply) {
	family, isHost := map[wire.Type]lookup.Family{0: lookup.AnyFamily, wire.TypeAAAA: lookup.IPv6}[args.Type]
	if !isHost || !slices.ContainsFunc(trace.Answers, needsScope) {
		return
	}
	host := t.Hosts.Host(ctx, lookup.HostRequest{Name: args.Name, Family: family, Minimal: args.Module == control.MinimalModule, NoScope: args.NoScope})
	if !slices.ContainsFunc(host.Addrs, func(a lookup.HostAddr) bool { return lookup.NeedsScope(a.Addr) }) {
		withoutScoped(trace, "its link-local IPv6 address would have no scope here, and would hide its IPv4 address")
	}
}

func needsScope(r control.Record) bool {
	addr, err := netip.ParseAddr(r.Data)
	return err == nil && r.Type == wire.TypeAAAA && lookup.NeedsScope(addr)
}

func outcomeOf(rcode string, found bool) control.Outcome {
	switch {
	case found:
		return control.Found
	case rcode == wire.NoError.String():
		return control.NoData
	case rcode == wire.NXDomain.String():
		return control.NotFound
	}
	return control.Failed
}

// refusal returns why the module declines the question, or "".
func (t Tracer) refusal(args control.TraceArgs) string {
	p, minimal := &t.Plan.Policy, args.Module == control.MinimalModule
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

func (t Tracer) describe(s resolve.Step) control.Step {
	d := s.Decision
	step := control.Step{
		Name: s.Name, Rule: d.Rule, Reason: d.Reason, Route: s.Route, Fallback: s.Route != d.Route, Origin: d.Origin,
		Links: []string{}, Servers: []lookup.Server{},
		Outcome: outcomeOf(s.Answer.Rcode.String(), len(s.Answer.Answers) > 0),
		Cached:  s.Answer.Cached && s.Answer.Source != lookup.FromLocal && !t.dry,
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
		step.Outcome = control.Unknown
	}
	switch {
	case step.Origin == "" && d.Rule == 2:
		step.Origin = t.searchOrigin(d.Name)
	case step.Origin == "" && d.Rule == 4 && d.Route == policy.NoSuch:
		step.Origin = t.searchOrigin(wire.Local)
	}
	switch s.Route {
	case policy.Link:
		for _, i := range t.State.Links() {
			step.Links = append(step.Links, wire.Printable(i.Name))
		}
	case policy.Upstream:
		if !d.RetryOf.IsRoot() && s.Answer.Source == lookup.FromLocal && s.Answer.Rcode == wire.NXDomain {
			step.Route, step.Detail = policy.NoSuch, fmt.Sprintf("libc's retry of %s, which has just failed", d.RetryOf.Short())
		} else {
			u := t.upstreams(d.Domain)
			step.Servers, step.ServersOrigin = control.List(u.Servers), u.Origin
		}
	}
	return step
}

func (t Tracer) citeSetting(step *control.Step, key string) {
	if _, switched := t.State.Switches[state.AllLinks]; switched && step.Route == policy.LinkOff {
		step.Setting = "dotlocal mdns off"
		return
	}
	if key == "" {
		return
	}
	for _, s := range t.State.Config.Settings() {
		if s.Key == key {
			step.Setting, step.Origin = s.Key+" = "+s.Value, s.Origin
		}
	}
}

// upstreams matches by name, since a reload may have replaced the plan meanwhile.
func (t Tracer) upstreams(domain *policy.Domain) *state.Upstreams {
	if domain != nil {
		if i := slices.Index(t.Plan.Policy.Domains, *domain); i >= 0 && t.Plan.Domains[i] != nil {
			return t.Plan.Domains[i]
		}
	}
	return &t.Plan.Default
}

// searchOrigin returns the file that gave the search domain above name.
func (t Tracer) searchOrigin(name wire.Name) string {
	for _, d := range t.State.DNS.Domains {
		if domain, err := wire.ParseName(d.Name); err == nil && name.Under(domain) {
			return d.Source
		}
	}
	return ""
}
