package state

import (
	"cmp"
	"slices"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// DNSSECMode returns whether the answers of a link's servers are validated. The
// zero LinkDNS stands for the servers that belong to no link.
func (s *Machine) DNSSECMode(link LinkDNS) linkdns.Mode {
	return cmp.Or(link.DNSSEC, linkdns.Bool(s.Config.DNSSEC.Validate))
}

// Validates reports whether any server's answers may be validated.
func (s *Machine) Validates() bool {
	return s.Config.DNSSEC.Validate || s.anyLink(func(l LinkDNS) bool { return s.DNSSECMode(l) != linkdns.No })
}

// AnchorFiles returns dnssec.trust_anchors, if validation is on or a link can turn it on.
func (s *Machine) AnchorFiles() []string {
	if c := s.Config; c.DNSSEC.Validate || c.Bus.Resolved {
		return c.DNSSEC.TrustAnchors
	}
	return nil
}

// ReadAnchors reads the trust anchors, if any are needed. A file that cannot be
// used leaves the old ones.
func (s *Machine) ReadAnchors() error {
	files := s.AnchorFiles()
	if len(files) == 0 && !s.Validates() {
		s.Anchors = anchors.Set{}
		return nil
	}
	set, err := anchors.Load("", files)
	if err != nil {
		return s.Config.Errorf("dnssec.trust_anchors", "%w", err)
	}
	s.Anchors = set
	return nil
}

// readRootAnchors is for the first link that turns validation on.
func (s *Machine) readRootAnchors() {
	if !s.Config.DNSSEC.Validate && len(s.AnchorFiles()) == 0 && s.Validates() && s.Anchors.Equal(anchors.Set{}) {
		_ = s.ReadAnchors() // only a named file can fail
	}
}

// InsecureDomains returns dnssec.insecure, and the domains that are routed to the link.
func (s *Machine) InsecureDomains(p *Plan) []wire.Name {
	return slices.Concat(s.Config.DNSSEC.Insecure, p.domains(func(d policy.Domain) bool { return d.Multicast }))
}

// PrivateDomains returns those that the network may have made up: the ones with
// a route to unicast DNS, and the search list.
func (p *Plan) PrivateDomains() []wire.Name {
	return slices.Concat(p.domains(func(d policy.Domain) bool { return !d.Multicast }), p.Policy.Search)
}

func (p *Plan) domains(such func(policy.Domain) bool) (names []wire.Name) {
	for _, d := range p.Policy.Domains {
		if such(d) && !d.Name.IsRoot() {
			names = append(names, d.Name)
		}
	}
	return names
}

// KeyRoutes returns a function that says who may be asked for a name's keys. That
// is who gets its other questions, whatever /etc/hosts says. A zone within a link's
// subnet counts as its addresses do.
func (p *Plan) KeyRoutes() func(wire.Name) *Upstreams {
	routes := p.Policy
	routes.InHosts, routes.OwnNames, routes.HostNames = nil, nil, nil
	byDomain := map[*policy.Domain]*Upstreams{}
	for i, u := range p.Domains {
		byDomain[&routes.Domains[i]] = cmp.Or(u, &p.Default)
	}
	var zones [][]wire.Name
	for _, network := range routes.Networks {
		zones = append(zones, config.ReverseZones(network.Prefix))
	}
	return func(name wire.Name) *Upstreams {
		if u := byDomain[routes.Decide(name, wire.TypeDNSKEY).Domain]; u != nil {
			return u
		}
		if at := slices.IndexFunc(zones, func(of []wire.Name) bool { return slices.ContainsFunc(of, name.Under) }); at >= 0 {
			return p.Networks[at]
		}
		return &p.Default
	}
}
