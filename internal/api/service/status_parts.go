package service

import (
	"slices"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/stub"
)

func stubStatus(s stub.Stats) api.StubStatus {
	return api.StubStatus{
		Listening: api.List(s.Listening), UDP: s.UDP, TCP: s.TCP, TLS: s.TLS, Replies: s.Replies, FastPath: s.FastPath,
		Truncated: s.Truncated, Ignored: s.Ignored, Denied: s.Denied, Overloaded: s.Overloaded, Unsent: s.Unsent, Evicted: s.Evicted,
		Waiting: s.Waiting, Connections: s.Connections, ReplyCacheEntries: s.MemoEntries, ReplyCacheBytes: s.MemoBytes,
	}
}

func mdnsStatus(s querier.Status) api.MDNSStatus {
	drops := make(map[api.Drop]uint64, len(s.Drops))
	for reason, count := range s.Drops {
		drops[api.Drop(reason)] = count
	}
	return api.MDNSStatus{
		Records: s.Records, Bytes: s.Bytes, Evictions: s.Evictions, Misses: s.Misses, Pending: s.Pending, Watches: s.Watches,
		Drops: drops, Links: lists.Map(s.Links, linkStatus),
	}
}

func linkStatus(l querier.LinkStatus) api.LinkStatus {
	return api.LinkStatus{
		Name: wire.Printable(l.Name), Index: l.Index, Addrs: l.Addrs, IPv4: linkMode(l.IPv4), IPv6: linkMode(l.IPv6),
		Names: l.Names, Queries: l.Queries, Heard: l.Heard, Lossy: l.Lossy, SendErrors: l.SendErrors, LastError: wire.Printable(l.LastError),
	}
}

func linkMode(mode querier.Mode) api.LinkMode {
	switch mode {
	case querier.ModeOff:
		return api.ModeOff
	case querier.ModeFull:
		return api.ModeFull
	case querier.ModeOneShot:
		return api.ModeOneShot
	}
	return api.LinkMode(mode)
}

func upstreamStatus(machine *state.Machine, plan *state.Plan, f upstream.Status) api.UpstreamStatus {
	health := func(route *state.Upstreams) []api.ServerStatus {
		servers := []api.ServerStatus{}
		if route == nil {
			return servers
		}
		for _, u := range route.Groups() {
			for _, s := range lists.Map(serversOf(u, f.Groups), serverStatus) {
				s.Link = wire.Printable(machine.InterfaceName(u.Link))
				servers = append(servers, s)
			}
		}
		return servers
	}
	origins := lists.Map(plan.Default.Groups(), func(u *state.Upstreams) string { return u.Origin })
	s := api.UpstreamStatus{
		Servers: health(&plan.Default), Origin: strings.Join(origins, "; "), Routes: []api.RouteStatus{},
		Cache: api.CacheStatus{
			Entries: f.Cache.Entries, Bytes: f.Cache.Bytes, MaxBytes: f.Cache.MaxBytes,
			Hits: f.Cache.Hits, StaleHits: f.Cache.StaleHits, Evictions: f.Cache.Evictions,
		},
		InFlight: f.InFlight, Misses: f.Counts.Misses, Joined: f.Counts.Joined, Failures: f.Counts.Failures, Prefetches: f.Counts.Prefetches,
		Drops: api.UpstreamDrops{
			Malformed: f.Drops.Malformed, WrongID: f.Drops.WrongID, WrongQuestion: f.Drops.WrongQuestion,
			Late: f.Drops.Late, Loop: f.Drops.Loop, Overload: f.Drops.Overload,
		},
	}
	for i, domain := range plan.Policy.Domains {
		via := config.ViaUpstream
		if domain.Multicast {
			via = config.ViaMulticast
		}
		s.Routes = append(s.Routes, api.RouteStatus{Domain: domain.Name, Via: string(via), Servers: health(plan.Domains[i]), Origin: domain.Origin})
	}
	return s
}

// serversOf returns the state of one group's servers. A link has only one group.
func serversOf(u *state.Upstreams, groups []upstream.GroupStatus) []upstream.ServerStatus {
	same := func(s upstream.ServerStatus, server lookup.Server) bool { return s.Server == server }
	for _, g := range groups {
		if g.Link == u.Link && (u.Link != 0 || g.TrustAD == u.TrustAD && slices.EqualFunc(g.Servers, u.Servers, same)) {
			return g.Servers
		}
	}
	return nil
}

func serverStatus(s upstream.ServerStatus) api.ServerStatus {
	return api.ServerStatus{
		Server: s.Server, Health: s.Health, Problem: s.Problem, RTTMillis: s.RTTMillis, EDNS: s.EDNS,
		Queries: s.Queries, Replies: s.Replies, Unanswered: s.Unanswered, Errors: s.Errors,
	}
}
