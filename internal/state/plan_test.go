package state

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/resolvconf"
)

func newState(t *testing.T, text string) *Machine {
	c, err := config.Parse("c.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	up := func(name, prefix string) netlink.Interface {
		return netlink.Interface{Name: name, Up: true, Multicast: true, Addrs: []netip.Prefix{netip.MustParsePrefix(prefix)}}
	}
	tunnel, port := up("tun0", "203.0.113.1/32"), up("veth0", "fe80::2/64")
	tunnel.PointToPoint, port.Port = true, true
	return &Machine{Config: c, Hostname: "box.example.com", Interfaces: []netlink.Interface{up("eth0", "169.254.0.1/16"), up("wlan0", "192.0.2.1/24"), tunnel, port}, DNS: &resolvconf.Snapshot{
		Servers: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.53:53")},
		Domains: []resolvconf.Domain{
			{Name: "corp.local"}, {Name: "example.com"}, {Name: "local", Servers: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.99:53")}},
			{Name: "vpn.example", RouteOnly: true, Servers: []netip.AddrPort{netip.MustParseAddrPort("203.0.113.53:53")}},
		},
	}}
}

func TestDomainsGoToTheServersThatCameWithThem(t *testing.T) {
	p := newState(t, "stub.listen = ['0.0.0.0']\nupstream.servers = ['127.0.0.53', '192.0.2.1', 'tls://198.51.100.1']\n[[route]]\ndomain = 'lan'").Plan()
	got := fmt.Sprint(p.Default.Servers, p.Policy.Search)
	for i, d := range p.Policy.Domains {
		got += " " + d.Name.String()
		if p.Domains[i] != nil {
			got += fmt.Sprint(p.Domains[i].Servers)
		}
	}
	if want := "[tls://198.51.100.1] [corp.local. example.com. local.] lan. corp.local.[192.0.2.53] vpn.example.[203.0.113.53]"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestDiscoveredServersStandInOnlyWhenNoneIsKnown(t *testing.T) {
	for implied, want := range map[bool]string{false: "[192.0.2.53]", true: "[192.0.2.7]"} {
		s := newState(t, "upstream.discover = true")
		s.DNS.Implied, s.Discovered = implied, []lookup.Server{{Addr: netip.MustParseAddrPort("192.0.2.7:53")}}
		if got := fmt.Sprint(s.Plan().Default.Servers); got != want {
			t.Errorf("implied %t: %s", implied, got)
		}
	}
}

func TestChoiceOfLinks(t *testing.T) {
	for _, c := range []struct {
		config   string
		switches Switches
		want     string
	}{
		{"", nil, "eth0 wlan0 "},
		{"mdns.exclude_interfaces = ['wl*']", nil, "eth0 "},
		{"mdns.interfaces = ['tun*', '*eth*']\nmdns.exclude_interfaces = ['eth0']", nil, "tun0 "},
		{"mdns.enabled = false", nil, ""},
		{"mdns.enabled = false", Switches{}.With(AllLinks, true), "eth0 wlan0 "},
		{"", Switches{}.With("wlan0", false), "eth0 "},
		{"", Switches{}.With("eth0", true).With(AllLinks, false), ""},
		{"", Switches{}.With(AllLinks, false).With("tun0", true), "tun0 "},
	} {
		s, got := newState(t, c.config), ""
		s.Switches = c.switches
		for _, i := range s.Links() {
			got += i.Name + " "
		}
		if got != c.want || s.MulticastOn() != (c.want != "") {
			t.Errorf("%q, %v: %q, want %q", c.config, c.switches, got, c.want)
		}
	}
}

// upstreamsOf returns the servers that get name.
func upstreamsOf(p *Plan, name wire.Name) *Upstreams {
	domain := p.Policy.Decide(name, wire.TypePTR).Domain
	for i := range p.Policy.Domains {
		if domain == &p.Policy.Domains[i] && p.Domains[i] != nil {
			return p.Domains[i]
		}
	}
	return &p.Default
}

func servers(addrs ...string) []netip.AddrPort {
	var list []netip.AddrPort
	for _, addr := range addrs {
		list = append(list, netip.AddrPortFrom(netip.MustParseAddr(addr), 53))
	}
	return list
}

func prefixes(list string) []netip.Prefix {
	var all []netip.Prefix
	for text := range strings.FieldsSeq(list) {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func TestAnInternationalDomainMatchesInBothForms(t *testing.T) {
	route := func(domain string, host int) string {
		return fmt.Sprintf("[[route]]\ndomain = %q\nservers = ['198.51.100.%d']\n", domain, host)
	}
	s := newState(t, route("büro.example", 1)+route("XN--MNCHEN-3YA.example", 2)+route("_x.STRAßE.example", 3)+route("A\u0308RZTE.example", 4)+
		route("café.example", 5)+route("xn--caf-dma.example", 6))
	s.DNS.Domains = []resolvconf.Domain{{Name: "日本.example", Servers: servers("198.51.100.7")}, {Name: "xn--bro-hoa.example", Servers: servers("198.51.100.8")}}
	p := s.Plan()
	for name, host := range map[string]int{
		"büro": 1, "xn--bro-hoa": 1, "münchen": 2, "xn--mnchen-3ya": 2, "_x.xn--strae-oqa": 3, "ärzte": 4, "xn--rzte-koa": 4,
		"café": 5, "xn--caf-dma": 6, "日本": 7, "xn--wgv71a": 7,
	} {
		if got, want := fmt.Sprint(upstreamsOf(&p, wire.MustName("www."+name+".example")).Servers), fmt.Sprintf("[198.51.100.%d]", host); got != want {
			t.Errorf("%s goes to %s, want %s", name, got, want)
		}
	}
}

func TestATunnelsServersGetTheReverseNamesOfItsSubnets(t *testing.T) {
	s := newState(t, "[[route]]\ndomain = '172.in-addr.arpa'\nservers = ['198.51.100.1']")
	s.Interfaces = []netlink.Interface{
		{Index: 2, Name: "eth0", Up: true, Addrs: prefixes("10.1.2.3/23 192.168.1.2/24")},
		{Index: 3, Name: "wg0", Up: true, Addrs: prefixes("203.0.113.130/25 fd00:1::2/62 fe80::1/64")},
		{Index: 4, Name: "wg1", Up: true, Addrs: prefixes("10.9.9.9/32")},
	}
	s.DNS.Tunnels = []resolvconf.Tunnel{
		{Name: "tun.wg0", Servers: servers("10.0.0.53")}, {Index: 4, Servers: servers("10.9.0.53")}, {Name: "gone0", Servers: servers("10.0.0.66")},
	}
	s.TunnelRoutes = map[int][]netip.Prefix{3: prefixes("0.0.0.0/1 128.0.0.0/1 10.0.0.0/8 172.16.0.0/12 192.168.1.0/24"), 4: prefixes("10.8.0.0/15")}
	p := s.Plan()
	for want, addrs := range map[string]string{
		"[10.0.0.53]":    "10.20.0.1 10.1.4.1 203.0.113.128 203.0.113.255 fd00:1:0:3::1",
		"[10.9.0.53]":    "10.8.0.1 10.9.9.9",
		"[198.51.100.1]": "172.16.0.1",
		"[192.0.2.53]":   "10.1.2.9 10.1.3.9 192.168.1.9 203.0.113.127 198.51.100.9 11.0.0.1 fd00:1:0:4::1 fe80::2",
	} {
		for addr := range strings.FieldsSeq(addrs) {
			if got := fmt.Sprint(upstreamsOf(&p, wire.ReverseName(netip.MustParseAddr(addr))).Servers); got != want {
				t.Errorf("%s goes to %s, want %s", addr, got, want)
			}
		}
	}
}

func TestWhatComesBackFromAFrontGoesWhereItWouldHaveGone(t *testing.T) {
	s, front := newState(t, ""), servers("100.100.100.100")
	s.DNS = &resolvconf.Snapshot{
		Servers: front, Source: "front",
		Domains: []resolvconf.Domain{{Name: "home", Servers: front, Source: "front"}, {Name: "vpn", Servers: servers("192.0.2.9"), Source: "vpn"}},
		TLS:     map[netip.AddrPort]resolvconf.TLSServer{servers("192.0.2.1")[0]: {Addr: netip.MustParseAddrPort("192.0.2.1:853"), Name: "dns.example"}},
		Behind: &resolvconf.Snapshot{Servers: servers("192.0.2.1"), Domains: []resolvconf.Domain{
			{Name: "home", Servers: servers("192.0.2.2")}, {Name: "corp", Servers: servers("192.0.2.3"), RouteOnly: true},
		}},
	}
	p := s.Plan()
	for name, want := range map[string]string{
		"a.example": "[100.100.100.100] [tls://192.0.2.1#dns.example]", "a.home": "[100.100.100.100] [192.0.2.2]",
		"a.corp": "[100.100.100.100] [192.0.2.3]", "a.vpn": "[192.0.2.9] []",
	} {
		if u := upstreamsOf(&p, wire.MustName(name)); fmt.Sprint(u.Servers, u.Behind) != want {
			t.Errorf("%s: got %v %v, want %s", name, u.Servers, u.Behind, want)
		}
	}
}
