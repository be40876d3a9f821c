package sleepclient

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

const (
	// browseTime leaves room for a second query, and for its answers.
	browseTime = 1300 * time.Millisecond
	// resolveTime, from the same start, is the most that a proxy costs which has gone
	// and is still listed in the cache.
	resolveTime = 1600 * time.Millisecond
	// maxProxies are resolved, the first to be listed.
	maxProxies = 64
)

type proxy struct {
	name wire.Name
	// addrs are in the order in which to try them.
	addrs []netip.Addr
	port  uint16
}

// find returns the other machines' proxies on the link, the best first. Each is resolved
// as soon as it is listed.
func (c *Client) find(ctx context.Context) ([]proxy, error) {
	listedC, listed := make(chan wire.Name, maxProxies), map[wire.Name]bool{}
	stop, err := c.Querier.Watch(mdns.Watch{Name: sleep.ListName, Type: wire.TypePTR, Link: c.Link.Index, Listing: true}, func(e mdns.Event) {
		name, _ := e.Target()
		if e.Change == mdns.Added && name.Parent().Equal(sleep.ListName) && !listed[name.Fold()] && len(listed) < maxProxies {
			listed[name.Fold()] = true
			listedC <- name
		}
	})
	if err != nil {
		return nil, fmt.Errorf("look for proxies: %w", err)
	}
	var resolving sync.WaitGroup
	foundC := make(chan proxy, maxProxies)
	deadline, endC := time.Now().Add(resolveTime), time.After(browseTime)
	for browsing := true; browsing; {
		select {
		case name := <-listedC:
			resolving.Go(func() {
				if p, ok := c.resolve(ctx, name, deadline); ok {
					foundC <- p
				}
			})
		case <-endC:
			browsing = false
		case <-ctx.Done():
			browsing = false
		}
	}
	stop()
	resolving.Wait()
	close(foundC)
	var proxies []proxy
	for p := range foundC {
		proxies = append(proxies, p)
	}
	slices.SortFunc(proxies, func(a, b proxy) int {
		return cmp.Or(cmp.Compare(sleep.Rank(a.name.First()), sleep.Rank(b.name.First())), cmp.Compare(a.name.First(), b.name.First()))
	})
	return proxies, context.Cause(ctx)
}

// resolve waits for the SRV record until deadline. A proxy that has one is there, and is
// worth a whole lookup of its addresses.
func (c *Client) resolve(ctx context.Context, name wire.Name, deadline time.Time) (proxy, bool) {
	srvCtx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	service := c.Querier.Lookup(srvCtx, mdns.Lookup{Name: name, Type: wire.TypeSRV, Link: c.Link.Index})
	if service.Outcome != mdns.Answered {
		return proxy{}, false
	}
	srv, _ := service.Records[0].SRV()
	p := proxy{name: name, port: srv.Port}
	for _, r := range c.Querier.Lookup(ctx, mdns.Lookup{Name: srv.Target, Type: wire.TypeA, AnyFamily: true, Link: c.Link.Index}).Records {
		// Only a neighbour can stand in for this machine, so nothing goes through a router.
		if addr, ok := r.Addr(); ok && c.Link.OnLink(addr) && c.Link.Families&inet.FamilyOf(addr) != 0 {
			p.addrs = append(p.addrs, addr)
		}
	}
	slices.SortStableFunc(p.addrs, func(a, b netip.Addr) int { return cmp.Compare(preference(a), preference(b)) })
	return p, p.port != 0 && len(p.addrs) > 0 && !c.IsOwn(srv.Target, p.addrs)
}

// preference puts first the two kinds of address that Apple's client uses.
func preference(addr netip.Addr) int {
	switch {
	case addr.Is4():
		return 0
	case addr.IsLinkLocalUnicast():
		return 1
	}
	return 2
}
