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
	w := walk{cacheOnly: true}
	w.begin(context.Background(), r, DoorNSS)
	host := w.host(req)
	return host, !w.res.unfinished
}

// Host implements lookup.HostResolver.
func (r *Resolver) Host(ctx context.Context, req lookup.HostRequest) lookup.Host {
	var w walk
	w.begin(ctx, r, DoorNSS)
	return w.host(req)
}

func (w *walk) host(req lookup.HostRequest) lookup.Host {
	if !w.Policy.ModuleTakes(req.Name, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}
	}
	w.req.Question, w.anyFamily = wire.NewQuestion(req.Name, wire.TypeA), req.Family == lookup.AnyFamily
	if req.Family == lookup.IPv6 {
		w.req.Question.Type = wire.TypeAAAA
	}
	w.run()
	res := &w.res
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
	return host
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
	w := walk{req: lookup.Request{Question: wire.NewQuestion(name, wire.TypePTR)}}
	w.begin(ctx, r, DoorNSS)
	d := w.Policy.Decide(name, wire.TypePTR)
	// Upstream has the first word on such an address, so unless the link may
	// have the second it is left to the dns module.
	upstreamOnly := d.Fallback.Route == policy.LinkCache && len(r.sources.Link.NameOf(addr)) == 0
	if upstreamOnly || !w.Policy.ModuleTakesAddress(addr, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}
	}
	w.run()
	res := &w.res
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
