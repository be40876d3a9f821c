package state

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/resolvconf"
)

// networkd is who sets the links that are in its files.
const networkd = "systemd-networkd"

// LinkDNS is the settings of one link, and who gave them.
type LinkDNS struct {
	linkdns.Settings
	ServersBy string `json:"servers_by,omitempty"`
	DomainsBy string `json:"domains_by,omitempty"`
	ModesBy   string `json:"modes_by,omitempty"`
	// Networkd marks a link that systemd-networkd manages.
	Networkd bool `json:"networkd,omitempty"`
	// down is networkd's word, which knows of more than the carrier.
	down bool
}

func (l *LinkDNS) takesRest() bool { return l.TakesAll() || l.IsDefaultRoute() }

// hasLinkDNS is false too where the interfaces cannot be listed. systemd-networkd's
// servers then count as they do without the bus.
func (s *Machine) hasLinkDNS() bool { return s.Config.Bus.Resolved && len(s.Interfaces) > 0 }

func (s *Machine) anyLink(is func(LinkDNS) bool) bool {
	for _, link := range s.LinkDNS {
		if is(link) {
			return true
		}
	}
	return false
}

// TLSMode returns how a link's servers are asked.
func (s *Machine) TLSMode(link LinkDNS) linkdns.Mode {
	return cmp.Or(link.TLS, linkdns.Bool(s.Config.Upstream.RequireTLS))
}

// Unusable returns why the servers of an interface are not asked, or "".
func (s *Machine) Unusable(i netlink.Interface) string {
	link := s.LinkDNS[i.Index]
	linkLocalWillDo := slices.ContainsFunc(link.Servers, func(server linkdns.Server) bool { return server.Addr.IsLinkLocalUnicast() })
	switch {
	case len(link.Servers) == 0:
		return "it has no server"
	case !i.Up || link.down:
		return "it is down"
	}
	for _, prefix := range i.Addrs {
		if addr := prefix.Addr(); !addr.IsLoopback() && (linkLocalWillDo || !addr.IsLinkLocalUnicast()) {
			return ""
		}
	}
	return "it has no routable address"
}

// usableLinks yields the interfaces whose servers are asked, by index.
func (s *Machine) usableLinks(yield func(netlink.Interface, LinkDNS) bool) {
	for _, i := range s.Interfaces {
		if s.Unusable(i) == "" && !yield(i, s.LinkDNS[i.Index]) {
			return
		}
	}
}

// readLinkDNS forgets what was assigned to a link that has gone, or that has come to
// systemd-networkd or left it.
func (s *Machine) readLinkDNS() {
	s.LinkDNS, s.LinkProblems = nil, nil
	if !s.Config.Bus.Resolved {
		s.Assigned = nil
	}
	if !s.hasLinkDNS() {
		return
	}
	var storeErr error
	if s.Assigned == nil {
		s.Assigned, storeErr = s.readAssigned(resolvfile.LinksFile)
	}
	files := networkdFiles{dir: resolvfile.NetworkdLinks}
	s.mergeLinkDNS(&files)
	s.LinkProblems = errors.Join(storeErr, errors.Join(files.problems...))
}

func (s *Machine) mergeLinkDNS(files *networkdFiles) {
	kept, inForce := map[int]Assigned{}, map[int]LinkDNS{}
	_, err := os.Stat(files.dir)
	for _, i := range s.Interfaces {
		assigned, has := s.Assigned[i.Index]
		var link LinkDNS
		if err == nil && !i.Loopback {
			link = files.read(i.Index, assigned)
		}
		if has && assigned.Networkd == link.Networkd {
			assigned.Name = i.Name
			kept[i.Index] = assigned
			inForce[i.Index] = assigned.LinkDNS
		}
		if link.Networkd {
			inForce[i.Index] = link
		}
	}
	s.Assigned, s.LinkDNS = kept, inForce
}

// networkdFiles reads the state of systemd-networkd.
type networkdFiles struct {
	dir string
	// keys are those of each .network file, which many links may share.
	keys     map[string]map[string]bool
	problems []error
}

// read returns the zero value for a link that networkd does not manage.
func (f *networkdFiles) read(index int, assigned Assigned) LinkDNS {
	path := filepath.Join(f.dir, strconv.Itoa(index))
	text, err := resolvfile.Read("", path)
	if err != nil && !rootpath.IsAbsent(err) {
		f.report(err)
	}
	file := resolvfile.ParseNetworkdLink(text)
	if !file.Managed {
		return LinkDNS{}
	}
	for _, p := range file.Problems {
		f.report(fmt.Errorf("%s:%d: %s", path, p.Line, p.Text))
	}
	// networkd writes its own defaults like any choice. They must not take
	// multicast DNS from every link, nor bring LLMNR to it.
	if file.MDNS == linkdns.No && (!assigned.Networkd || assigned.MDNS != linkdns.No) && !f.sets(file.Network, "MulticastDNS") {
		file.MDNS = linkdns.Unset
	}
	if file.LLMNR == linkdns.Yes && (!assigned.Networkd || assigned.LLMNR != linkdns.Yes) && !f.sets(file.Network, "LLMNR") {
		file.LLMNR = linkdns.Unset
	}
	return LinkDNS{Settings: file.Settings, ServersBy: networkd, DomainsBy: networkd, ModesBy: networkd, Networkd: true, down: file.Down}
}

func (f *networkdFiles) sets(network, key string) bool {
	if f.keys == nil {
		f.keys = map[string]map[string]bool{}
	}
	if f.keys[network] == nil {
		f.keys[network] = resolvfile.NetworkKeys("", network)
	}
	return f.keys[network][key]
}

func (f *networkdFiles) report(err error) {
	if len(f.problems) < resolvfile.MaxProblems {
		f.problems = append(f.problems, err)
	}
}

// GlobalDomains returns the domains that belong to no link.
func (s *Machine) GlobalDomains() []linkdns.Domain {
	domains := s.configuredDomains()
	for _, d := range s.DNS.Domains {
		if name, err := wire.ParseName(d.Name); err == nil {
			domains = append(domains, linkdns.Domain{Name: name, RouteOnly: d.RouteOnly})
		}
	}
	return domains
}

// configuredDomains returns upstream.domains.
func (s *Machine) configuredDomains() (domains []linkdns.Domain) {
	for _, d := range s.Config.Upstream.Domains {
		domains = append(domains, linkdns.Domain(d))
	}
	return domains
}

// domainTexts leaves out the names that a resolv.conf cannot hold.
func domainTexts(domains []linkdns.Domain) (search, routeOnly []string) {
	for _, d := range domains {
		if text, ok := resolvfile.CleanDomain(d.Name.Short()); ok && d.RouteOnly {
			routeOnly = append(routeOnly, text)
		} else if ok {
			search = append(search, text)
		}
	}
	return search, routeOnly
}

func (s *Machine) resolvconfLinks() (links []resolvconf.Link) {
	for _, i := range s.Interfaces {
		link := s.LinkDNS[i.Index]
		if len(link.Servers)+len(link.Domains) == 0 {
			continue
		}
		known := resolvconf.Link{Default: s.Unusable(i) == "" && link.takesRest(), Tunnel: i.PointToPoint}
		known.Search, known.RouteOnly = domainTexts(link.Domains)
		for _, server := range link.Servers {
			known.Servers = append(known.Servers, server.Addr)
		}
		links = append(links, known)
	}
	return links
}
