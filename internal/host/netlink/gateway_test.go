package netlink

import (
	"net/netip"
	"testing"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestGatewaysAreThoseOfTheDefaultRoutes(t *testing.T) {
	t.Parallel()
	type router struct {
		addr string
		nic  int
	}
	for name, c := range map[string]struct {
		routes []string
		want   []router
	}{
		"none": {},
		"both families": {
			[]string{"route add default via 198.51.100.9", "-6 route add default via fe80::9 dev eth0"},
			[]router{{"198.51.100.9", 1}, {"fe80::9", 0}},
		},
		"IPv6 alone": {[]string{"-6 route add default via 2001:db8:1::9"}, []router{{"2001:db8:1::9", 0}}},
		"lowest metric": {
			[]string{"route add default via 192.0.2.9 metric 600", "route add default via 198.51.100.9 metric 100"},
			[]router{{"198.51.100.9", 1}},
		},
		"another table": {
			[]string{"route add default via 192.0.2.9", "route add default via 198.51.100.9 table 7", "rule add lookup 7"},
			[]router{{"198.51.100.9", 1}},
		},
		"no router":   {routes: []string{"route add default dev eth0", "-6 route add default dev eth0"}},
		"a subnet's":  {routes: []string{"route add 203.0.113.0/24 via 192.0.2.9", "route add 2001:db8::/32 via 2001:db8:1::9"}},
		"unreachable": {routes: []string{"route add unreachable default", "-6 route add blackhole default"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet))
			ip(h, c.routes...)
			var want []lookup.HostAddr
			for _, r := range c.want {
				want = append(want, lookup.HostAddr{Addr: netip.MustParseAddr(r.addr), Link: h.NICs[r.nic].Index})
			}
			dnstest.Equal(t, "gateways", on(t, h, func() ([]lookup.HostAddr, error) { return Gateways(), nil }), want)
		})
	}
}
