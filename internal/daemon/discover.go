package daemon

import (
	"context"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/state"
)

// discovery is the feature behind upstream.discover.
type discovery struct {
	*daemon
	// stopDiscovery is nil unless servers are being sought.
	stopDiscovery func()
}

// apply seeks servers on the link only while no other is known.
func (p *discovery) apply(machine *state.Machine) error {
	upstreams := p.plan.Load().Default
	wanted := machine.Config.Upstream.Discover && len(machine.Config.Upstream.Servers) == 0 &&
		(len(upstreams.Servers) == 0 || upstreams.Origin == state.DiscoveredOrigin)
	if !wanted {
		p.close()
	} else if p.stopDiscovery == nil {
		var ctx context.Context
		ctx, p.stopDiscovery = context.WithCancel(p.ctx)
		p.tasks.Go(func() { p.discover(ctx) })
	}
	return nil
}

func (p *discovery) close() {
	if p.stopDiscovery != nil {
		p.stopDiscovery()
		p.stopDiscovery = nil
	}
}

func (p *discovery) discover(ctx context.Context) {
	view := browse.NewView(browse.LinkSource(p.multicast), browse.NewBudget().Account(0))
	defer view.Close()
	// What was found is forgotten, unless a later search has taken over.
	defer p.Change(func(s *state.Machine) {
		if p.stopDiscovery == nil {
			s.Discovered = nil
		}
	})
	for {
		var servers []lookup.Server
		view.Read(func() {
			servers = nil
			for _, addr := range view.Servers(p.Machine().InterfaceName) {
				servers = append(servers, lookup.Server{Addr: addr})
			}
		})
		if !slices.Equal(servers, p.machine.Load().Discovered) {
			p.Change(func(s *state.Machine) {
				if ctx.Err() == nil {
					s.Discovered = servers
				}
			})
		}
		if !view.Wait(ctx, nil) {
			return
		}
	}
}
