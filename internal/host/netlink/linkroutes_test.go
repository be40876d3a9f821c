package netlink

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestRoutesViaListsOneInterfaceInEveryTable(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet))
	ip(h, "route add default via 192.0.2.9", "-6 route add default dev eth0", "route add blackhole 203.0.113.0/28",
		"route add 203.0.113.16/28 via 192.0.2.9", "route add 203.0.113.16/28 dev eth0 table 52",
		"route add 203.0.113.32/28 dev eth0 table 51820", "route add 203.0.113.48/28 dev eth1", "route add 2001:db8:a::/48 dev eth0 table 52")
	got := on(t, h, func() ([]netip.Prefix, error) { return RoutesVia(h.NICs[0].Index) })
	dnstest.Lines(t, "routes", dnstest.Texts(got),
		"192.0.2.0/24", "203.0.113.16/28", "203.0.113.32/28", "2001:db8:1::/64", "2001:db8:a::/48", "fe80::/64")
}

func TestWatchRoutesViaFollowsBothFamilies(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack))
	index := h.NICs[0].Index
	var latest atomic.Pointer[[]netip.Prefix]
	background(t, h, func(ctx context.Context) error {
		return WatchRoutesVia(ctx, []int{index}, func() {
			if routes, err := RoutesVia(index); err == nil {
				latest.Store(&routes)
			}
		})
	})
	lab.Eventually(t, "the first call", func() bool { return latest.Load() != nil })
	for _, route := range []string{"203.0.113.0/24", "2001:db8:a::/48"} {
		for _, verb := range []string{"add", "del"} {
			ip(h, "route "+verb+" "+route+" dev eth0 table 52")
			lab.Eventually(t, verb+" "+route, func() bool {
				return slices.Contains(*latest.Load(), netip.MustParsePrefix(route)) == (verb == "add")
			})
		}
	}
}
