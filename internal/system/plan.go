package system

import (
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
	// Behind take the questions that Servers send back to us, as a resolver
	// does that was put in front of the stub.
	Behind []lookup.Server
}

// DiscoveredOrigin is the Origin of servers that were found on the link.
const DiscoveredOrigin = "_domain._udp.local"

// Plan works out the policy.
func (s *State) Plan() Plan {
	c := s.Config
	p := Plan{
		Policy: policy.Config{
			InHosts: s.Hosts.Has, Allow: s.Allow,
			SingleLabel: c.Policy.SingleLabel, NoMulticast: !s.MulticastOn(),
			UnicastFallback: c.MDNS.UnicastFallback, GlobalFallback: c.MDNS.GlobalFallback, ReverseOnLink: c.MDNS.ReverseOnLink,
		},
		Default:  *s.systemUpstreams(s.DNS.Servers, s.DNS.Source),
		OwnAddrs: s.ownAddrs(),
	}
	s.addOwnNames(&p.Policy)
	if len(c.Upstream.Servers) > 0 {
		p.Default = Upstreams{Servers: s.notSelf(c.Upstream.Servers), TrustAD: c.Upstream.TrustAD, Origin: c.Origin("upstream.servers").String()}
	} else if c.Upstream.Discover && (len(p.Default.Servers) == 0 || s.DNS.Implied) {
		p.Default = Upstreams{Servers: s.notSelf(s.Discovered), Origin: DiscoveredOrigin}
	}
	for i, r := range c.Routes {
		origin := c.Origin(config.Key("route", i, "domain")).String()
		var upstreams *Upstreams
		if len(r.Servers) > 0 {
			upstreams = &Upstreams{Servers: s.notSelf(r.Servers), TrustAD: r.TrustAD, Origin: origin}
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
