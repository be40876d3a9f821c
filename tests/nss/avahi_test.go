package nss_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"dotlocal/nss"
	"dotlocal/tests/lab"
)

func TestAConfinedProgramGetsFullAnswersAtAvahisPath(t *testing.T) {
	t.Parallel()
	eachModule(t, []string{"mdns", "mdns_minimal"}, func(m machine, module string) {
		m.serve(nss.SocketPath)
		m.denyOurSocket()
		m.expect(module, outcomes{"name4=nas.local": unavailable}, "confine")

		m.serve(nss.AvahiSocketPath)
		m.expect(module, outcomes{
			"name4=nas.local":    "SUCCESS name=nas.local 192.0.2.5 192.0.2.6 fd00::5 fe80::5%7 ttl=120",
			"addr=fe80::5":       "SUCCESS name=nas.local fe80::5",
			"name=my tv.local":   "SUCCESS name=my tv.local 192.0.2.8",
			`name=my\ tv.local`:  `SUCCESS name=my\ tv.local 192.0.2.8`,
			"name2/6=plug.local": noData,
			"name4=absent.local": notFound,
			"name4=corp.local":   declined,
		}, "confine")
	})
}

func TestAConfinedProgramAsksARealAvahiOnlyAboutTheLink(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	m := newMachine(t, lan)
	lab.NewHost(t, "nas", lan).StartPeer("nas.local. A 169.254.0.5", `my\032tv.local. A 192.0.2.8`, "5.0.254.169.in-addr.arpa. PTR nas.local.")
	m.StartAvahi(lab.Avahi{})
	m.denyOurSocket()
	m.WriteFile("/etc/mdns.allow", "*\n")
	m.expect("mdns", outcomes{
		"name4=nas.local":       "SUCCESS name=nas.local 169.254.0.5 ttl=0",
		"addr=169.254.0.5":      "SUCCESS name=nas.local 169.254.0.5",
		"name=my tv.local":      "SUCCESS name=my tv.local 192.0.2.8",
		"name4=www.example.com": unavailable,
		"addr=203.0.113.5":      unavailable,
	}, "confine")
}

func TestDebiansModulesResolveThroughOurAvahiSocket(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "plug.local. A 169.254.0.8", "8.0.254.169.in-addr.arpa. PTR plug.local.", "plug.local. AAAA fd00::8")
	n.InstallDebianModules()
	n.SetResolvConf("nameserver "+n.server.V4().String(), "search corp.local")
	n.upstream.Set("corp.local. A 203.0.113.1")
	n.SetHostsLine("files mdns4_minimal [NOTFOUND=return] dns")
	n.StartDaemon("[nss]\navahi_socket = true\n")

	n.expectHost("any", "plug.local", "plug.local 169.254.0.8")
	n.expectHost("any", "absent.local", "EAI_NONAME")
	n.expectHost("ipv4", "corp.local", "corp.local 203.0.113.1")
	n.expect("mdns_minimal", outcomes{
		"name4=plug.local": "SUCCESS name=plug.local 169.254.0.8 fd00::8",
		"addr=169.254.0.8": "SUCCESS name=plug.local 169.254.0.8",
	}, "foreign")
}

func TestTheDaemonLeavesARunningAvahiItsSocket(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "plug.local. A 192.0.2.8")
	n.StartAvahi(lab.Avahi{})
	before := n.MustRun("stat", "-c", "%i", nss.AvahiSocketPath)
	daemon := n.StartDaemon("[nss]\navahi_socket = true\n")
	n.expectHost("any", "plug.local", "plug.local 192.0.2.8")
	daemon.Stop()
	if after := n.MustRun("stat", "-c", "%i", nss.AvahiSocketPath); after != before {
		t.Error("Avahi's socket was replaced")
	}
}

func TestAnAvahiThatStartsLaterKeepsItsSocket(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "plug.local. A 192.0.2.8")
	daemon := n.StartDaemon("[nss]\navahi_socket = true\n")
	n.StartAvahi(lab.Avahi{})
	daemon.Stop()
	n.InstallDebianModules()
	n.expectHost("ipv4", "plug.local", "plug.local 192.0.2.8")
}

var ttlValue = regexp.MustCompile(`ttl=\d+`)

