package daemon

import (
	"context"
	"errors"
	"slices"

	"dotlocal/internal/browse"
	"dotlocal/internal/control"
	"dotlocal/internal/lookup"
	"dotlocal/internal/mdns"
	"dotlocal/internal/push"
	"dotlocal/internal/system"
	"dotlocal/internal/wire"
	"dotlocal/policy"
)

func newBrowsePart(d *daemon) part {
	p := &browsePart{daemon: d}
	control.Browse.HandleStream(d.control, p.browse)
	return p
}

// browsePart serves "dotlocal browse", and is the part behind upstream.discover.
type browsePart struct {
	*daemon
	budget browse.Budget
	// stopDiscovery is nil unless servers are being sought.
	stopDiscovery func()
}

func (p *browsePart) browse(ctx context.Context, args control.BrowseArgs, send func(browse.Update) error) error {
	if args.Domain.IsRoot() {
		args.Domain = wire.Local
	}
	root, err := args.Name()
	if err != nil {
		return err
	}
	unicast := browse.NewUnicast(p.resolver)
	defer unicast.Close()
	switch route := p.decide(root, wire.TypePTR).Route; {
	case route == policy.LinkOff:
		return errors.New("multicast DNS is off")
	case route == policy.Upstream && args.Watch:
		unicast.UsePush(func(ctx context.Context) (*push.Client, error) {
			return push.Dial(ctx, p.resolver, args.Domain, p.state.Load().Config.Upstream.CAFile)
		})
	}
	b := browse.Browser{
		Selector: args.Selector, LinkName: p.linkName, Account: browse.Account{Budget: &p.budget, UID: control.PeerUID(ctx)},
		Source: func(name wire.Name, t wire.Type, feed *browse.Feed) (func(), error) {
			switch d := p.decide(name, t); {
			case d.Route == policy.Link:
				return p.watchLink(d.Name, t, feed)
			case d.Route != policy.Upstream && name.Below(wire.Local):
				// Even this machine's own name: each link has addresses of its own.
				return p.watchLink(name, t, feed)
			}
			return unicast.Watch(name, t, feed)
		},
	}
	return b.Run(ctx, send)
}

func (p *browsePart) decide(name wire.Name, t wire.Type) policy.Decision {
	return p.resolver.Snapshot().Policy.Decide(name, t)
}

func (p *browsePart) watchLink(name wire.Name, t wire.Type, feed *browse.Feed) (stop func(), err error) {
	return p.multicast.Watch(mdns.Watch{Name: name, Type: t}, func(e mdns.Event) { feed.Change(e.Found, e.Change == mdns.Removed) })
}

// apply seeks servers on the link only while no other is known.
func (p *browsePart) apply(state *system.State) error {
	upstreams := p.plan.Load().Default
	wanted := state.Config.Upstream.Discover && len(state.Config.Upstream.Servers) == 0 &&
		(len(upstreams.Servers) == 0 || upstreams.Origin == system.DiscoveredOrigin)
	if !wanted {
		p.close()
	} else if p.stopDiscovery == nil {
		var ctx context.Context
		ctx, p.stopDiscovery = context.WithCancel(p.ctx)
		p.tasks.Go(func() { p.discover(ctx) })
	}
	return nil
}

func (p *browsePart) close() {
	if p.stopDiscovery != nil {
		p.stopDiscovery()
		p.stopDiscovery = nil
	}
}

func (p *browsePart) discover(ctx context.Context) {
	view := browse.NewView(p.watchLink, browse.Account{Budget: new(browse.Budget)})
	defer view.Close()
	// What was found is forgotten, unless a later search has taken over.
	defer p.change(func(s *system.State) {
		if p.stopDiscovery == nil {
			s.Discovered = nil
		}
	})
	for {
		var servers []lookup.Server
		view.Read(func() {
			servers = nil
			for _, addr := range view.Servers(p.linkName) {
				servers = append(servers, lookup.Server{Addr: addr})
			}
		})
		if !slices.Equal(servers, p.state.Load().Discovered) {
			p.change(func(s *system.State) {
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
