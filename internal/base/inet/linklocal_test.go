package inet

import (
	"net/netip"
	"strings"
	"testing"
)

func TestLinksWithASelfAssignedAddress(t *testing.T) {
	old := netip.MustParseAddr("169.254.7.7")
	for _, c := range []struct {
		addrs, successor string
		only             bool
	}{
		{"169.254.7.7/16 fe80::1/64", "invalid IP", true},
		{"169.254.7.7/16 2001:db8::1/64 192.0.2.1/24", "192.0.2.1", false},
		{"169.254.7.7/30", "invalid IP", false},
		{"fe80::1/64", "invalid IP", false},
	} {
		var l Link
		for word := range strings.FieldsSeq(c.addrs) {
			l.Addrs = append(l.Addrs, netip.MustParsePrefix(word))
		}
		if l.LinkLocalOnly() != c.only || l.Successor().IsValid() {
			t.Errorf("%s: only %v, successor %v", c.addrs, l.LinkLocalOnly(), l.Successor())
		}
		l.Deprecated = []netip.Addr{old}
		if got := l.Successor().String(); got != c.successor {
			t.Errorf("%s, deprecated: successor %s", c.addrs, got)
		}
	}
}
