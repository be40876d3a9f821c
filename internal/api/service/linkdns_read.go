package service

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/policy"
)

// Link implements [api.LinkSettings].
func (s *Service) Link(index int) (api.LinkDNS, error) {
	machine := s.machineWith(index)
	i, err := interfaceOf(machine, index)
	if err != nil {
		return api.LinkDNS{}, err
	}
	return s.linkReader(machine).link(i), nil
}

// DNSConfig implements [api.LinkSettings].
func (s *Service) DNSConfig() api.DNSConfig {
	machine := s.daemon.Machine()
	r := s.linkReader(machine)
	c := api.DNSConfig{
		Global: r.global(), ResolvConfMode: api.ResolvConfMode(resolvfile.Mode()),
		StubListener: machine.IsSelf(resolvfile.Stub), LLMNRHostname: machine.Config.Responder.Label(machine.Hostname),
	}
	for _, i := range machine.Interfaces {
		if !i.Loopback && machine.Config.Bus.Resolved {
			c.Links = append(c.Links, r.link(i))
		}
	}
	return c
}

// linkReader describes the links at one moment.
type linkReader struct {
	machine   *state.Machine
	plan      *state.Plan
	groups    []upstream.GroupStatus
	stripping []upstream.StrippingServer
	llmnr     []netlink.Interface
}

func (s *Service) linkReader(machine *state.Machine) linkReader {
	asked, _ := machine.LLMNRLinks()
	return linkReader{machine, s.daemon.Plan(), s.parts.Forwarder.Status().Groups, s.parts.Forwarder.ValidationStatus().Stripping, asked}
}

func multicastMode(asks, answers bool) linkdns.Mode {
	if asks && !answers {
		return linkdns.Resolve
	}
	return linkdns.Bool(asks)
}

// withDefaults gives the unset modes the configuration's values.
func (r linkReader) withDefaults(link state.LinkDNS) linkdns.Settings {
	c, s := r.machine.Config, link.Settings
	mdns, switched := r.machine.Switches[state.AllLinks]
	s.MDNS = cmp.Or(s.MDNS, multicastMode(mdns || !switched && c.MDNS.Enabled, c.Responder.Enabled))
	s.LLMNR = cmp.Or(s.LLMNR, multicastMode(c.Policy.SingleLabel == policy.SingleLabelLLMNR || c.Responder.LLMNR, c.Responder.LLMNR))
	s.TLS, s.DNSSEC = r.machine.TLSMode(link), r.machine.DNSSECMode(link)
	return s
}

func (r linkReader) global() api.LinkDNS {
	g := api.LinkDNS{Settings: r.withDefaults(state.LinkDNS{})}
	g.DefaultRoute, g.Scopes.DNS = linkdns.Yes, len(r.plan.Global.Servers) > 0
	// The interfaces know a server only by its address.
	addressed := slices.DeleteFunc(slices.Clone(r.plan.Global.Servers), lookup.Server.ByName)
	g.Servers, g.Domains = lists.Map(addressed, linkdns.ServerOf), r.machine.GlobalDomains()
	g.NegativeAnchors = r.machine.Config.DNSSEC.Insecure
	addHealth(&g, serversOf(&r.plan.Global, r.groups))
	g.Validated = r.validates(&g)
	return g
}

func (r linkReader) link(i netlink.Interface) api.LinkDNS {
	set, u := r.machine.LinkDNS[i.Index], r.plan.Links[i.Index]
	l := api.LinkDNS{Index: i.Index, Name: i.Name, Settings: r.withDefaults(set), SetBy: setBy(set)}
	l.DefaultRoute = cmp.Or(set.DefaultRoute, linkdns.Bool(u != nil && set.IsDefaultRoute()))
	refusal := r.machine.Refusal(i)
	if refusal == "" || refusal == state.SwitchedOff {
		l.MDNS = multicastMode(refusal == "", r.machine.Responds(i))
	}
	has4 := slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() })
	has6 := slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr().Is6() })
	llmnr := slices.ContainsFunc(r.llmnr, func(asked netlink.Interface) bool { return asked.Index == i.Index })
	l.Scopes = api.Scopes{DNS: u != nil, LLMNR4: llmnr && has4, LLMNR6: llmnr && has6, MDNS4: refusal == "" && has4, MDNS6: refusal == "" && has6}
	var servers []upstream.ServerStatus
	if u != nil {
		servers = serversOf(u, r.groups)
	} else if len(set.Servers) > 0 {
		l.Unused = r.machine.Unusable(i)
	}
	addHealth(&l, servers)
	l.Validated = r.validates(&l)
	return l
}

func (r linkReader) validates(l *api.LinkDNS) bool {
	return l.DNSSEC != linkdns.No && !slices.ContainsFunc(r.stripping, func(s upstream.StrippingServer) bool {
		return s.Link == l.Index && isServer(s.Server, l.Current)
	})
}

func isServer(asked lookup.Server, set linkdns.Server) bool {
	server := linkdns.ServerOf(asked)
	return server.Addr == set.Addr && (server.Port == set.Port || asked.ByName())
}

func setBy(link state.LinkDNS) string {
	names := slices.DeleteFunc([]string{link.ServersBy, link.DomainsBy}, func(name string) bool { return name == "" })
	return cmp.Or(strings.Join(slices.Compact(names), " and "), link.ModesBy)
}

// addHealth sets Current and Accessible. A server that was never asked is up.
func addHealth(l *api.LinkDNS, known []upstream.ServerStatus) {
	l.Accessible = make([]bool, len(l.Servers))
	var up bool
	for n, server := range l.Servers {
		for _, s := range known {
			if !isServer(s.Server, server) {
				continue
			}
			l.Accessible[n] = l.Accessible[n] || s.Health != "dead"
			if !up && s.Health == "up" {
				l.Current, up = server, true
			}
		}
	}
	if !up && l.Scopes.DNS && len(l.Servers) > 0 {
		l.Current = l.Servers[0]
	}
}
