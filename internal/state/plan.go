package state

import (
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/policy"
	"dotlocal/resolvconf"
)

// Plan is the policy for a Machine, and the servers behind its routes.
type Plan struct {
	Policy policy.Config
	// Default takes the names that are under no domain of the policy.
	Default Upstreams
	// Domains parallels Policy.Domains. A nil element stands for Default.
	Domains []*Upstreams
	// Networks parallels Policy.Networks.
	Networks []*Upstreams
	// Global are the default servers that belong to no link, and Links those of each
	// link that can be used, by index.
	Global Upstreams
	Links  map[int]*Upstreams
	// OwnAddrs are this machine's addresses, the most widely useful first.
	OwnAddrs []lookup.HostAddr
}

// Upstreams are servers that stand in for each other, in order of preference.
type Upstreams struct {
	Servers []lookup.Server
	TrustAD bool
	// Origin is the file, perhaps with a line, that named them, or their link and
	// who set them for it.
	Origin string
	// Behind take the questions that Servers send back to us, as a resolver
	// does that was put in front of the stub.
	Behind []lookup.Server
	// Link, unless it is 0, is the interface through which they are asked, but for
	// those in Local, which are on this machine.
	Link  int
	Local []netip.Addr
	// Opportunistic takes any certificate from those that speak TLS.
	Opportunistic bool
	// also are asked at the same time.
	also []*Upstreams
}

// Groups returns u, and the other groups that get each of its questions at the
// same time.
func (u *Upstreams) Groups() []*Upstreams { return append([]*Upstreams{u}, u.also...) }

// DiscoveredOrigin is the Origin of servers that were found on the link.
const DiscoveredOrigin = "_domain._udp.local"

// Plan works out the policy.
func (s *Machine) Plan() Plan {
	c := s.Config
	p := Plan{
		Policy: policy.Config{
			InHosts: s.Hosts.Has, Allow: s.Allow,
			SingleLabel: s.singleLabel(), BareFirst: s.DNS.Ndots == 0, NoMulticast: !s.MulticastOn(),
			UnicastFallback: c.MDNS.UnicastFallback, GlobalFallback: c.MDNS.GlobalFallback, ReverseOnLink: c.MDNS.ReverseOnLink,
		},
		Default:  *s.systemUpstreams(s.DNS.Servers, s.DNS.Source, wire.Name{}),
		OwnAddrs: s.ownAddrs(),
	}
	s.addOwnNames(&p.Policy)
	if len(c.Upstream.Servers) > 0 {
		p.Default = Upstreams{Servers: s.notSelf(c.Upstream.Servers), TrustAD: c.Upstream.TrustAD, Origin: c.Origin("upstream.servers").String()}
	} else if c.Upstream.Discover && (len(p.Default.Servers) == 0 || s.DNS.Implied) {
		p.Default = Upstreams{Servers: s.secured(s.notSelf(s.Discovered)), Origin: DiscoveredOrigin}
	}
	p.Global = p.Default
	s.planLinks(&p)
	for i, r := range c.Routes {
		origin := c.Origin(config.Key("route", i, "domain")).String()
		var upstreams *Upstreams
		if len(r.Servers) > 0 {
			upstreams = &Upstreams{Servers: s.notSelf(r.Servers), TrustAD: r.TrustAD, Origin: origin}
		}
		p.add(policy.Domain{Name: r.Domain, Multicast: r.Via == config.ViaMulticast, Origin: origin}, upstreams)
	}
	p.addIDNForms(0)
	configured := len(p.Domains)
	s.addConfiguredDomains(&p)
	s.addSystemDomains(&p)
	s.addDomainsBehind(&p)
	s.addLinkRoutes(&p, configured)
	p.addIDNForms(configured)
	s.addReverseZones(&p)
	for _, i := range s.Links() {
		p.Policy.Subnets = append(p.Policy.Subnets, i.Addrs...)
	}
	p.Policy.Index()
	return p
}

// singleLabel is LLMNR as soon as one link asks for that.
func (s *Machine) singleLabel() policy.SingleLabel {
	if s.anyLink(func(l LinkDNS) bool { return l.LLMNR.Asks() }) {
		if asked, _ := s.LLMNRLinks(); len(asked) > 0 {
			return policy.SingleLabelLLMNR
		}
	}
	return s.Config.Policy.SingleLabel
}

func (p *Plan) addSearch(name wire.Name) {
	if len(p.Policy.Search) < resolvfile.MaxDomains && !slices.ContainsFunc(p.Policy.Search, name.Equal) {
		p.Policy.Search = append(p.Policy.Search, name)
	}
}

// global returns the route to the servers that belong to no link, or else to the
// default ones.
func (p *Plan) global() *Upstreams {
	if len(p.Global.Servers) == 0 {
		return nil
	}
	global := p.Global
	return &global
}

