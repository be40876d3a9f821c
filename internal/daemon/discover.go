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
func (f *discovery) apply(machine *state.Machine) error {
	upstreams := f.plan.Load().Default
	wanted := machine.Config.Upstream.Discover && len(machine.Config.Upstream.Servers) == 0 &&
		(len(upstreams.Servers) == 0 || upstreams.Origin == state.DiscoveredOrigin)
	if !wanted {
		f.close()
	} else if f.stopDiscovery == nil {
		var ctx context.Context
		ctx, f.stopDiscovery = context.WithCancel(f.ctx)
		f.tasks.Go(func() { f.discover(ctx) })
	}
	return nil
}

func (f *discovery) close() {
	if f.stopDiscovery != nil {
		f.stopDiscovery()
		f.stopDiscovery = nil
	}
}

func (f *discovery) discover(ctx context.Context) {
	view := browse.NewView(browse.LinkSource(f.multicast), browse.NewBudget().Account(0))
	defer view.Close()
	// What was found is forgotten, unless a later search has taken over.
	defer f.Change(func(s *state.Machine) {
		if f.stopDiscovery == nil {
			s.Discovered = nil
		}
	})
	for {
		var servers []lookup.Server
		view.Read(func() {
			servers = nil
			for _, addr := range view.Servers(f.Machine().InterfaceName) {
				servers = append(servers, lookup.Server{Addr: addr})
			}
		})
		if !slices.Equal(servers, f.Machine().Discovered) {
			f.Change(func(s *state.Machine) {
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
