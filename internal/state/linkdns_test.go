package state

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/policy"
	"dotlocal/resolvconf"
)

// linkMachine has eth1, eth2 and so on, in 10.N.0.0/16. Each has the settings of one
// text, in the spelling of networkd's files with ";" between the lines.
func linkMachine(t testing.TB, configText string, links ...string) *Machine {
	t.Helper()
	s := &Machine{Config: dnstest.Must(config.Parse("c.toml", "bus.resolved = true\n"+configText)), DNS: &resolvconf.Snapshot{Ndots: 1}}
	for n, text := range links {
		i := netlink.Interface{Index: 1 + n, Name: fmt.Sprint("eth", 1+n), Up: true, Multicast: true}
		i.Addrs = []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i.Index), 0, 2}), 16)}
		s.Interfaces = append(s.Interfaces, i)
		s.Assign(i, linkdns.Change{To: resolvfile.ParseNetworkdLink(strings.ReplaceAll(text, ";", "\n")).Settings}, "vpn")
	}
	s.mergeLinkDNS(&networkdFiles{})
	return s
}

// asked returns the groups that get a name, with 192.0.2.N as N.
func asked(p *Plan, name string) string {
	d, route := p.Policy.Decide(wire.MustName(name), wire.TypeTXT), &p.Default
	if d.Route != policy.Upstream {
		return string(d.Route)
	}
	for i := range p.Domains {
		if d.Domain == &p.Policy.Domains[i] && p.Domains[i] != nil {
			route = p.Domains[i]
		}
	}
	for i := range p.Networks {
		if d.Domain == &p.Policy.Networks[i].Domain {
			route = p.Networks[i]
		}
	}
	text := ""
	for _, u := range route.Groups() {
		text += fmt.Sprint(u.Servers)
	}
	return strings.ReplaceAll(text, "192.0.2.", "") + string(d.Fallback.Route)
}

func TestRoutingByLinks(t *testing.T) {
	const (
		global, one, two = "upstream.servers = ['192.0.2.9']\n", "DNS=192.0.2.1;", "DNS=192.0.2.2;"
		www, corp        = "www.example", "db.corp.example"
		split, all       = "ROUTE_DOMAINS=corp.example", "ROUTE_DOMAINS=."
	)
	for name, c := range map[string]struct {
		config string
		links  []string
		want   map[string]string
	}{
		"beside the global ones": {global, []string{one, two}, map[string]string{www: "[9][1][2]"}},
		"a split VPN":            {"", []string{one, two + split}, map[string]string{www: "[1]", corp: "[2]", "5.0.2.10.in-addr.arpa": "[2]"}},
		"only a split VPN":       {"", []string{two + split}, map[string]string{www: "[]"}},
		"a tie":                  {global, []string{one + "DOMAINS=Corp.Example", two + split}, map[string]string{corp: "[1][2]"}},
		"the longest":            {"", []string{one + split, two + "DOMAINS=example"}, map[string]string{corp: "[1]", www: "[2]"}},
		"everything":             {global, []string{one + "DOMAINS=lan", two + all}, map[string]string{www: "[2]", "a.lan": "[1]", "5.0.1.10.in-addr.arpa": "[2][1]", "a.local": "link"}},
		"no server, no route":    {"", []string{one, split}, map[string]string{corp: "[1]"}},
		"a [[route]] wins a tie": {"[[route]]\ndomain = 'corp.example'\nservers = ['192.0.2.8']", []string{one + split + " x.db.corp.example"},
			map[string]string{corp: "[8]", "x." + corp: "[1]"}},
		"global domains":    {global + "upstream.domains = ['corp.example', '~own']", []string{one, two + split}, map[string]string{corp: "[9][2]", "a.own": "[9]"}},
		"global everything": {global + "upstream.domains = ['~.']", []string{one}, map[string]string{www: "[9]"}},
		"local":             {"", []string{one + "DOMAINS=local corp.local"}, map[string]string{"a.local": "link", "a.corp.local": "[1]"}},
		"~local":            {"", []string{one + "ROUTE_DOMAINS=local"}, map[string]string{"a.local": "[1]link"}},
		"international":     {"", []string{one, two + "ROUTE_DOMAINS=bücher.example"}, map[string]string{"xn--bcher-kva.example": "[2]"}},
		"TLS": {"upstream.require_tls = true", []string{"DNS=192.0.2.1#dns.example", two + "DNS_OVER_TLS=no", "DNS=192.0.2.3:99;DNS_OVER_TLS=opportunistic"},
			map[string]string{www: "[tls://1#dns.example][2][tls://3:99 3:99]"}},
	} {
		p := linkMachine(t, c.config, c.links...).Plan()
		for question, want := range c.want {
			dnstest.Equal(t, name+": "+question, asked(&p, question), want)
		}
	}
}