// Each row with a second outcome is a row of "Differences from nss-mdns" in
// docs/nss.md.
func TestWeDifferFromDebiansModulesOnlyOnPurpose(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	ours, theirs := newMachine(t, lan), machine{lab.NewHost(t, "desktop", lan), t}
	lab.NewHost(t, "device", lan).StartAvahi(lab.Avahi{Hosts: map[string]netip.Addr{
		"plug.local":    netip.MustParseAddr("169.254.0.8"),
		"six.local":     netip.MustParseAddr("fd00::6"),
		"near.local":    netip.MustParseAddr("fe80::6"),
		"café.local":    netip.MustParseAddr("192.0.2.9"),
		"git.box.local": netip.MustParseAddr("192.0.2.7"),
	}})
	lab.NewHost(t, "nas", lan).StartPeer("nas.local. A 192.0.2.50", "nas.local. A 192.0.2.51", "www.local. CNAME box.local.", "box.local. A 192.0.2.52", `my\032tv.local. A 192.0.2.53`)
	theirs.InstallDebianModules()
	theirs.StartAvahi(lab.Avahi{})
	ours.StartDaemon("")

	const theirMiss = "NOTFOUND ETIMEDOUT HOST_NOT_FOUND"
	rows := []struct{ module, steps, theirs, ours string }{
		{"mdns4_minimal", "name=plug.local", "SUCCESS name=plug.local 169.254.0.8", ""},
		{"mdns4_minimal", "name2/4=café.local", "SUCCESS name=café.local 192.0.2.9", ""},
		{"mdns6_minimal", "name=six.local", "SUCCESS name=six.local fd00::6", ""},
		{"mdns_minimal", "name2/6=near.local", "SUCCESS name=near.local fe80::6", ""},
		{"mdns_minimal", "addr=169.254.0.8", "SUCCESS name=plug.local 169.254.0.8", ""},
		{"mdns6_minimal", "addr=fe80::6", "SUCCESS name=near.local fe80::6", ""},
		{"mdns4_minimal", "name2/6=six.local", declined, ""},
		{"mdns6", "name2/4=plug.local", declined, ""},
		{"mdns6", "addr=169.254.0.8", declined, ""},
		{"mdns_minimal", "name4=git.box.local", declined, ""},
		{"mdns_minimal", "addr=192.0.2.7", declined, ""},
		{"mdns", "name4=local", declined, ""},
		{"mdns", "name4=plug", declined, ""},
		{"mdns", "name4=www.example.com", declined, ""},

		{"mdns4", "name=nas.local", "SUCCESS name=nas.local 192.0.2.5X", "SUCCESS name=nas.local 192.0.2.5X 192.0.2.5X"},
		{"mdns4", "name4=plug.local", "SUCCESS name=plug.local 169.254.0.8%eth0", "SUCCESS name=plug.local 169.254.0.8 ttl=N"},
		{"mdns6", "name4=near.local", "SUCCESS name=near.local fe80::6%eth0", "SUCCESS name=near.local fe80::6%eth0 ttl=N"},
		{"mdns4", "name=plug.local.", "SUCCESS name=plug.local. 169.254.0.8", "SUCCESS name=plug.local 169.254.0.8"},
		{"mdns4", "name3/4=www.local", "SUCCESS name=www.local 192.0.2.52", "SUCCESS name=box.local alias=www.local 192.0.2.52 canon=box.local ttl=N"},
		{"mdns4", "name=git.box.local", declined, "SUCCESS name=git.box.local 192.0.2.7"},
		{"mdns4", "name=my tv.local", theirMiss, "SUCCESS name=my tv.local 192.0.2.53"},
		{"mdns4", "name=absent.local", theirMiss, notFound},
		{"mdns", "name2/6=plug.local", theirMiss, noData},
		{"mdns4", "addr=203.0.113.5", theirMiss, declined},
		{"mdns4", "name=x" + longLabel + ".local", theirMiss, declined},
		{"mdns4", "size=8,name=plug.local", "TRYAGAIN ERANGE NO_RECOVERY", "TRYAGAIN ERANGE NETDB_INTERNAL"},
	}

	// All at once, since each of Avahi's misses takes five seconds.
	probes := map[machine][]*lab.Process{}
	for _, m := range []machine{theirs, ours} {
		for _, row := range rows {
			args := slices.Concat([]string{probeProgram(t), lab.LibDir(), row.module, "foreign"}, strings.Split(row.steps, ","))
			probes[m] = append(probes[m], m.Start(args...))
		}
	}
	outcome := func(m machine, i int) string {
		result := probes[m][i].Wait()
		text := ttlValue.ReplaceAllString(strings.TrimSpace(result.Stdout+result.Stderr), "ttl=N")
		return strings.NewReplacer(fmt.Sprint("%", m.NICs[0].Index), "%eth0", ".50", ".5X", ".51", ".5X").Replace(text)
	}
	for i, row := range rows {
		if row.ours == "" {
			row.ours = row.theirs
		}
		if got := outcome(theirs, i); got != row.theirs {
			t.Errorf("Debian's %s %s: got %q, want %q", row.module, row.steps, got, row.theirs)
		}
		if got := outcome(ours, i); got != row.ours {
			t.Errorf("our %s %s: got %q, want %q", row.module, row.steps, got, row.ours)
		}
	}
}
