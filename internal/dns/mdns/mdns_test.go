package mdns

import (
	"testing"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

func TestGroups(t *testing.T) {
	for family, want := range map[inet.Families]string{inet.IPv4: "224.0.0.251:5353", inet.IPv6: "[ff02::fb]:5353"} {
		if got := Group(family).String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestKindsOfName(t *testing.T) {
	for text, want := range map[string]struct{ host, reverse bool }{
		"printer.local":                          {host: true},
		"Printer._ipp._tcp.local":                {},
		"1.2.0.192.IN-ADDR.arpa":                 {reverse: true},
		"8.b.d.0.1.0.0.2.ip6.arpa":               {reverse: true},
		"lb._dns-sd._udp.0.2.0.192.in-addr.arpa": {},
	} {
		if name := wire.MustName(text); IsHostName(name) != want.host || IsReverse(name) != want.reverse {
			t.Errorf("%s: host %t, reverse %t", text, IsHostName(name), IsReverse(name))
		}
	}
}

func TestLookupsAreEqualInAnyLetterCase(t *testing.T) {
	upper, lower := Lookup{Name: wire.MustName("PI.local")}, Lookup{Name: wire.MustName("pi.local")}
	if upper.Key() != lower.Key() {
		t.Error("the keys differ by case")
	}
	lower.Remote = true
	if upper.Key() == lower.Key() {
		t.Error("a remote lookup has the key of a local one")
	}
}