func TestASplitTunnelGetsTheReverseNamesOfItsRoutes(t *testing.T) {
	s := linkMachine(t, "", "DNS=192.0.2.1", "DNS=192.0.2.2;ROUTE_DOMAINS=corp.example")
	s.Interfaces[1].PointToPoint = true
	s.TunnelRoutes = map[int][]netip.Prefix{2: {netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("128.0.0.0/1")}}
	p := s.Plan()
	for name, want := range map[string]string{"4.3.20.10.in-addr.arpa": "[2]", "4.3.1.10.in-addr.arpa": "[1]", "1.113.0.203.in-addr.arpa": "[1]"} {
		if got := asked(&p, name); got != want {
			t.Errorf("%s goes to %s, want %s", name, got, want)
		}
	}
}

func TestLinksAndTheSystemsFiles(t *testing.T) {
	s := linkMachine(t, "upstream.domains = ['Split']", "DNS=192.0.2.1;DOMAINS=corp lan")
	at := func(addr string) []netip.AddrPort { return []netip.AddrPort{netip.MustParseAddrPort(addr)} }
	s.DNS = &resolvconf.Snapshot{
		Servers: at("192.0.2.9:53"), Source: "wg0", Exclusive: true, Tunnels: []resolvconf.Tunnel{{Source: "wg0"}},
		Domains: []resolvconf.Domain{{Name: "corp", Servers: at("192.0.2.9:53"), Source: "wg0"}, {Name: "split", Servers: at("192.0.2.8:53")}},
	}
	p := s.Plan()
	dnstest.Lines(t, "beside wg-quick", []string{asked(&p, "a.example"), asked(&p, "a.corp"), asked(&p, "a.lan"), asked(&p, "a.split")}, "[9]", "[9]", "[1]", "[8]")
	s.DNS = &resolvconf.Snapshot{Servers: at("127.0.0.1:53"), Implied: true}
	p = s.Plan()
	dnstest.Equal(t, "beside an empty resolv.conf", asked(&p, "a.example"), "[1]")
	s.Config.Upstream.RequireTLS, s.DNS = true, &resolvconf.Snapshot{Servers: at("192.0.2.9:53")}
	p = s.Plan()
	dnstest.Equal(t, "with require_tls", asked(&p, "a.example"), "[tls://9][tls://1]")
}

func TestLinkIsUsedOnlyWithCarrierAndAddress(t *testing.T) {
	s := linkMachine(t, "", "DNS=192.0.2.1", "DNS=192.0.2.2", "DNS=fe80::1", "DNS=127.0.0.1 10.4.0.2 10.4.0.1")
	s.Interfaces[0].Up = false
	s.Interfaces[1].Addrs = []netip.Prefix{netip.MustParsePrefix("fe80::2/64")}
	s.Interfaces[2].Addrs = s.Interfaces[1].Addrs
	p := s.Plan()
	dnstest.Equal(t, "asked", asked(&p, "a.example"), "[fe80::1%eth3][127.0.0.1 10.4.0.2 10.4.0.1]")
	dnstest.Equal(t, "on this machine", fmt.Sprint(p.Links[4].Local), "[127.0.0.1 10.4.0.2]")
}

