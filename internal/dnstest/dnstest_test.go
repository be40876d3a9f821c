package dnstest

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
)

// failures counts what an assertion reports.
type failures int

func (*failures) Helper()                 {}
func (f *failures) Errorf(string, ...any) { *f++ }

func TestAssertionsFailExactlyWhenTheyShould(t *testing.T) {
	one, other := netip.MustParseAddr("fe80::1%eth0"), netip.MustParseAddr("fe80::1%eth1")
	for name, c := range map[string]struct {
		assert func(T)
		want   failures
	}{
		"same address":  {func(t T) { Equal(t, "", one, netip.MustParseAddr("fe80::1%eth0")) }, 0},
		"other zone":    {func(t T) { Equal(t, "", one, other) }, 1},
		"nil and empty": {func(t T) { Lines(t, "", []string{}) }, 0},
		"other order":   {func(t T) { Lines(t, "", []string{"a", "b"}, "b", "a") }, 1},
		"one too many":  {func(t T) { Lines(t, "", []string{"a"}) }, 1},
		"two missing":   {func(t T) { Contains(t, "abc", "x", "bc", "y") }, 2},
		"no error":      {func(t T) { ErrorContains(t, nil) }, 1},
		"other error":   {func(t T) { ErrorContains(t, errors.New("abc"), "b", "x") }, 1},
	} {
		var got failures
		c.assert(&got)
		if got != c.want {
			t.Errorf("%s: %d failures, want %d", name, got, c.want)
		}
	}
}

func TestRecordsCarryTheCacheFlushBit(t *testing.T) {
	lines := []string{"!nas.local. A 192.0.2.5", "_smb._tcp.local. 4500 PTR nas._smb._tcp.local."}
	if rrs := RRs(lines...); rrs[0].Header().Class != 0x8001 || rrs[1].Header().Class != 1 {
		t.Errorf("got %v", rrs)
	}
	r := Records(lines...)
	if !r[0].Flush || r[1].Flush || r[0].TTL != 120 || r[1].DataString() != "nas._smb._tcp.local." {
		t.Errorf("got %+v", r)
	}
	if got := Texts(r); !slices.Equal(got, []string{r[0].String(), r[1].String()}) {
		t.Errorf("got %q", got)
	}
}

func TestCertificateVouchesOnlyForItsNames(t *testing.T) {
	c := NewCertificate("dns.example", "192.0.2.1")
	leaf := Must(tls.X509KeyPair([]byte(c.PEM), []byte(c.KeyPEM))).Leaf
	verify := func(t *testing.T) {
		for name, valid := range map[string]bool{"dns.example": true, "192.0.2.1": true, "other.example": false} {
			if _, err := leaf.Verify(x509.VerifyOptions{DNSName: name, Roots: c.Pool()}); (err == nil) != valid {
				t.Errorf("%s: %v", name, err)
			}
		}
		if _, err := leaf.Verify(x509.VerifyOptions{Roots: NewCertificate("dns.example").Pool()}); err == nil {
			t.Error("another certificate vouches for it")
		}
	}
	verify(t)
	synctest.Test(t, verify)
}
