package standalone

import (
	"fmt"
	"net/netip"
	"os"
	"testing"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// These tests have no link. tests/nss asks real peers through the modules.
func TestMain(m *testing.M) { lab.Main(m) }

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

func configure(t *testing.T, text string) {
	t.Helper()
	if err := os.MkdirAll("/etc/dotlocal", 0o755); err != nil {
		t.Fatal(err)
	}
	write(t, "/etc/dotlocal/config.toml", text)
}

func host(t *testing.T, name string) lookup.Host {
	return Resolver{}.Host(t.Context(), lookup.HostRequest{Name: dnstest.Must(wire.ParseName(name))})
}

func TestWhatNeedsADaemonOrASoundConfigIsLeftToTheNextModule(t *testing.T) {
	write(t, "/etc/resolv.conf", "nameserver 192.0.2.53\n")
	write(t, "/etc/hosts", "")
	for _, c := range []struct {
		config, name string
		want         lookup.Status
	}{
		{"", "printer.local", lookup.NotFound},
		{"", "www.example.org", lookup.Declined},
		{"[mdns]\nunicast_fallback = true\n", "printer.local", lookup.Declined},
		{"[mdns\n", "printer.local", lookup.Declined},
	} {
		configure(t, c.config)
		dnstest.Equal(t, fmt.Sprintf("%s under %q", c.name, c.config), host(t, c.name).Status, c.want)
	}
}

func TestEachCallReadsTheFilesAfresh(t *testing.T) {
	configure(t, "")
	for _, text := range []string{"169.254.0.1", "169.254.0.2"} {
		write(t, "/etc/hosts", text+" printer.local\n")
		addr := netip.MustParseAddr(text)
		dnstest.Equal(t, "addresses", host(t, "printer.local").Addrs, []lookup.HostAddr{{Addr: addr}})
		found := Resolver{}.Address(t.Context(), lookup.AddressRequest{Addr: addr})
		dnstest.Equal(t, "name", found.Name.String(), "printer.local.")
	}
}