// addConfiguredDomains adds upstream.domains. Without upstream.servers, one that the
// system ties to servers stays theirs.
func (s *Machine) addConfiguredDomains(p *Plan) {
	origin, global := s.Config.Origin("upstream.domains").String(), p.global()
	for _, d := range s.configuredDomains() {
		if !d.RouteOnly {
			p.addSearch(d.Name)
		}
		tied := len(s.Config.Upstream.Servers) == 0 && slices.ContainsFunc(s.DNS.Domains, func(known resolvconf.Domain) bool {
			return len(known.Servers) > 0 && strings.EqualFold(known.Name, d.Name.Short())
		})
		if domain, ok := routeOf(d, origin); ok && !tied {
			p.add(domain, global)
		}
	}
}

func (p *Plan) add(d policy.Domain, u *Upstreams) {
	p.Policy.Domains, p.Domains = append(p.Policy.Domains, d), append(p.Domains, u)
}

func (s *Machine) addSystemDomains(p *Plan) {
	for _, d := range s.DNS.Domains {
		name, err := wire.ParseName(d.Name)
		if err != nil || name.IsRoot() {
			continue
		}
		if !d.RouteOnly {
			p.addSearch(name)
		}
		domain := policy.Domain{Name: name, Origin: d.Source}
		switch {
		case name.Equal(wire.Local):
			// "search local" is for the link, and never a route away from it.
		case len(d.Servers) > 0:
			p.add(domain, s.systemUpstreams(d.Servers, d.Source, name))
		case name.Below(wire.Local) && len(s.DNS.Servers) > 0:
			// Only the servers that came with it know such a private domain,
			// whatever upstream.servers says.
			p.add(domain, s.systemUpstreams(s.DNS.Servers, s.DNS.Source, name))
		case name.Below(wire.Local):
			p.add(domain, nil)
		case len(p.Links) > 0 && p.global() != nil && d.Source != resolvconf.FromHostName:
			p.add(domain, p.global())
		}
	}
}

// addDomainsBehind gives a route to the domains that a foreign resolv.conf hides,
// so that what comes back under them goes to their own servers.
func (s *Machine) addDomainsBehind(p *Plan) {
	if s.DNS.Behind == nil || len(p.Default.Behind) == 0 {
		return
	}
	for _, d := range s.DNS.Behind.Domains {
		name, err := wire.ParseName(d.Name)
		hidden := !slices.ContainsFunc(s.DNS.Domains, func(known resolvconf.Domain) bool { return known.Name == d.Name })
		if err == nil && hidden && d.RouteOnly && len(d.Servers) > 0 && !name.Equal(wire.Local) {
			p.add(policy.Domain{Name: name, Origin: d.Source}, s.systemUpstreams(s.DNS.Servers, s.DNS.Source, name))
		}
	}
}

// systemUpstreams describes the servers that the file origin gave for domain.
func (s *Machine) systemUpstreams(addrs []netip.AddrPort, origin string, domain wire.Name) *Upstreams {
	u := &Upstreams{Servers: s.systemServers(addrs), TrustAD: s.DNS.TrustAD || s.Config.Upstream.TrustAD, Origin: origin}
	if s.DNS.Behind != nil && origin == s.DNS.Source {
		u.Behind = s.systemServers(serversFor(s.DNS.Behind, domain))
	}
	return u
}

func serversFor(snap *resolvconf.Snapshot, name wire.Name) []netip.AddrPort {
	servers, longest := snap.Servers, 0
	for _, d := range snap.Domains {
		domain, err := wire.ParseName(d.Name)
		if err == nil && len(d.Servers) > 0 && domain.Len() > longest && name.Under(domain) {
			servers, longest = d.Servers, domain.Len()
		}
	}
	return servers
}

func (s *Machine) systemServers(addrs []netip.AddrPort) []lookup.Server {
	var servers []lookup.Server
	for _, addr := range addrs {
		server := lookup.Server{Addr: addr}
		if tls, ok := s.DNS.TLS[addr]; ok {
			server = lookup.Server{Addr: tls.Addr, Protocol: lookup.TLS, TLSName: tls.Name}
		}
		servers = append(servers, server)
	}
	return s.secured(servers)
}

// secured applies upstream.require_tls, in place.
func (s *Machine) secured(servers []lookup.Server) []lookup.Server {
	for i, server := range servers {
		if s.Config.Upstream.RequireTLS && !server.Encrypted() {
			servers[i] = linkdns.ServerOf(server).Over(lookup.TLS, server.Addr.Addr().Zone())
		}
	}
	return servers
}

func (s *Machine) notSelf(servers []lookup.Server) []lookup.Server {
	return slices.DeleteFunc(slices.Clone(servers), func(server lookup.Server) bool { return s.IsSelf(server.Addr) })
}
