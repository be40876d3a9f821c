package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"dotlocal/internal/dns/wire"
)

func names(texts ...string) (list []Name) {
	for _, s := range texts {
		list = append(list, wire.MustName(s))
	}
	return list
}

func allow(t *testing.T, text string) *Allow {
	a, err := ParseAllow("mdns.allow", text)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

// summary is "RULE ROUTE", then whatever else the decision holds.
func summary(asked Name, d Decision) string {
	s := fmt.Sprint(d.Rule, " ", d.Route)
	if d.Name != asked {
		s += " as " + d.Name.Short()
	}
	if d.Origin != "" {
		s += " by " + d.Origin
	}
	if d.Fallback.OnlyIfUnreachable {
		s += " unreachable"
	}
	if d.Fallback.Route != "" {
		s += " then " + string(d.Fallback.Route)
	}
	if d.Exists {
		s += " exists"
	}
	if d.OwnName {
		s += " or here"
	}
	if d.FailFast {
		s += " fast"
	}
	if !d.RetryOf.IsRoot() {
		s += " retry of " + d.RetryOf.Short()
	}
	return s
}

func TestDecide(t *testing.T) {
	subnets := []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}
	listed := names("nas.local", "nas", "mail.example.com", "9.2.0.192.in-addr.arpa", "pinned.onion")
	for name, c := range map[string]struct {
		config Config
		want   map[string]string
	}{
		"defaults": {Config{}, map[string]string{
			"localhost A": "1 here", "a.b.LOCALHOST MX": "1 here", "1.0.0.127.in-addr.arpa PTR": "1 here", "_gateway AAAA": "1 here",
			"x.invalid A": "1 nxdomain", "onion SOA": "1 nxdomain",
			"local SOA": "3 empty", "LOCAL A": "3 empty",
			"printer.LOCAL A": "4 link", "git.box.local A": "4 link", "_ipp._tcp.local PTR": "4 link", "Küche.local TXT": "4 link",
			"9.7.254.169.in-addr.arpa PTR": "4 link", "254.169.in-addr.arpa SOA": "4 link",
			"1.8.e.f.ip6.arpa PTR": "4 link", "1.9.e.f.ip6.arpa PTR": "4 link", "1.a.e.f.ip6.arpa PTR": "4 link", "1.B.E.F.ip6.arpa PTR": "4 link",
			"printer.local.arpa A": "5 link as printer.local",
			"nas A":                "6 search then upstream", "nas AAAA": "6 search then upstream",
			"com NS": "7 upstream", ". A": "7 upstream", "local.arpa A": "7 upstream", "1.c.e.f.ip6.arpa PTR": "7 upstream",
			"a.nonlocal A": "7 upstream", "a.local.example A": "7 upstream", `a\.local A`: "6 search then upstream",
		}},
		"host names": {Config{
			HostNames: names("box", "box.corp.example"), OwnNames: names("box.local"), Search: names("example.com"),
			SingleLabel: SingleLabelLLMNR, GlobalFallback: true,
		}, map[string]string{
			"box A": "6 search or here fast", "BOX.corp.example AAAA": "7 upstream or here fast", "box.local A": "1 here",
			"box.example.com A": "7 upstream unreachable then link fast", "fox.example.com A": "7 upstream unreachable then link",
			"box MX": "1 here", "box.corp.example MX": "7 upstream exists",
		}},
		"ndots:0": {Config{BareFirst: true, HostNames: names("box")}, map[string]string{
			"nas A": "6 upstream then search", "box A": "6 upstream then search or here fast",
		}},
		"claims on zones that do not exist": {Config{
			Domains: []Domain{{Name: wire.MustName("onion"), Origin: "c.toml:1"}}, Search: names("domain.invalid"), HostNames: names("box.invalid"),
		}, map[string]string{
			"x.onion A": "2 upstream by c.toml:1", "nas.domain.invalid A": "7 upstream", "x.invalid A": "1 nxdomain", "box.invalid A": "1 here",
		}},
		"a route for a subnet of the link": {Config{Domains: []Domain{{Name: wire.MustName("2.0.192.in-addr.arpa")}}, Subnets: subnets}, map[string]string{
			"9.2.0.192.in-addr.arpa PTR": "2 upstream then link-cache",
		}},
		"own names": {Config{OwnNames: names("box", "box.local"), InHosts: func(n Name) bool { return slices.ContainsFunc(listed, n.Equal) }}, map[string]string{
			"box A": "1 here", "BOX.local TXT": "1 here", "box.local.arpa A": "1 here as box.local", "a.box.local A": "4 link",
			"nas.local A": "1 here by /etc/hosts", "nas.local TXT": "1 here by /etc/hosts", "nas MX": "1 here by /etc/hosts",
			"9.2.0.192.in-addr.arpa PTR": "1 here by /etc/hosts", "pinned.onion A": "1 here by /etc/hosts",
			"mail.example.com AAAA": "1 here by /etc/hosts", "mail.example.com HTTPS": "1 here by /etc/hosts", "mail.example.com MX": "7 upstream exists",
		}},
		"routes": {Config{
			Search: names("corp.local", "example.com"), GlobalFallback: true,
			Domains: []Domain{
				{Name: wire.MustName("vpn.example"), Origin: "a"}, {Name: wire.MustName("gw.vpn.example"), Origin: "b"},
				{Name: wire.MustName("lab.corp.local"), Multicast: true, Origin: "c"}, {Name: wire.MustName("vpn.example"), Origin: "d"},
			},
		}, map[string]string{
			"corp.local A": "2 upstream", "_ldap._tcp.dc._msdcs.corp.local SRV": "2 upstream", "printer.local A": "4 link", "xcorp.local A": "4 link",
			"vpn.example A": "2 upstream by a", "x.gw.vpn.example A": "2 upstream by b", "x.lab.corp.local A": "2 link by c",
			"x.local.corp.local A":  "2 upstream retry of x.local",
			"x.local.example.com A": "7 upstream unreachable then link retry of x.local", "local.example.com A": "7 upstream unreachable then link",
		}},
		"search local": {Config{
			Search: names("local"), UnicastFallback: true, Allow: allow(t, ".local\n.box.local\n*"),
			Domains: []Domain{{Name: wire.MustName("pi.local"), Multicast: true}},
		}, map[string]string{
			"www.example.com.local A": "4 nxdomain", "x.local.local AAAA": "4 nxdomain", "local A": "3 empty",
			"printer.local A": "4 link then upstream", "a._ipp._tcp.local SRV": "4 link then upstream",
			"git.box.local A": "4 link by mdns.allow:2 then upstream", "git.pi.local A": "2 link",
			"9.7.254.169.in-addr.arpa PTR": "4 link", "www.example.com A": "7 upstream",
		}},
		"mdns.allow outside local": {Config{Allow: allow(t, "lan")}, map[string]string{
			"tv.lan A": "7 link by mdns.allow:1 then upstream", "tv.lan MX": "7 upstream", "printer.local A": "4 link",
		}},
		"multicast off": {Config{NoMulticast: true, UnicastFallback: true, GlobalFallback: true, Subnets: subnets}, map[string]string{
			"printer.local A": "4 link-off then upstream", "a.local.arpa A": "5 link-off as a.local",
			"example.com A": "7 upstream", "9.2.0.192.in-addr.arpa PTR": "7 upstream",
		}},
		"neighbours":       {Config{Subnets: subnets}, map[string]string{"9.2.0.192.in-addr.arpa PTR": "7 upstream then link-cache", "5.113.0.203.in-addr.arpa PTR": "7 upstream"}},
		"reverse on link":  {Config{Subnets: subnets, ReverseOnLink: true}, map[string]string{"9.2.0.192.in-addr.arpa PTR": "7 upstream then link"}},
		"single for LLMNR": {Config{SingleLabel: SingleLabelLLMNR}, map[string]string{"pc A": "6 search then llmnr", "com SOA": "7 upstream"}},
		"single for none":  {Config{SingleLabel: SingleLabelNone}, map[string]string{"pc A": "6 search then nxdomain"}},
	} {
		for question, want := range c.want {
			text, typeText, _ := strings.Cut(question, " ")
			typ, err := wire.ParseType(typeText)
			if err != nil {
				t.Fatal(err)
			}
			d := c.config.Decide(wire.MustName(text), typ)
			if got := summary(wire.MustName(text), d); got != want || d.Reason == "" {
				t.Errorf("%s: %s: %q (%s), want %q", name, question, got, d.Reason, want)
			}
		}
	}
}