func TestMulticastModesOverrideTheConfigurationForOneLink(t *testing.T) {
	names := func(links []netlink.Interface) (text string) {
		for _, i := range links {
			text += i.Name[3:]
		}
		return text
	}
	for configText, want := range map[string]string{
		"":                     "124 1 12 1",
		"mdns.enabled = false": "12 1 12 1",
		"policy.single_label = 'llmnr'\nresponder.enabled = true\nresponder.llmnr = true": "124 14 124 14",
	} {
		s := linkMachine(t, configText, "MDNS=yes;LLMNR=yes", "MDNS=resolve;LLMNR=resolve", "MDNS=no;LLMNR=no", "")
		var responds []netlink.Interface
		for _, i := range s.Links() {
			if s.ResponderOn() && s.Responds(i) {
				responds = append(responds, i)
			}
		}
		asks, answers := s.LLMNRLinks()
		dnstest.Equal(t, configText, strings.Join([]string{names(s.Links()), names(responds), names(asks), names(answers)}, " "), want)
		s.Switches = Switches{}.With(AllLinks, false)
		dnstest.Equal(t, "switched off", s.MulticastOn() || len(s.Links()) > 0, false)
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

func TestNetworkdsDefaultsAreNoChoice(t *testing.T) {
	dir := t.TempDir()
	write(t, dir+"/silent.network", "[Network]\n#MulticastDNS=no\nLLMNR=\n")
	write(t, dir+"/chosen.network", "[Network]\r\n MulticastDNS = false\r\nLLMNR=true")
	const managed = "ADMIN_STATE=configured\nDNS=192.0.2.7\nLLMNR=yes\nMDNS=no\nNETWORK_FILE="
	write(t, dir+"/1", managed+dir+"/silent.network\n")
	write(t, dir+"/2", managed+dir+"/chosen.network\nDNSSEC=maybe\n")
	write(t, dir+"/3", "ADMIN_STATE=unmanaged\n")
	s, files := linkMachine(t, "", "DNS=192.0.2.1;MDNS=no", "", "DNS=192.0.2.3"), networkdFiles{dir: dir}
	describe := func() (lines []string) {
		s.mergeLinkDNS(&files)
		for index := 1; index <= 3; index++ {
			l := s.LinkDNS[index]
			lines = append(lines, fmt.Sprintf("%v %s/%s %s", l.Servers, l.MDNS, l.LLMNR, l.ServersBy))
		}
		return lines
	}
	dnstest.Lines(t, "links", describe(), "[192.0.2.7] / systemd-networkd", "[192.0.2.7] no/yes systemd-networkd", "[192.0.2.3] / vpn")
	if got := fmt.Sprint(files.problems); !strings.Contains(got, dir+"/2:6: invalid") {
		t.Errorf("problems: %s", got)
	}
	s.Assign(s.Interfaces[0], linkdns.Change{Field: linkdns.MDNS, To: linkdns.Settings{MDNS: linkdns.No}}, "resolvectl")
	dnstest.Equal(t, "after resolvectl", describe()[0], "[192.0.2.7] no/ systemd-networkd")
}

func TestStoredSettingsComeBackOnlyToTheirLink(t *testing.T) {
	path := filepath.Join(t.TempDir(), "links.json")
	s := linkMachine(t, "", "DNS=192.0.2.1:99#dns.example;DOMAINS=a\\032b;ROUTE_DOMAINS=.;MDNS=resolve;DNSSEC_NTA=lan", "DNS=192.0.2.2", "DNS=192.0.2.3")
	if err := StoreAssigned(path, s.Assigned); err != nil {
		t.Fatal(err)
	}
	s.Interfaces[1].Name, s.Interfaces = "other", s.Interfaces[:2]
	if got, err := s.readAssigned(path); err != nil || !reflect.DeepEqual(got, map[int]Assigned{1: s.Assigned[1]}) {
		t.Errorf("got %+v, %v", got, err)
	}
	for text, want := range map[string]string{
		`{"version":1,"links":{"1":{"name":"eth1","servers":[{"address":"192.0.2.1"}],"domains":[{"name":".","route_only":true}]}}}`: "1 <nil>",
		`{"version":1,"links":{"1":{"name":"eth1","servers":[{}]}}}`:                                                                 "0 " + path + ": link 1: invalid setting",
		`{"version":2}`: "it has version 2",
		`{"vers`:        "are lost until they are set again",
	} {
		write(t, path, text)
		if links, err := s.readAssigned(path); !strings.Contains(fmt.Sprint(len(links), " ", err), want) {
			t.Errorf("%s: %v, %v", text, links, err)
		}
	}
}

func BenchmarkPlanOfManyLinks(b *testing.B) {
	links := make([]string, 100)
	for n := range links {
		links[n] = "DNS=192.0.2.1;ROUTE_DOMAINS="
		for d := range 50 {
			links[n] += fmt.Sprintf(" d%d.link%d.example", d, n)
		}
	}
	s := linkMachine(b, "", links...)
	for b.Loop() {
		s.Plan()
	}
}
