package daemon

import (
	"context"
	"errors"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/proxy/push"
	"dotlocal/policy"
)

// browser serves "dotlocal browse".
type browser struct {
	*daemon
	budget *quota.Quota
}

func (b *browser) browse(ctx context.Context, args control.BrowseArgs, send func(browse.Update) error) error {
	if args.Domain.IsRoot() {
		args.Domain = wire.Local
	}
	root, err := args.Name()
	if err != nil {
		return err
	}
	unicast := browse.NewUnicast(b.resolver)
	defer unicast.Close()
	switch route := b.decide(root, wire.TypePTR).Route; {
	case route == policy.LinkOff:
		return errors.New("multicast DNS is off")
	case route == policy.Upstream && args.Watch:
		unicast.UsePush(func(ctx context.Context) (*push.Client, error) {
			return b.dialPush(ctx, args.Domain)
		})
	}
	session := browse.Browser{
		Selector: args.Selector, LinkName: b.linkName, Account: b.budget.Account(control.PeerUID(ctx)),
		Source: func(name wire.Name, t wire.Type, feed *browse.Feed) (func(), error) {
			switch d := b.decide(name, t); {
			case d.Route == policy.Link:
				return b.watchLink(d.Name, t, feed)
			case d.Route != policy.Upstream && name.Below(wire.Local):
				// Even this machine's own name: each link has addresses of its own.
				return b.watchLink(name, t, feed)
			}
			return unicast.Watch(name, t, feed)
		},
	}
	return session.Run(ctx, send)
}

func (b *browser) decide(name wire.Name, t wire.Type) policy.Decision {
	return b.resolver.Snapshot().Policy.Decide(name, t)
}

func (d *daemon) watchLink(name wire.Name, t wire.Type, feed *browse.Feed) (stop func(), err error) {
	return d.multicast.Watch(mdns.Watch{Name: name, Type: t}, func(e mdns.Event) { feed.Change(e.Found, e.Change == mdns.Removed) })
}
