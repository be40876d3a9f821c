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
	return r.host(context.Background(), req, question{cacheOnly: true})
}

// Host implements lookup.HostResolver.
func (r *Resolver) Host(ctx context.Context, req lookup.HostRequest) lookup.Host {
	host, _ := r.host(ctx, req, question{})
	return host
}

// host gives an fe80:: address only where it can hide no better one. Whether
// another address is on the link has been weighed by linkAnswer. q says whether
// it may wait.
func (r *Resolver) host(ctx context.Context, req lookup.HostRequest, q question) (host lookup.Host, done bool) {
	qtype := wire.TypeA
	if req.Family == lookup.IPv6 {
		qtype = wire.TypeAAAA
	}
	w := r.begin(ctx, FromNSS, &lookup.Request{Question: wire.NewQuestion(req.Name, qtype)})
	defer w.end()
	if !w.Policy.ModuleTakes(req.Name, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}, true
	}
	q.anyFamily = req.Family == lookup.AnyFamily
	res := w.run(q)
	if res == nil {
		return host, false
	}
	host = res.host(req.Family)
	scoped := func(a lookup.HostAddr) bool { return lookup.NeedsScope(a.Addr) }
	isIPv4 := func(a lookup.HostAddr) bool { return a.Addr.Is4() }
	switch {
	case !slices.ContainsFunc(host.Addrs, scoped):
	case slices.ContainsFunc(host.Addrs, func(a lookup.HostAddr) bool { return !scoped(a) }):
		if req.NoScope || res.Source != lookup.FromLink {
			host.Addrs = slices.DeleteFunc(host.Addrs, scoped)
		}
	case req.NoScope && slices.ContainsFunc(w.OwnAddrs, isIPv4):
		// getent and others ask for IPv4 only if there is no IPv6 address. The
		// link was asked for both families at once, so this seldom waits.
		q.name, q.qtype = req.Name, wire.TypeA
		ipv4 := w.resolve(q)
		if ipv4 == nil {
			return host, false
		}
		if slices.ContainsFunc(ipv4.Answers, func(r wire.Record) bool { return r.Type == wire.TypeA }) {
			host = lookup.Host{Status: lookup.NoData}
		}
	}
	return host, true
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
	w := r.begin(ctx, FromNSS, &lookup.Request{Question: wire.NewQuestion(name, wire.TypePTR)})
	defer w.end()
	d := w.Policy.Decide(name, wire.TypePTR)
	// Upstream has the first word on such an address, so unless the link may
	// have the second it is left to the dns module.
	upstreamOnly := d.Fallback.Route == policy.LinkCache && len(r.sources.Link.NameOf(addr)) == 0
	if upstreamOnly || !w.Policy.ModuleTakesAddress(addr, req.Minimal) {
		return lookup.Host{Status: lookup.Declined}
	}
	res := w.run(question{})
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
