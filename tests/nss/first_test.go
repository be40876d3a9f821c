package nss_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

var connectProgram = recipe("connect", compile+"-o $OUT tests/nss/testdata/connect.c")

// homeLink has IPv4 and fe80:: addresses, and no other IPv6 ones.
func homeLink(t *testing.T) (laptop machine, device *lab.Host) {
	t.Helper()
	lan := lab.NewLink(t, lab.DualStack)
	laptop, device = newMachine(t, lan), lab.NewHost(t, "nas", lan)
	for _, h := range []*lab.Host{laptop.Host, device} {
		h.NICs[0].DeleteAddr(netip.PrefixFrom(h.V6(), 64))
	}
	return laptop, device
}

// connect returns the address that a client of testdata/connect.c reached on port
// 80, or why it did not.
func (m machine) connect(mode, name string) string {
	result := m.Run(connectProgram(m.t), mode, name, "80")
	return result.Stdout + strings.TrimSpace(result.Stderr)
}

// getent returns the different addresses that it prints.
func (m machine) getent(database, name string) string {
	var addrs []string
	for line := range strings.Lines(m.Run("getent", database, name).Stdout) {
		addrs = append(addrs, strings.Replace(strings.Fields(line)[0], fmt.Sprint("%", m.NICs[0].Index), "%eth0", 1))
	}
	return strings.Join(slices.Compact(addrs), " ")
}

// eventually outlasts a reply that a busy machine has delayed past its grace.
func (m machine) eventually(what string, got func() string, want string) {
	m.t.Helper()
	var last string
	if !lab.Within(5*time.Second, func() bool { last = got(); return last == want }) {
		m.t.Errorf("%s: got %q, want %q", what, last, want)
	}
}

func (m machine) expectConnects(name string, want map[string]string) {
	m.t.Helper()
	for mode, addr := range want {
		m.eventually(mode+" client of "+name, func() string { return m.connect(mode, name) }, addr)
	}
}

func (m machine) expectGetent(database, name, want string) {
	m.t.Helper()
	m.eventually("getent "+database+" "+name, func() string { return m.getent(database, name) }, want)
}

func TestFirstAddressReachesAnIPv4OnlyService(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		line   string
		daemon bool
	}{
		{"mdns_minimal [NOTFOUND=return] dns", true},
		{"mdns4_minimal [NOTFOUND=return] dns", true},
		{"mdns4", true},
		{"mdns", true},
		{"mdns", false},
	} {
		t.Run(fmt.Sprint(tc), func(t *testing.T) {
			t.Parallel()
			laptop, device := homeLink(t)
			device.Listen("tcp4", ":80")
			device.StartAvahi(lab.Avahi{})
			laptop.SetHostsLine(tc.line)
			if tc.daemon {
				laptop.StartDaemon("")
			}
			v4 := device.V4().String()
			laptop.expectGetent("hosts", "nas.local", v4)
			laptop.expectGetent("ahosts", "nas.local", v4)
			laptop.expectConnects("nas.local", map[string]string{"any": v4, "addrconfig": v4, "ipv4": v4, "legacy": v4, "mapped": "::ffff:" + v4})

			laptop.Listen("tcp4", ":80")
			laptop.expectConnects("laptop.local", map[string]string{"any": laptop.V4().String(), "legacy": laptop.V4().String()})
		})
	}
}

// This is the row "fe80:: beside a reachable address" in docs/nss.md.
func TestDebiansModuleGivesFe80FirstWhereWeDoNot(t *testing.T) {
	t.Parallel()
	laptop, device := homeLink(t)
	device.Listen("tcp4", ":80")
	device.StartAvahi(lab.Avahi{})
	laptop.SetHostsLine(recommendedLine)
	laptop.InstallDebianModules()
	laptop.StartAvahi(lab.Avahi{})
	near, v4 := device.NICs[0].LinkLocal.String(), device.V4().String()
	laptop.expectGetent("hosts", "nas.local", near)
	laptop.expectConnects("nas.local", map[string]string{"any": "connect: " + near + "%eth0: Connection refused"})

	laptop.InstallModules()
	laptop.StartDaemon("")
	laptop.expectGetent("hosts", "nas.local", v4)
	laptop.expectConnects("nas.local", map[string]string{"any": v4})
}

func TestFe80IsKeptWhenNothingElseIsOnTheLink(t *testing.T) {
	t.Parallel()
	for _, daemon := range []bool{true, false} {
		t.Run(fmt.Sprint("daemon ", daemon), func(t *testing.T) {
			t.Parallel()
			laptop, device := homeLink(t)
			near := device.NICs[0].LinkLocal.String()
			device.Listen("tcp6", ":80")
			var records []string
			for name, other := range map[string]string{"alone": "", "auto": "A 169.254.0.5", "stray": "A 10.0.0.5", "far": "AAAA 2001:db8:9::5", "second": "A 203.0.113.5"} {
				records = append(records, name+".local. AAAA "+near)
				if other != "" {
					records = append(records, name+".local. "+other)
				}
			}
			device.StartPeer(records...)
			laptop.MustRun("ip", "route", "add", "default", "via", "192.0.2.254")
			laptop.MustRun("ip", "-6", "route", "add", "default", "via", "fe80::ffff", "dev", "eth0")
			laptop.SetHostsLine("mdns")
			if daemon {
				laptop.StartDaemon("")
			}
			for _, name := range []string{"alone", "auto", "stray", "far", "second"} {
				laptop.expectConnects(name+".local", map[string]string{"any": near + "%eth0"})
			}
			// Without its scope it is of no use, so any other address is better.
			laptop.expectGetent("hosts", "stray.local", "10.0.0.5")
			laptop.expectGetent("hosts", "far.local", "2001:db8:9::5")
			laptop.expectGetent("hosts", "alone.local", near)

			laptop.MustRun("ip", "route", "add", "203.0.113.0/24", "dev", "eth0")
			laptop.expectGetent("ahosts", "second.local", "203.0.113.5")
			laptop.NICs[0].AddAddr(netip.MustParsePrefix("169.254.0.1/16"))
			laptop.expectGetent("ahosts", "auto.local", "169.254.0.5")
		})
	}
}

