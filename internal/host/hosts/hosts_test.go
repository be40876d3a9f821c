package hosts

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"dotlocal/internal/dns/wire"
)

func TestBothDirections(t *testing.T) {
	table, err := Parse("hosts", "# comment\n 192.0.2.2\tNAS.example nas. # not.this\n192.0.2.1 nas other\n192.0.2.2 nas late\nfe80::1%lo nas\n0.0.0.0 ads.example")
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{"Nas": "[192.0.2.2 192.0.2.1 fe80::1]", "nas.example": "[192.0.2.2]", "ads.example": "[0.0.0.0]", "not.this": "[]", "na": "[]"} {
		if got := fmt.Sprint(table.Addrs(wire.MustName(name))); got != want || table.Has(wire.MustName(name)) != (want != "[]") {
			t.Errorf("%s: %s, want %s", name, got, want)
		}
	}
	for addr, want := range map[string]string{"192.0.2.2": "NAS.example.", "fe80::1": "nas.", "0.0.0.0": ".", "192.0.2.3": "."} {
		if got, _ := table.Name(wire.ReverseName(netip.MustParseAddr(addr))); got.String() != want {
			t.Errorf("%s: %s, want %s", addr, got, want)
		}
	}
}

func TestBadLinesAreNamedAndSpareTheOthers(t *testing.T) {
	table, err := Parse("hosts", "nas 192.0.2.1\n192.0.2.2\n192.0.2.3 a..b good\n")
	want := `hosts:1: "nas" is not an IP address
hosts:2: "192.0.2.2" has no name after it
hosts:3: "a..b" is not a host name`
	if err == nil || err.Error() != want || !table.Has(wire.MustName("good")) {
		t.Errorf("%d names, error: %v", table.Len(), err)
	}
}

func TestHundredThousandLines(t *testing.T) {
	var text strings.Builder
	for i := range 100000 {
		fmt.Fprintf(&text, "198.%d.%d.%d host%d.example\n", 18+i>>16, byte(i>>8), byte(i), i)
	}
	table, err := Parse("hosts", text.String())
	name, _ := table.Name(wire.MustName("159.134.19.198.in-addr.arpa"))
	if got := fmt.Sprint(table.Addrs(wire.MustName("host99999.example")), name, err); got != "[198.19.134.159] host99999.example. <nil>" {
		t.Error(got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("127.0.0.1 localhost # x\n::1 a b\\.c\nbad")
	f.Fuzz(func(t *testing.T, text string) {
		table, _ := Parse("hosts", text+"\n192.0.2.250 last.example\n")
		if !table.Has(wire.MustName("last.example")) {
			t.Error("an earlier line cost a later one")
		}
	})
}
