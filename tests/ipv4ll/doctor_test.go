package ipv4ll

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// finding returns what doctor says under an ID, or "".
func finding(t *testing.T, result lab.Result, id string) string {
	t.Helper()
	var report struct {
		Findings []struct {
			ID, Summary string
			Fix         []string
		}
	}
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil {
		t.Fatal(err, result)
	}
	for _, f := range report.Findings {
		if f.ID == id {
			return f.Summary + "\n" + strings.Join(f.Fix, "\n")
		}
	}
	return ""
}

func TestDoctorNamesTheDevicesThatNoRouteLeadsTo(t *testing.T) {
	t.Parallel()
	const id = "link_local_no_route"
	cable := newCable(t)
	laptop := lab.NewHost(t, "laptop", cable)
	laptop.NICs[0].AddAddr(lease)
	service := func(name string) lab.Avahi {
		return lab.Avahi{Services: []lab.Service{{Instance: name, Type: "_ipp._tcp", Port: 631}}}
	}
	newNeighbour(t, "printer", cable, "169.254.0.9").StartAvahi(service("Laser"))
	doctor := func(args ...string) lab.Result {
		return laptop.Dotlocal(append([]string{"doctor", "--json"}, args...)...)
	}
	await := func(want string, args ...string) (said string) {
		t.Helper()
		if !lab.Within(lab.Patience, func() bool {
			said = finding(t, doctor(args...), id)
			return strings.Contains(said, want)
		}) {
			t.Fatalf("want %q in %q", want, said)
		}
		return said
	}

	// The kernel then drops what the device sends, as a firewall would.
	laptop.Sysctl("net/ipv4/conf/all/rp_filter", "2")
	await("address: 169.254.0.9.")
	dnstest.Equal(t, "firewall", finding(t, doctor(), "firewall"), "")
	laptop.Sysctl("net/ipv4/conf/all/rp_filter", "0")

	laptop.StartDaemon("")
	newNeighbour(t, "camera", cable, "169.254.0.10").StartPeer("camera.local. A 169.254.0.10")
	nas := newNeighbour(t, "nas", cable, "169.254.0.11")
	nas.NICs[0].AddAddr(netip.MustParsePrefix("192.0.2.11/24"))
	nas.StartPeer("nas.local. A 169.254.0.11", "nas.local. A 192.0.2.11", "11.0.254.169.in-addr.arpa. PTR nas.local.", "_services._dns-sd._udp.local. PTR _smb._tcp.local.")
	said := await("address: camera.local 169.254.0.10, printer.local 169.254.0.9.", "camera.local")
	dnstest.Contains(t, said, "dotlocal ipv4ll eth0", "ip route add 169.254.0.0/16 dev eth0")
	await("camera.local") // from the cache

	start(t, laptop)
	lab.Eventually(t, "the route", func() bool { return laptop.Run("ip", "route", "get", "169.254.0.9").Code == 0 })
	dnstest.Equal(t, "with the route", finding(t, doctor(), id), "")
}