func TestIPv6ModulesKeepFe80UnlessIPv6HasBetter(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "nas.local. A 192.0.2.5", "nas.local. AAAA fe80::5", "six.local. AAAA fe80::6", "six.local. AAAA 2001:db8:1::6")
	n.StartDaemon("")
	for _, module := range []string{"mdns6", "mdns6_minimal"} {
		n.SetHostsLine(module + " mdns4")
		n.expectGetent("ahosts", "nas.local", "fe80::5%eth0")
		n.expectGetent("ahosts", "six.local", "2001:db8:1::6")
		n.expectGetent("hosts", "nas.local", "192.0.2.5")
		n.expectGetent("hosts", "six.local", "2001:db8:1::6")
	}
}

func TestMachineWithoutIPv4GetsFe80(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv6Only)
	laptop := newMachine(t, lan)
	lab.NewHost(t, "nas", lan).StartPeer("nas.local. A 192.0.2.5", "nas.local. AAAA fe80::5")
	laptop.SetHostsLine(recommendedLine)
	laptop.StartDaemon("")
	laptop.expectHost("any", "nas.local", "nas.local fe80::5%eth0 192.0.2.5")
	laptop.expectGetent("hosts", "nas.local", "fe80::5")
}

// The daemon has heard only fe80::, through an alias too, and must ask before it
// gives that.
func TestOverheardFe80DoesNotHideAnAddressThatMustBeAskedFor(t *testing.T) {
	t.Parallel()
	laptop, device := homeLink(t)
	peer := device.StartPeer()
	laptop.SetHostsLine(recommendedLine)
	laptop.StartDaemon("")
	for _, database := range []string{"hosts", "ahosts"} {
		right := 0
		for try := range 5 {
			name := fmt.Sprint(database, try, ".local.")
			peer.Set(name + " A 192.0.2.5")
			peer.Announce(name+" AAAA fe80::5", name+" NSEC "+name+" AAAA", "www-"+name+" CNAME "+name, "heard-"+name+" A 192.0.2.6")
			lab.Eventually(t, "the announcement is heard", func() bool { return len(laptop.Ask("heard-"+name, dns.TypeA).Answer) > 0 })
			if laptop.getent(database, "www-"+name) == "192.0.2.5" {
				right++
			}
		}
		if right == 0 {
			t.Errorf("getent %s was never right at its first try", database)
		}
	}
}

func TestAConfinedProgramGetsAWorkingFirstAddress(t *testing.T) {
	t.Parallel()
	records := []string{"nas.local. A 192.0.2.5", "nas.local. AAAA fe80::5"}
	t.Run("from dotlocal", func(t *testing.T) {
		t.Parallel()
		n := newNetwork(t, records...)
		n.StartDaemon("[nss]\navahi_socket = true\n")
		n.denyOurSocket()
		n.expect("mdns_minimal", outcomes{"name4=nas.local": "SUCCESS name=nas.local 192.0.2.5 ttl=10", "name2/6=nas.local": noData}, "confine")
	})
	t.Run("from Avahi", func(t *testing.T) {
		t.Parallel()
		laptop, device := homeLink(t)
		// Avahi gives the address that it heard first.
		peer := device.StartPeer(append(records, "stray.local. A 10.0.0.5", "stray.local. AAAA fe80::6", "alone.local. AAAA fe80::7")...)
		laptop.MustRun("ip", "route", "add", "default", "via", "192.0.2.254")
		laptop.StartAvahi(lab.Avahi{})
		peer.Announce("nas.local. AAAA fe80::5", "stray.local. A 10.0.0.5")
		laptop.denyOurSocket()
		scope := fmt.Sprint("%", laptop.NICs[0].Index)
		for step, want := range map[string]string{
			"name4=nas.local":     "SUCCESS name=nas.local 192.0.2.5 ttl=0",
			"name2/6=nas.local":   noData,
			"name4=stray.local":   "SUCCESS name=stray.local 10.0.0.5 fe80::6" + scope + " ttl=0",
			"name4=alone.local":   "SUCCESS name=alone.local fe80::7" + scope + " ttl=0",
			"name2/6=alone.local": "SUCCESS name=alone.local fe80::7",
		} {
			laptop.eventually(step, func() string { return laptop.probe("mdns_minimal", "confine", step)[0] }, want)
		}
	})
}
