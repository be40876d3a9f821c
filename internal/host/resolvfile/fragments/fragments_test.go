package fragments

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/resolvfile"
)

const text = "nameserver 192.0.2.1\n"

func newStore(t *testing.T, fragments ...Fragment) Store {
	t.Helper()
	s := Store{Root: t.TempDir()}
	for _, f := range fragments {
		if err := s.Put(f); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

// plant writes a file as another program would.
func plant(t *testing.T, dir, name string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPutReplacesTextAndFlagsTogether(t *testing.T) {
	first := Fragment{"wg0", text, resolvfile.Flags{Metric: 5, Exclusive: true, Private: true}}
	s := newStore(t, first)
	dnstest.Equal(t, "first", dnstest.Must(s.List("wg0")), []Fragment{first})

	// Text that looks like the stored flags must stay text.
	second := Fragment{Name: "wg0", Text: resolvfile.JoinFragment(first.Flags, "search corp.example\n")}
	dnstest.Equal(t, "error", s.Put(second), nil)
	dnstest.Equal(t, "second", dnstest.Must(s.List("*")), []Fragment{second})
}

func TestANameIsNeverAPathOrAPattern(t *testing.T) {
	s := newStore(t)
	for _, name := range []string{"", ".", "..", "../x", "a/b", "/etc/x", ".hidden", "-f", "eth*", "eth0\n", "a b", strings.Repeat("x", 129)} {
		dnstest.ErrorContains(t, s.Put(Fragment{Name: name}), "not an interface name")
	}
	dnstest.Equal(t, "files", len(dnstest.Must(os.ReadDir(s.Root))), 0)
	for _, name := range []string{"eth0.100.dhcp6", "eth0:1", "wg-quick_0", "tun@corp", strings.Repeat("x", 128)} {
		dnstest.Equal(t, name, s.Put(Fragment{Name: name}), nil)
	}
}

func TestPatternsReachOnlyTheirFragments(t *testing.T) {
	dhcp, ra, other := Fragment{Name: "eth0.dhcp", Text: text}, Fragment{"eth0.ra", text, resolvfile.Flags{Metric: 7}}, Fragment{Name: "eth1.dhcp"}
	s := newStore(t, other, ra, dhcp)
	outside, halfWritten := plant(t, filepath.Dir(s.dir()), "outside"), plant(t, s.dir(), ".eth0.dhcp123")
	for _, pattern := range []string{"eth0", "[", "../outside", "../*", ".*"} {
		_, listErr := s.List(pattern)
		for _, err := range []error{listErr, s.Delete(pattern), s.Deprecate(pattern, true)} {
			if !errors.Is(err, ErrNotFound) {
				t.Errorf("%s: %v", pattern, err)
			}
		}
	}
	for _, deprecated := range []bool{true, false} {
		dhcp.Deprecated, ra.Deprecated = deprecated, deprecated
		dnstest.Equal(t, "error", s.Deprecate("eth0.*", deprecated), nil)
		dnstest.Equal(t, "deprecated", dnstest.Must(s.List("*")), []Fragment{dhcp, ra, other})
	}
	dnstest.Equal(t, "error", s.Delete("*.dhcp"), nil)
	dnstest.Equal(t, "left", dnstest.Must(s.List("*")), []Fragment{ra})
	dnstest.Equal(t, "error", errors.Join(s.Delete("*"), os.Remove(outside), os.Remove(halfWritten)), nil)
}

func TestDeleteAlsoRemovesWhatDhcpcdLeft(t *testing.T) {
	for _, s := range []Store{newStore(t), newStore(t, Fragment{Name: "eth0.dhcp"})} {
		dir := filepath.Join(s.Root, resolvfile.DhcpcdDir)
		plant(t, dir, "eth0.dhcp")
		kept := plant(t, dir, "eth1.dhcp")
		dnstest.Equal(t, "error", s.Delete("eth0.dhcp"), nil)
		dnstest.Lines(t, "dhcpcd's", dnstest.Must(filepath.Glob(dir+"/*")), kept)
		dnstest.Lines(t, "ours", dnstest.Must(filepath.Glob(s.dir()+"/*")))
	}
}

func TestAFullStoreStillTakesRenewals(t *testing.T) {
	s := newStore(t)
	for i := range maxFragments - 1 {
		plant(t, s.dir(), fmt.Sprint("eth", i))
	}
	dnstest.Equal(t, "the last", s.Put(Fragment{Name: "last"}), nil)
	dnstest.ErrorContains(t, s.Put(Fragment{Name: "more"}), "limit of 1024")
	dnstest.Equal(t, "a renewal", s.Put(Fragment{Name: "eth0"}), nil)
}
