package wire

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func TestParseName(t *testing.T) {
	for text, want := range map[string][]string{
		".":                     nil,
		"NAS.local":             {"NAS", "local"},
		"nas.local.":            {"nas", "local"},
		"Küche 1.local":         {"Küche 1", "local"},
		`v1\.2\\\032\000.local`: {"v1.2\\ \x00", "local"},
		`dot\..`:                {"dot."},
	} {
		n, err := ParseName(text)
		if got := slices.Collect(n.Labels()); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %q, %v; want %q", text, got, err, want)
		}
	}
	longest := strings.Repeat(strings.Repeat("x", 63)+".", 3) + strings.Repeat("x", 61)
	if n, err := ParseName(longest); err != nil || n.Len() != MaxName {
		t.Errorf("the longest name: %d bytes, %v", n.Len(), err)
	}
	for _, text := range []string{"", "a..b", ".a", "a..", strings.Repeat("x", 64), longest + "x", `a\`, `a\25`, `a\256`, `\a..b`} {
		if n, err := ParseName(text); err == nil {
			t.Errorf("%q was read as %s", text, n)
		}
	}
}

func TestSuffixesEndAtLabels(t *testing.T) {
	for text, want := range map[string]bool{"a.LOCAL": true, "local": true, "a.nonlocal": false, `a\005local`: false, `a\.local`: false, ".": false} {
		if got := MustName(text).Under(Local); got != want {
			t.Errorf("%s under local: %t", text, got)
		}
	}
	if got, ok := MustName("A.b.Local").Rebase(Local, MustName("example.com")); !ok || got.String() != "A.b.example.com." {
		t.Errorf("rebased to %s", got)
	}
	long := MustName(strings.Repeat("x.", 124) + "local")
	if _, ok := long.Rebase(Local, MustName("locals")); ok {
		t.Error("a name of 256 bytes was made")
	}
}

func TestOnlyASCIIFolds(t *testing.T) {
	if got := MustName("ÄB\xc4.Local").Fold(); got != MustName("Äb\xc4.local") {
		t.Errorf("folded to %s", got)
	}
}

func TestNetworkBytesStayText(t *testing.T) {
	n, _ := NewName("a\x1b[2J\n\u202e\xff.ü x\\", "local")
	if got, want := n.String(), `a\027[2J\010\226\128\174\255\.ü x\\.local.`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got, want := NewTXT(n, 1, "a\"\x1b\xff").DataString(), `"a\"\027\255"`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	null := Record{Type: Type(dns.TypeNULL), Data: "\x1b["}
	if got, want := null.DataString(), `\# 2 1b5b`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestReverseNames(t *testing.T) {
	for _, text := range []string{"169.254.0.10", "0.0.0.0", "fe80::1", "2001:db8::abcd"} {
		addr := netip.MustParseAddr(text)
		want, _ := dns.ReverseAddr(text)
		if got := ReverseName(addr).String(); got != want {
			t.Errorf("%s: %s, want %s", text, got, want)
		}
		if back, ok := MustName(strings.ToUpper(want)).ReverseAddr(); !ok || back != addr {
			t.Errorf("%s: back to %s", text, back)
		}
	}
	for _, text := range []string{"2.0.192.in-addr.arpa", "256.2.0.192.in-addr.arpa", "01.2.0.192.in-addr.arpa", "8.e.f.ip6.arpa", strings.Repeat("g.", 32) + "ip6.arpa", "a.local"} {
		if addr, ok := MustName(text).ReverseAddr(); ok {
			t.Errorf("%s was read as %s", text, addr)
		}
	}
}

func TestTypeText(t *testing.T) {
	for n := range 1 << 16 {
		if back, err := ParseType(strings.ToLower(Type(n).String())); err != nil || back != Type(n) {
			t.Fatalf("type %d is %s, read back as %d, %v", n, Type(n), back, err)
		}
	}
}

func FuzzName(f *testing.F) {
	f.Add(`Küche v1\.2\000.local.`)
	f.Fuzz(func(t *testing.T, text string) {
		n, err := ParseName(text)
		if err != nil {
			return
		}
		for _, printed := range []string{n.String(), n.ZoneFile()} {
			if back, err := ParseName(printed); err != nil || back != n {
				t.Errorf("%q prints as %s, read back as %s, %v", text, printed, back, err)
			}
		}
	})
}
