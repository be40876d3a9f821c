package state

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/policy"
	"dotlocal/resolvconf"
)

// maxReverseZones bounds the routes made from subnets, since every lookup that
// misses the cache is compared with each.
const maxReverseZones = 1024

// ReadTunnelRoutes reads the routes into the tunnels of s.DNS and of s.LinkDNS.
func (s *Machine) ReadTunnelRoutes() {
	routes := map[int][]netip.Prefix{}
	read := func(index int) {
		var err error
		routes[index], err = netlink.RoutesVia(index)
		if err != nil {
			routes[index] = s.TunnelRoutes[index]
		}
	}
	for _, tunnel := range s.DNS.Tunnels {
		if link, ok := s.interfaceOf(tunnel); ok {
			read(link.Index)
		}
	}
	for i, link := range s.usableLinks {
		if isSplitTunnel(i, link) {
			read(i.Index)
		}
	}
	s.TunnelRoutes = routes
}

func isSplitTunnel(i netlink.Interface, link LinkDNS) bool {
	return i.PointToPoint && !link.takesRest()
}

// interfaceOf finds the longest interface name among the dotted words of a
// tunnel's, as in "tun0.openvpn" and wg-quick's "tun.wg0".
func (s *Machine) interfaceOf(tunnel resolvconf.Tunnel) (found netlink.Interface, ok bool) {
	for _, link := range s.Interfaces {
		named := strings.Contains("."+tunnel.Name+".", "."+link.Name+".") || tunnel.Name == "" && link.Index == tunnel.Index
		if named && !link.Loopback && len(link.Name) > len(found.Name) {
			found, ok = link, true
		}
	}
	return found, ok
}

// A subnet has its reverse names at upstreams, or if that is nil at the default servers.
type subnet struct {
	netip.Prefix
	upstreams *Upstreams
	origin    string
}

// addReverseZones sends the reverse names of what lies in a tunnel to its servers.
func (s *Machine) addReverseZones(p *Plan) {
	known := slices.Clone(p.Policy.Domains)
	added := map[wire.Name]bool{}
	for _, subnet := range s.reverseSubnets() {
		for _, zone := range config.ReverseZones(subnet.Prefix) {
			routed := slices.ContainsFunc(known, func(d policy.Domain) bool { return zone.Under(d.Name) })
			if !routed && !added[zone] && len(added) < maxReverseZones {
				added[zone] = true
				p.add(policy.Domain{Name: zone, Origin: subnet.origin}, subnet.upstreams)
			}
		}
	}
}

// reverseSubnets returns the tunnels' subnets and the other links' that lie in
// them, in the kernel's order: the longest prefix first.
func (s *Machine) reverseSubnets() []subnet {
	var tunnelled, others []subnet
	isTunnel := map[int]bool{}
	for _, tunnel := range s.DNS.Tunnels {
		link, ok := s.interfaceOf(tunnel)
		if !ok {
			continue
		}
		isTunnel[link.Index] = true
		upstreams := s.systemUpstreams(tunnel.Servers, tunnel.Source, wire.Name{})
		for _, prefix := range slices.Concat(link.Addrs, s.TunnelRoutes[link.Index]) {
			if isSubnet(prefix) {
				tunnelled = append(tunnelled, subnet{prefix.Masked(), upstreams, tunnel.Source})
			}
		}
	}
	for _, link := range s.Interfaces {
		for _, prefix := range link.Addrs {
			inside := func(t subnet) bool { return t.Bits() <= prefix.Bits() && t.Contains(prefix.Addr()) }
			if link.Up && !isTunnel[link.Index] && slices.ContainsFunc(tunnelled, inside) {
				others = append(others, subnet{prefix.Masked(), nil, "the subnet of " + link.Name})
			}
		}
	}
	all := slices.Concat(others, tunnelled)
	slices.SortStableFunc(all, func(a, b subnet) int { return cmp.Compare(b.Bits(), a.Bits()) })
	return all
}

// isSubnet is false for the halves and quarters by which a VPN takes all traffic,
// and for addresses whose names are not in the DNS. The largest private range
// is fc00::/7.
func isSubnet(prefix netip.Prefix) bool { return prefix.Bits() >= 7 && prefix.Addr().IsGlobalUnicast() }
