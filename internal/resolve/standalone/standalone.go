// Package standalone resolves inside a program that is not the daemon. It takes
// the same path, with one-shot queries, and keeps no socket, goroutine or timer
// between calls.
package standalone

import (
	"context"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
)

// Resolver reads the machine's state afresh for each call. The zero value is ready.
type Resolver struct{}

// Host is lookup.HostResolver's.
func (Resolver) Host(ctx context.Context, req lookup.HostRequest) lookup.Host {
	return with(func(r *resolve.Resolver) lookup.Host { return r.Host(ctx, req) })
}

// Address is lookup.HostResolver's.
func (Resolver) Address(ctx context.Context, req lookup.AddressRequest) lookup.Host {
	return with(func(r *resolve.Resolver) lookup.Host { return r.Address(ctx, req) })
}

// with declines when it cannot tell what the admin wants, or what the links are.
// Faults in single lines of other files go unreported: the host program's
// standard error is not ours to write to.
func with(ask func(*resolve.Resolver) lookup.Host) lookup.Host {
	var machine state.Machine
	var err error
	machine.Config, err = config.Load("")
	if err != nil {
		return lookup.Host{Status: lookup.Declined}
	}
	machine.Interfaces, err = netlink.List()
	if err != nil {
		return lookup.Host{Status: lookup.Declined}
	}
	_, _ = machine.ReadHosts(), machine.ReadAllow()
	machine.ReadHostname()
	machine.ReadDNS()
	plan := machine.Plan()

	link := querier.NewOneShot(machine.Config.MDNS.Options())
	defer link.Close()
	link.SetLinks(machine.Links())
	upstream := &noUpstream{}
	host := ask(resolve.New(
		resolve.Sources{Link: link, Gateways: netlink.Gateways, Unreachable: func(lookup.Answer) bool { return false }, Now: clock.Now},
		&resolve.Snapshot{Policy: &plan.Policy, Hosts: machine.Hosts, OwnAddrs: plan.OwnAddrs, Default: upstream},
	))
	if upstream.wanted && host.Status != lookup.Found {
		return lookup.Host{Status: lookup.Declined}
	}
	return host
}

// noUpstream stands where the forwarder would. A name that reaches it, such as
// a miss under unicast_fallback, is left to the dns module.
type noUpstream struct{ wanted bool }

func (u *noUpstream) Cached(lookup.Request) (lookup.Answer, bool) {
	u.wanted = true
	return lookup.Failure(wire.ServFail, wire.ErrorNotSupported, "no daemon"), true
}

func (u *noUpstream) Resolve(_ context.Context, req lookup.Request) lookup.Answer {
	answer, _ := u.Cached(req)
	return answer
}