func TestCandidatesFollowTheSearchList(t *testing.T) {
	c := Config{Search: names("corp.example", strings.Repeat("x.", 126), "local")}
	if got := fmt.Sprint(c.Candidates(wire.MustName("nas"))); got != "[nas.corp.example. nas.local.]" {
		t.Error(got)
	}
}

func TestWhichNamesTheModulesTake(t *testing.T) {
	all := []string{"a.local", "a.b.local", "dc.corp.local", "local", "tv.lan", "lan", "example.com"}
	for _, c := range []struct {
		allow         *Allow
		minimal, full string
	}{
		{nil, "a.local", "a.local a.b.local"},
		{allow(t, ""), "a.local", ""},
		{allow(t, "# all\n \t.LOCAL. # too\n*.lan"), "a.local", "a.local a.b.local tv.lan"},
		{allow(t, "b.local"), "a.local", "a.b.local"},
		{allow(t, "*"), "a.local", "a.local a.b.local local"},
	} {
		config := Config{Allow: c.allow, Search: names("corp.local")}
		for minimal, want := range map[bool]string{true: c.minimal, false: c.full} {
			taken := slices.DeleteFunc(slices.Clone(all), func(s string) bool { return !config.ModuleTakes(wire.MustName(s), minimal) })
			if got := strings.Join(taken, " "); got != want {
				t.Errorf("%+v, minimal %t: %q, want %q", c.allow, minimal, got, want)
			}
		}
	}
}

