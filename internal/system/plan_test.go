package system

import (
	"fmt"
	"net/netip"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/lookup"
	"dotlocal/internal/netlinks"
	"dotlocal/resolvconf"
)

func newState(t *testing.T, text string) *State {
	c, err := config.Parse("c.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	up := func(name, prefix string) netlinks.Interface {
		return netlinks.Interface{Name: name, Up: true, Multicast: true, Addrs: []netip.Prefix{netip.MustParsePrefix(prefix)}}
	}
	tunnel, port := up("tun0", "203.0.113.1/32"), up("veth0", "fe80::2/64")
	tunnel.PointToPoint, port.Port = true, true
	return &State{Config: c, Hostname: "box.example.com", Interfaces: []netlinks.Interface{up("eth0", "169.254.0.1/16"), up("wlan0", "192.0.2.1/24"), tunnel, port}, DNS: &resolvconf.Snapshot{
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
		if got += " " + d.Name.String(); p.Domains[i] != nil {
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
