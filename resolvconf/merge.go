package resolvconf

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"dotlocal/internal/host/resolvfile"
)

// FromHostName is the Source of the domain that is searched for want of any other.
const FromHostName = "the host name"

func (s *source) hasDefaults() bool { return len(s.Servers) > 0 && (s.Exclusive || !s.Private) }

func (s *source) isVPN() bool { return s.vpn }

// keepsItsNames reports whether the domains and subnets of s are for its own
// servers alone.
func (s *source) keepsItsNames() bool {
	return len(s.Servers) > 0 && (s.vpn || s.Private || s.Exclusive)
}

func (l *loader) merge() *Snapshot {
	slices.SortStableFunc(l.sources, func(a, b *source) int {
		return cmp.Or(cmp.Compare(a.rank, b.rank), lastIf(a.Deprecated)-lastIf(b.Deprecated), cmp.Compare(a.Metric, b.Metric), a.order-b.order)
	})
	snap := &Snapshot{Ndots: 1, Bypassed: l.bypassed, Front: l.front, TLS: l.tls, first: l.Search, last: l.linkSearch()}
	active := l.active()
	l.mergeServers(snap, active)
	l.mergeDomains(snap, active)
	l.mergeOptions(snap, active)
	for _, s := range l.sources {
		if s.keepsItsNames() && (s.link != "" || s.index != 0) {
			snap.Tunnels = append(snap.Tunnels, Tunnel{Name: s.link, Index: s.index, Servers: s.Servers, Source: s.path})
		}
	}
	snap.Warnings = l.warnings
	return snap
}

func lastIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// hasServers reports whether a source of one of the ranks has default servers.
func (l *loader) hasServers(ranks ...rank) bool {
	return slices.ContainsFunc(l.sources, func(s *source) bool { return s.hasDefaults() && slices.Contains(ranks, s.rank) })
}

// active returns the sources that are in force, in order.
func (l *loader) active() []*source {
	foreign, static := l.hasServers(rankSystem), l.hasServers(rankStatic)
	link := slices.ContainsFunc(l.sources, func(s *source) bool { return s.rank == rankLink && s.hasDefaults() && !s.vpn })
	link = link || slices.ContainsFunc(l.Links, func(k Link) bool { return k.Default && !k.Tunnel })
	uplink := slices.ContainsFunc(l.sources, func(s *source) bool { return strings.HasSuffix(s.link, ".pppd") && s.hasDefaults() })
	uplink = uplink || l.hasDefaultLink()
	return slices.DeleteFunc(slices.Clone(l.sources), func(s *source) bool {
		switch {
		case foreign:
			// Whoever wrote resolv.conf has weighed the other files already.
			return s.rank != rankSystem && !s.handed
		case s.rank == rankOriginal:
			// A generated file is only an old copy of what the others say.
			return static || link || s.Generated && uplink
		default:
			return s.rank == rankLink && static && !s.Private && !s.vpn
		}
	})
}

func (l *loader) mergeServers(snap *Snapshot, active []*source) {
	var exclusive *source
	for _, s := range active {
		if s.Exclusive && s.hasDefaults() && (exclusive == nil || s.modified.After(exclusive.modified)) {
			exclusive = s
		}
	}
	if exclusive != nil {
		snap.Exclusive = true
		snap.Servers, snap.Source, snap.Reason = exclusive.Servers, exclusive.path, exclusive.why+", for every name"
		return
	}
	for _, s := range active {
		if !s.hasDefaults() {
			continue
		}
		if len(snap.Servers) == 0 {
			snap.Source, snap.Reason = s.path, s.why
		}
		snap.Servers = l.addServers(snap.Servers, s)
	}
	if len(snap.Servers) > 0 {
		return
	}
	snap.Reason = "no file lists a name server other than dotlocal itself"
	local := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), resolvfile.Port)
	for _, s := range active {
		if (s.rank == rankSystem || s.rank == rankOriginal) && !s.listsUs && !s.Generated && !l.isSelf(local) {
			snap.Servers, snap.Source, snap.Implied = []netip.AddrPort{local}, s.path, true
			snap.Reason = "resolv.conf lists no name server, which to libc means this machine"
		}
	}
}

func (l *loader) addServers(list []netip.AddrPort, s *source) []netip.AddrPort {
	for _, server := range s.Servers {
		switch {
		case slices.Contains(list, server):
		case len(list) == resolvfile.MaxServers:
			l.warn(Warning{File: s.path, Text: fmt.Sprintf("more than %d servers in all", resolvfile.MaxServers)})
		default:
			list = append(list, server)
		}
	}
	return list
}

func (l *loader) mergeDomains(snap *Snapshot, active []*source) {
	add := func(path string, names []string, routeOnly bool) {
		for _, name := range names {
			switch i := slices.IndexFunc(snap.Domains, func(d Domain) bool { return d.Name == name }); {
			case i >= 0:
				snap.Domains[i].RouteOnly = snap.Domains[i].RouteOnly && routeOnly
			case len(snap.Domains) == resolvfile.MaxDomains:
				l.warn(Warning{File: path, Text: fmt.Sprintf("more than %d domains in all", resolvfile.MaxDomains)})
			default:
				snap.Domains = append(snap.Domains, Domain{Name: name, RouteOnly: routeOnly, Source: path})
			}
		}
	}
	for _, s := range active {
		add(s.path, s.Search, false)
		add(s.path, s.RouteOnly, true)
	}
	if len(snap.first)+len(snap.last) == 0 && !slices.ContainsFunc(active, func(s *source) bool { return s.HasSearch }) {
		add(FromHostName, l.hostDomain(), false)
	}
	for i := range snap.Domains {
		l.route(&snap.Domains[i], active)
	}
}

// route gives a domain the servers that came with it. If a VPN claims it, no
// other server may see it, even one whose merged file lists it too.
func (l *loader) route(domain *Domain, active []*source) {
	claims := func(s *source) bool {
		return len(s.Servers) > 0 && (slices.Contains(s.Search, domain.Name) || slices.Contains(s.RouteOnly, domain.Name))
	}
	tunnelled := func(s *source) bool { return claims(s) && s.keepsItsNames() }
	candidates, serves := active, claims
	if slices.ContainsFunc(l.sources, tunnelled) {
		candidates, serves = l.sources, tunnelled
	}
	for _, s := range candidates {
		if !serves(s) {
			continue
		}
		if len(domain.Servers) == 0 {
			domain.Source = s.path
		}
		domain.Servers = l.addServers(domain.Servers, s)
	}
}

// hostDomain is libc's search list when no file has one.
func (l *loader) hostDomain() []string {
	host, _ := os.Hostname()
	if l.Root != "" {
		host, _ = l.read("/etc/hostname")
	}
	_, rest, _ := strings.Cut(strings.TrimSpace(host), ".")
	if domain, ok := resolvfile.CleanDomain(rest); ok {
		return []string{domain}
	}
	return nil
}
