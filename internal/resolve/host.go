package resolve

import (
	"cmp"
	"context"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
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

// host gives an fe80:: address only where it can hide no better one. Whether
// another address is on the link has been weighed by walk.link.
func (w *walk) host(req lookup.HostRequest) lookup.Host {
	if !w.Policy.ModuleTakes(req.Name, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}
	}
	w.req.Question, w.anyFamily = wire.NewQuestion(req.Name, wire.TypeA), req.Family == lookup.AnyFamily
	if req.Family == lookup.IPv6 {
		w.req.Question.Type = wire.TypeAAAA
	}
	w.run()
	host := w.res.host(req.Family)
	scoped := func(a lookup.HostAddr) bool { return lookup.NeedsScope(a.Addr) }
	switch {
	case !slices.ContainsFunc(host.Addrs, scoped):
	case !slices.ContainsFunc(host.Addrs, func(a lookup.HostAddr) bool { return !scoped(a) }):
		// getent and others ask for IPv4 only if there is no IPv6 address.
		if req.NoScope && w.hasIPv4(req.Name) {
			return lookup.Host{Status: lookup.NoData}
		}
	case req.NoScope || w.res.Source != lookup.FromLink:
		host.Addrs = slices.DeleteFunc(host.Addrs, scoped)
	}
	return host
}

// hasIPv4 reports whether both this machine and name have an IPv4 address. The
// link was asked for both families at once, so this seldom waits.
func (w *walk) hasIPv4(name wire.Name) bool {
	if !slices.ContainsFunc(w.OwnAddrs, func(a lookup.HostAddr) bool { return a.Addr.Is4() }) {
		return false
	}
	w.req.Question, w.aliases = wire.NewQuestion(name, wire.TypeA), nil
	w.resolve(name)
	return slices.ContainsFunc(w.res.Answers, func(r wire.Record) bool { return r.Type == wire.TypeA })
}

// host returns the answer's addresses of a family.
func (res *result) host(family lookup.Family) lookup.Host {
	host := lookup.Host{Status: res.emptyStatus(), TTL: shortestTTL(res.Answers)}
	for i, r := range res.Answers {
		addr, ok := r.Addr()
		if !ok || !family.Takes(addr) {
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
