package service

import (
	"context"
	"errors"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/proxy/push"
	"dotlocal/policy"
)

// Browse implements [api.Browser].
func (s *Service) Browse(ctx context.Context, args api.BrowseArgs, send func(api.BrowseUpdate) error) error {
	if args.Domain.IsRoot() {
		args.Domain = wire.Local
	}
	root, err := args.Name()
	if err != nil {
		return err
	}
	unicast := browse.NewUnicast(s.parts.Resolver)
	defer unicast.Close()
	switch route := s.decide(root, wire.TypePTR).Route; {
	case route == policy.LinkOff:
		return errors.New("multicast DNS is off")
	case route == policy.Upstream && args.Watch:
		unicast.UsePush(func(ctx context.Context) (*push.Client, error) {
			return push.Dial(ctx, s.parts.Resolver, args.Domain, s.daemon.Machine().Authorities.Pool())
		})
	}
	watchLink := browse.LinkSource(s.parts.Links)
	session := browse.Browser{
		Selector: args.Selector, LinkName: s.linkName, Account: s.browsing.Account(api.Caller(ctx)),
		Source: func(name wire.Name, t wire.Type, feed *browse.Feed) (func(), error) {
			switch d := s.decide(name, t); {
			case d.Route == policy.Link:
				return watchLink(d.Name, t, feed)
			case d.Route != policy.Upstream && name.Below(wire.Local):
				// Even this machine's own name: each link has addresses of its own.
				return watchLink(name, t, feed)
			}
			return unicast.Watch(name, t, feed)
		},
	}
	return session.Run(ctx, func(u browse.Update) error { return send(browseUpdate(u)) })
}

func (s *Service) decide(name wire.Name, t wire.Type) policy.Decision {
	return s.parts.Resolver.Snapshot().Policy.Decide(name, t)
}

func browseUpdate(u browse.Update) api.BrowseUpdate {
	return api.BrowseUpdate{Events: lists.Map(u.Events, browseEvent), Held: lists.Map(u.Held, browseEvent), Warning: u.Warning}
}

func browseEvent(e browse.Event) api.BrowseEvent {
	change := api.Added
	switch e.Change {
	case browse.Changed:
		change = api.Changed
	case browse.Removed:
		change = api.Removed
	}
	i := e.Instance
	return api.BrowseEvent{Change: change, Instance: api.Instance{
		Name: i.Name, Instance: i.Instance, Type: i.Type, Domain: i.Domain, Link: i.Link,
		Host: i.Host, Port: i.Port, Addresses: i.Addresses, TXT: i.TXT,
	}}
}
