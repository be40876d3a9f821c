package state

import (
	"cmp"
	"net/netip"
	"slices"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/policy"
	"dotlocal/resolvconf"
)

// planLinks makes a group of the servers of each link that can be used.
func (s *Machine) planLinks(p *Plan) {
	for i, link := range s.usableLinks {
		u := &Upstreams{
			Link: i.Index, Origin: linkOrigin(i, link.ServersBy), TrustAD: s.Config.Upstream.TrustAD,
			Opportunistic: s.TLSMode(link) == linkdns.Opportunistic,
		}
		for _, server := range link.Servers {
			if s.TLSMode(link) != linkdns.No {
				u.Servers = append(u.Servers, server.Over(lookup.TLS, i.Name))
			}
			if s.TLSMode(link) != linkdns.Yes {
				u.Servers = append(u.Servers, server.Over(lookup.Plain, i.Name))
			}
			// The kernel cannot reach this machine through a link.
			if server.Addr.IsLoopback() || !lookup.NeedsScope(server.Addr) && s.hasAddr(server.Addr) {
				u.Local = append(u.Local, server.Addr)
			}
		}
		u.Servers = s.notSelf(u.Servers)
		if p.Links == nil {
			p.Links = map[int]*Upstreams{}
		}
		p.Links[i.Index] = u
	}
}

func linkOrigin(i netlink.Interface, by string) string {
	return "link " + wire.Printable(i.Name) + ", set by " + by
}

// inParallel returns the route to all of groups, of which there is at least one.
func inParallel(groups ...*Upstreams) *Upstreams {
	if len(groups) == 1 {
		return groups[0]
	}
	first := *groups[0]
	first.also = slices.Concat(first.also, groups[1:])
	return &first
}

// routeOf returns the route of a domain. "~." is the default route instead, and
// "search local" is for the link, and never a route away from it.
func routeOf(d linkdns.Domain, origin string) (policy.Domain, bool) {
	isLocal := d.Name.Equal(wire.Local)
	return policy.Domain{Name: d.Name, ThenLink: isLocal, Origin: origin}, !d.Name.IsRoot() && (d.RouteOnly || !isLocal)
}

// addLinkRoutes routes as systemd-resolved does. The domains from index from on
// are shared with a link that has them too; those before are the admin's alone.
func (s *Machine) addLinkRoutes(p *Plan, from int) {
	if len(p.Links) == 0 {
		return
	}
	s.addLinkDomains(p, from)
	var takeAll, defaults []*Upstreams
	for i, link := range s.usableLinks {
		if link.TakesAll() {
			takeAll = append(takeAll, p.Links[i.Index])
		} else if link.IsDefaultRoute() {
			defaults = append(defaults, p.Links[i.Index])
		}
	}
	// Servers that are only guessed at give way to any that were set.
	guessed := p.Global.Origin == DiscoveredOrigin || s.DNS.Implied && p.Global.Origin == s.DNS.Source
	if global := p.global(); global != nil && s.globalTakesAll() {
		takeAll = slices.Insert(takeAll, 0, global)
	} else if global != nil && !guessed {
		defaults = slices.Insert(defaults, 0, global)
	}
	s.addLinkNetworks(p, takeAll)
	s.addTunnelNetworks(p, takeAll)
	if len(takeAll) > 0 {
		p.Default = *inParallel(takeAll...)
	} else if len(defaults) > 0 {
		p.Default = *inParallel(defaults...)
	}
}

func (s *Machine) globalTakesAll() bool {
	global := linkdns.Settings{Domains: s.configuredDomains()}
	return global.TakesAll() || s.DNS.Exclusive && len(s.Config.Upstream.Servers) == 0
}

func (s *Machine) addLinkDomains(p *Plan, from int) {
	places := map[wire.Name]int{}
	for at := len(p.Domains) - 1; at >= from; at-- {
		places[p.Policy.Domains[at].Name.Fold()] = at
	}
	for i, link := range s.usableLinks {
		u, origin := p.Links[i.Index], linkOrigin(i, link.DomainsBy)
		for _, d := range link.Domains {
			if !d.RouteOnly {
				p.addSearch(d.Name)
			}
			domain, ok := routeOf(d, origin)
			switch at, known := places[d.Name.Fold()]; {
			case !ok:
			case !known:
				places[d.Name.Fold()] = len(p.Domains)
				p.add(domain, u)
			case p.Domains[at] == nil:
				p.Policy.Domains[at], p.Domains[at] = domain, u
			case !s.isTunnel(p.Domains[at]):
				p.Domains[at] = inParallel(p.Domains[at], u)
			}
		}
	}
}

