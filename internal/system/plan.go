package system

import (
	"cmp"
	"net/netip"
	"slices"

	"dotlocal/internal/config"
	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
	"dotlocal/policy"
)

// Plan is the policy for a State, and the servers behind its routes.
type Plan struct {
	Policy policy.Config
	// Default takes the names that are under no domain of the policy.
	Default Upstreams
	// Domains parallels Policy.Domains. A nil element stands for Default.
	Domains []*Upstreams
	// OwnAddrs are this machine's addresses, the most widely useful first.
	OwnAddrs []lookup.HostAddr
}

// Upstreams are servers that stand in for each other, in order of preference.
type Upstreams struct {
	Servers []lookup.Server
	TrustAD bool
	// Origin is the file, perhaps with a line, that named them.
	Origin string
}

// DiscoveredOrigin is the Origin of servers that were found on the link.
const DiscoveredOrigin = "_domain._udp.local"

// Plan works out the policy.
func (s *State) Plan() Plan {
	c := s.Config
	p := Plan{
		Policy: policy.Config{
			InHosts: s.Hosts.Has, OwnNames: s.ownNames(), Allow: s.Allow,
			SingleLabel: c.Policy.SingleLabel, NoMulticast: !s.MulticastOn(),
			UnicastFallback: c.MDNS.UnicastFallback, GlobalFallback: c.MDNS.GlobalFallback, ReverseOnLink: c.MDNS.ReverseOnLink,
		},
		Default:  *s.systemUpstreams(s.DNS.Servers, s.DNS.Source),
		OwnAddrs: s.ownAddrs(),
	}
	if len(c.Upstream.Servers) > 0 {
		p.Default = Upstreams{s.notSelf(c.Upstream.Servers), c.Upstream.TrustAD, c.Origin("upstream.servers").String()}
	} else if c.Upstream.Discover && (len(p.Default.Servers) == 0 || s.DNS.Implied) {
		p.Default = Upstreams{Servers: s.notSelf(s.Discovered), Origin: DiscoveredOrigin}
	}
	for i, r := range c.Routes {
		origin := c.Origin(config.Key("route", i, "domain")).String()
		var upstreams *Upstreams
		if len(r.Servers) > 0 {
			upstreams = &Upstreams{s.notSelf(r.Servers), r.TrustAD, origin}
		}
		p.add(policy.Domain{Name: r.Domain, Multicast: r.Via == config.ViaMulticast, Origin: origin}, upstreams)
	}
	s.addSystemDomains(&p)
	for _, i := range s.Links() {
		p.Policy.Subnets = append(p.Policy.Subnets, i.Addrs...)
	}
	return p
}

func (p *Plan) add(d policy.Domain, u *Upstreams) {
	p.Policy.Domains, p.Domains = append(p.Policy.Domains, d), append(p.Domains, u)
}

func (s *State) addSystemDomains(p *Plan) {
	for _, d := range s.DNS.Domains {
		name, err := wire.ParseName(d.Name)
		if err != nil || name.IsRoot() {
			continue
		}
		if !d.RouteOnly {
			p.Policy.Search = append(p.Policy.Search, name)
		}
		domain := policy.Domain{Name: name, Origin: d.Source}
		switch {
		case name.Equal(wire.Local):
			// "search local" is for the link, and never a route away from it.
		case len(d.Servers) > 0:
			p.add(domain, s.systemUpstreams(d.Servers, d.Source))
		case name.Below(wire.Local) && len(s.DNS.Servers) > 0:
			// Only the servers that came with it know such a private domain,
			// whatever upstream.servers says.
			p.add(domain, s.systemUpstreams(s.DNS.Servers, s.DNS.Source))
		case name.Below(wire.Local):
			p.add(domain, nil)
		}
	}
}

func (s *State) systemUpstreams(addrs []netip.AddrPort, origin string) *Upstreams {
	u := &Upstreams{TrustAD: s.DNS.TrustAD || s.Config.Upstream.TrustAD, Origin: origin}
	for _, addr := range addrs {
		u.Servers = append(u.Servers, lookup.Server{Addr: addr})
	}
	return u
}

func (s *State) notSelf(servers []lookup.Server) []lookup.Server {
	return slices.DeleteFunc(slices.Clone(servers), func(server lookup.Server) bool { return s.IsSelf(server.Addr) })
}

// ownNames lists the host name, its first label, and that label in local.
func (s *State) ownNames() []wire.Name {
	var names []wire.Name
	inLocal := s.LinkName
	// "(none)" is the kernel's name for a machine that was given none.
	if full, err := wire.ParseName(s.Hostname); err == nil && !full.IsRoot() && s.Hostname != "(none)" {
		short, _ := full.Trim(full.Parent())
		names = append(names, short)
		if !full.Under(wire.Local) {
			names = append(names, full)
		}
		if inLocal.IsRoot() {
			inLocal, _ = short.Join(wire.Local)
		}
	}
	if !inLocal.IsRoot() {
		names = append(names, inLocal)
	}
	return append(names, s.LinkAliases...)
}

func (s *State) ownAddrs() []lookup.HostAddr {
	var addrs []lookup.HostAddr
	for _, i := range s.Interfaces {
		for _, p := range i.Addrs {
			if i.Up && !i.Port && !p.Addr().IsLoopback() {
				addrs = append(addrs, lookup.HostAddr{Addr: p.Addr(), Link: i.Index})
			}
		}
	}
	narrow := func(a lookup.HostAddr) int {
		if a.Addr.IsLinkLocalUnicast() {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(addrs, func(a, b lookup.HostAddr) int { return cmp.Compare(narrow(a), narrow(b)) })
	return addrs
}
