package state

import (
	"fmt"
	"net/netip"
	"testing"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/policy"
)

func TestKeysGoWhereTheirNamesDo(t *testing.T) {
	s := newState(t, "[[route]]\ndomain = 'box'\nservers = ['198.51.100.1']")
	p := s.Plan()
	link := &Upstreams{Servers: s.systemServers([]netip.AddrPort{netip.MustParseAddrPort("[2001:db8::53]:53")})}
	p.Policy.Networks, p.Networks = []policy.Network{{Prefix: netip.MustParsePrefix("2001:db8::/32")}}, []*Upstreams{link}
	routeOf := p.KeyRoutes()
	for name, want := range map[string]string{
		".": "[192.0.2.53]", "example": "[192.0.2.53]", "vpn.example": "[203.0.113.53]", "a.VPN.example": "[203.0.113.53]",
		"box":                        "[198.51.100.1]", // the host's name too
		"b.d.0.1.0.0.2.ip6.arpa":     "[192.0.2.53]",
		"1.8.b.d.0.1.0.0.2.ip6.arpa": "[2001:db8::53]",
	} {
		dnstest.Equal(t, name, fmt.Sprint(routeOf(wire.MustName(name)).Servers), want)
	}
}

func TestDomainsThatMayBeExempt(t *testing.T) {
	s := newState(t, "dnssec.insecure = ['listed.example']\n[[route]]\ndomain = 'lan'\nvia = 'multicast'")
	p := s.Plan()
	dnstest.Equal(t, "insecure", fmt.Sprint(s.InsecureDomains(&p)), "[listed.example. lan.]")
	dnstest.Equal(t, "private", fmt.Sprint(p.PrivateDomains()), "[corp.local. vpn.example. corp.local. example.com. local.]")
}

func TestAnchorsAreReadOnlyIfTheyCanBeUsed(t *testing.T) {
	const missing = "dnssec.trust_anchors = ['/nonexistent/root.key']\n"
	for text, fails := range map[string]bool{"": false, missing: false, missing + "dnssec.validate = true": true, missing + "bus.resolved = true": true} {
		s := newState(t, text)
		if err := s.ReadAnchors(); (err != nil) != fails || !s.Anchors.Equal(anchors.Set{}) {
			t.Errorf("%q: %v, %s", text, err, s.Anchors.Text())
		}
	}
}
