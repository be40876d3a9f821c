package inet

import (
	"fmt"
	"net/netip"
	"testing"
)

func linkWith(addrs ...string) *Link {
	l := &Link{Index: 2}
	for _, addr := range addrs {
		l.Addrs = append(l.Addrs, netip.MustParsePrefix(addr))
	}
	return l
}

// route leads to one subnet, on link 2.
type route netip.Prefix

func (r route) OnLink(index int, addr netip.Addr) bool {
	return index == 2 && netip.Prefix(r).Contains(addr)
}

func TestNeighboursAreLinkLocalInASubnetOrRouted(t *testing.T) {
	l := linkWith("192.0.2.1/24", "2001:db8:1::1/64")
	l.Routes = route(netip.MustParsePrefix("198.51.100.0/24"))
	for addr, want := range map[string]bool{
		"192.0.2.9": true, "2001:db8:1::9%eth0": true, "169.254.1.1": true, "fe80::9": true, "198.51.100.9": true,
		"203.0.113.9": false, "2001:db8:2::9": false,
	} {
		if got := l.OnLink(netip.MustParseAddr(addr)); got != want {
			t.Errorf("%s is on the link: %t", addr, got)
		}
	}
}

func TestADeprecatedAddressIsAdvertisedOnlyIfNoneReplacesIt(t *testing.T) {
	for other, want := range map[string]string{
		"2001:db8:2::1/64": "[2001:db8:2::1]",
		"fe80::1/64":       "[2001:db8:1::1 fe80::1]",
		"192.0.2.1/24":     "[2001:db8:1::1 192.0.2.1]",
	} {
		l := linkWith("2001:db8:1::1/64", other)
		l.Deprecated = []netip.Addr{l.Addrs[0].Addr()}
		if got := fmt.Sprint(l.Advertised()); got != want {
			t.Errorf("beside %s: got %s, want %s", other, got, want)
		}
	}
}

func TestMessagesFitTheMTUAndAvoidJumboFrames(t *testing.T) {
	for mtu, want := range map[int]int{0: 528, 1280: 1232, 1500: 1452, 9000: 1452} {
		if got := (&Link{MTU: mtu}).MessageLimit(); got != want {
			t.Errorf("MTU %d: got %d, want %d", mtu, got, want)
		}
	}
}
