package service

import (
	"context"
	"net/netip"

	"dotlocal/internal/api"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
)

// DryTrace returns a Trace that follows the daemon's own code for machine, but needs
// no daemon and sends nothing.
func DryTrace(machine *state.Machine) func(context.Context, api.TraceArgs) (api.TraceReply, error) {
	plan := machine.Plan()
	r := resolve.New(
		resolve.Sources{Link: silentLink{}, Gateways: netlink.Gateways, Unreachable: func(lookup.Answer) bool { return true }, Now: clock.Now},
		&resolve.Snapshot{Policy: &plan.Policy, Hosts: machine.Hosts, OwnAddrs: plan.OwnAddrs, Default: silentServer{}, LLMNR: silentServer{}},
	)
	run := func(ctx context.Context, args api.QueryArgs) (api.QueryReply, []resolve.Step, error) {
		answer, _, steps := r.Trace(ctx, args.Name, args.Type)
		return api.QueryReply{Rcode: answer.Rcode.String(), Found: len(answer.Answers) > 0, Answers: api.NewRecords(answer.Answers)}, steps, nil
	}
	return tracer{machine: machine, plan: &plan, lookUp: run, hosts: r, dry: true}.trace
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