// isTunnel reports whether u came to resolvconf with domains that are its alone.
func (s *Machine) isTunnel(u *Upstreams) bool {
	return slices.ContainsFunc(s.DNS.Tunnels, func(t resolvconf.Tunnel) bool { return t.Source == u.Origin })
}

// addLinkNetworks gives a link the reverse names of its subnets, with the same
// weight as "~." has, even if it is no default route.
func (s *Machine) addLinkNetworks(p *Plan, takeAll []*Upstreams) {
	var subnets []subnet
	for i := range s.usableLinks {
		for _, prefix := range i.Addrs {
			if !prefix.Addr().IsLinkLocalUnicast() {
				subnets = append(subnets, subnet{prefix.Masked(), p.Links[i.Index], "the subnet of " + wire.Printable(i.Name)})
			}
		}
	}
	slices.SortStableFunc(subnets, func(a, b subnet) int { return cmp.Compare(b.Bits(), a.Bits()) })
	added := map[netip.Prefix]bool{}
	for at, inner := range subnets {
		if added[inner.Prefix] {
			continue
		}
		added[inner.Prefix] = true
		groups := slices.Clone(takeAll)
		for _, outer := range subnets[at:] {
			if outer.Contains(inner.Addr()) && !slices.Contains(groups, outer.upstreams) {
				groups = append(groups, outer.upstreams)
			}
		}
		p.addNetwork(inner, groups)
	}
}

// addTunnelNetworks gives a split VPN the reverse names of the routes into it, as
// one that uses resolvconf gets them. systemd-resolved sends them to the uplink.
func (s *Machine) addTunnelNetworks(p *Plan, takeAll []*Upstreams) {
	var routes []subnet
	for i, link := range s.usableLinks {
		for _, prefix := range s.TunnelRoutes[i.Index] {
			if isSplitTunnel(i, link) && isSubnet(prefix) && len(routes) < maxReverseZones {
				routes = append(routes, subnet{prefix.Masked(), p.Links[i.Index], "a route into " + wire.Printable(i.Name)})
			}
		}
	}
	slices.SortStableFunc(routes, func(a, b subnet) int { return cmp.Compare(b.Bits(), a.Bits()) })
	for _, route := range routes {
		p.addNetwork(route, append(slices.Clone(takeAll), route.upstreams))
	}
}

func (p *Plan) addNetwork(n subnet, groups []*Upstreams) {
	domain := policy.Domain{Name: wire.ReverseName(n.Addr()), Origin: n.origin}
	p.Policy.Networks = append(p.Policy.Networks, policy.Network{Prefix: n.Prefix, Domain: domain})
	p.Networks = append(p.Networks, inParallel(groups...))
}

// LinkPolicy returns p's policy for a lookup that is limited to one interface. Each
// of its unicast routes leads to that link's servers, and takesRest says whether the
// other names do too.
func (s *Machine) LinkPolicy(p *Plan, index int) (c policy.Config, takesRest bool) {
	only := Plan{Policy: p.Policy}
	only.Policy.Domains, only.Policy.Networks, only.Policy.Search = nil, nil, nil
	for _, route := range s.Config.Routes {
		if route.Via == config.ViaMulticast {
			only.add(policy.Domain{Name: route.Domain, Multicast: true}, nil)
		}
	}
	i, _ := s.Interface(index)
	link, usable := s.LinkDNS[index], p.Links[index] != nil
	if usable {
		for _, d := range link.Domains {
			if !d.RouteOnly {
				only.addSearch(d.Name)
			}
			if domain, ok := routeOf(d, linkOrigin(i, link.DomainsBy)); ok {
				only.add(domain, nil)
			}
		}
		only.addIDNForms(0)
		for _, prefix := range i.Addrs {
			only.Policy.Networks = append(only.Policy.Networks, policy.Network{Prefix: prefix})
		}
	}
	only.Policy.Index()
	return only.Policy, usable && link.takesRest()
}