func TestWhichAddressesTheModulesTake(t *testing.T) {
	c := Config{Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}, GlobalFallback: true}
	for text, want := range map[string][2]bool{"169.254.1.2": {true, true}, "fe80::1": {true, true}, "192.0.2.9": {false, true}, "203.0.113.5": {}, "127.0.0.1": {}} {
		addr := netip.MustParseAddr(text)
		if got := [2]bool{c.ModuleTakesAddress(addr, true), c.ModuleTakesAddress(addr, false)}; got != want {
			t.Errorf("%s: minimal and full take it: %v", text, got)
		}
	}
}

func TestBadAllowLineIsNamedAndSparesTheOthers(t *testing.T) {
	a, err := ParseAllow("mdns.allow", "a..b\n.local .lan\n")
	want := "mdns.allow:1: \"a..b\" is not a domain such as .local\nmdns.allow:2: \".lan\" is ignored; write one domain on each line"
	if err == nil || err.Error() != want {
		t.Errorf("error: %v", err)
	}
	if c := (Config{Allow: a}); !c.ModuleTakes(wire.MustName("a.local"), false) {
		t.Error("the good entry was lost")
	}
}

func FuzzParseAllow(f *testing.F) {
	f.Add("  .local. # comment\n*\nexample.com")
	f.Fuzz(func(t *testing.T, text string) {
		a, _ := ParseAllow("mdns.allow", text)
		c := Config{Allow: a}
		if d := c.Decide(wire.MustName("printer.local"), wire.TypeA); d.Route != Link || d.Fallback.Route != "" {
			t.Errorf("the file changed the route of a .local name: %+v", d)
		}
	})
}
