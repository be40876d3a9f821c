package resolver

import (
	"cmp"
	"context"
	"slices"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
	"dotlocal/policy"
)

// CachedHost implements lookup.HostResolver.
func (r *Resolver) CachedHost(req lookup.HostRequest) (lookup.Host, bool) {
	w := r.hostWalk(context.Background(), req)
	w.cacheOnly = true
	return w.host(req)
}

// Host implements lookup.HostResolver.
func (r *Resolver) Host(ctx context.Context, req lookup.HostRequest) lookup.Host {
	w := r.hostWalk(ctx, req)
	host, _ := w.host(req)
	return host
}

func (r *Resolver) hostWalk(ctx context.Context, req lookup.HostRequest) walk {
	t := wire.TypeA
	if req.Family == lookup.IPv6 {
		t = wire.TypeAAAA
	}
	w := r.newWalk(ctx, DoorNSS, lookup.Request{Question: wire.NewQuestion(req.Name, t)})
	w.anyFamily = req.Family == lookup.AnyFamily
	return w
}

func (w *walk) host(req lookup.HostRequest) (lookup.Host, bool) {
	if !w.Policy.ModuleTakes(req.Name, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}, true
	}
	res := w.run()
	host := lookup.Host{Status: res.emptyStatus(), TTL: shortestTTL(res.Answers)}
	for i, r := range res.Answers {
		addr, ok := r.Addr()
		if !ok || !req.Family.Takes(addr) {
			continue
		}
		a := lookup.HostAddr{Addr: addr}
		if i < len(res.links) {
			a.Link = res.links[i]
		}
		host.Status, host.Name, host.Addrs = lookup.Found, r.Name, append(host.Addrs, a)
	}
	slices.SortStableFunc(host.Addrs, func(a, b lookup.HostAddr) int { return cmp.Compare(a.Addr.BitLen(), b.Addr.BitLen()) })
	return host, !res.unfinished
}

// emptyStatus is the status if the answer has nothing of the type.
func (res *result) emptyStatus() lookup.Status {
	switch {
	case res.found():
		return lookup.NoData
	case res.missed || res.Rcode == wire.NXDomain:
		return lookup.NotFound
	}
	return lookup.TryAgain
}

// Address implements lookup.HostResolver.
func (r *Resolver) Address(ctx context.Context, req lookup.AddressRequest) lookup.Host {
	addr := req.Addr.Unmap().WithZone("")
	name := wire.ReverseName(addr)
	w := r.newWalk(ctx, DoorNSS, lookup.Request{Question: wire.NewQuestion(name, wire.TypePTR)})
	d := w.Policy.Decide(name, wire.TypePTR)
	// Upstream has the first word on such an address, so unless the link may
	// have the second it is left to the dns module.
	upstreamOnly := d.Fallback.Route == policy.LinkCache && len(r.sources.Link.NameOf(addr)) == 0
	if upstreamOnly || !w.Policy.ModuleTakesAddress(addr, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}
	}
	res := w.run()
	for _, record := range res.Answers {
		if target, ok := record.Target(); ok && record.Type == wire.TypePTR {
			return lookup.Host{Status: lookup.Found, Name: target, TTL: record.TTL}
		}
	}
	switch {
	case d.Route == policy.Upstream:
		return lookup.Host{Status: lookup.Declined}
	case res.emptyStatus() == lookup.TryAgain:
		return lookup.Host{Status: lookup.TryAgain}
	}
	return lookup.Host{Status: lookup.NotFound}
}
