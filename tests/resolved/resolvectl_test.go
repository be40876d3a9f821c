package resolved

import (
	"regexp"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

func TestResolvectl(t *testing.T) {
	n := newNetwork(t)
	checkResolvectl(n, n.withDotlocal(""))
}

// checkResolvectl goes through the commands of whichever resolvectl l has.
func checkResolvectl(n *network, l *laptop) {
	t := n.t
	lab.NewHost(t, "printer", n.lan).StartPeer(
		"printer.local. 120 A 192.0.2.9",
		`Big\ One._ipp._tcp.local. 120 SRV 0 0 631 printer.local.`, `Big\ One._ipp._tcp.local. 120 TXT "rp=queue"`,
	)
	l.resolvectl("dns eth0 192.0.2.1")
	l.resolvectl("domain eth0 home.example")
	l.resolvectl("dns eth1 198.51.100.1")
	l.resolvectl("domain eth1 ~corp.example")
	wantText(t, l.resolvectl("status"), "Global", "resolv.conf mode: foreign",
		"(eth0) Current Scopes: DNS mDNS/IPv4 mDNS/IPv6", "Current DNS Server: 192.0.2.1 DNS Servers: 192.0.2.1 DNS Domain: home.example",
		"DNS Servers: 198.51.100.1 DNS Domain: ~corp.example")
	wantText(t, l.resolvectl("dns"), "(eth0): 192.0.2.1", "(eth1): 198.51.100.1")
	wantText(t, l.resolvectl("default-route"), "(eth0): yes", "(eth1): no")

	wantText(t, l.resolvectl("query www.example"), "www.example: 192.0.2.80 -- link: eth0", "protocol DNS", "Data from: network")
	wantText(t, l.resolvectl("query www.example"), "Data from: cache")
	wantText(t, l.resolvectl("query nas"), "nas: 192.0.2.81 -- link: eth0 (nas.home.example)")
	wantText(t, l.resolvectl("query wiki.corp.example"), "198.51.100.81 -- link: eth1")
	wantText(t, l.resolvectl("query -t A wiki.corp.example"), "wiki.corp.example IN A 198.51.100.81")
	wantText(t, l.resolvectl("query printer.local"), "192.0.2.9 -- link: eth0", "protocol mDNS")
	wantText(t, l.resolvectl("query 192.0.2.9"), "192.0.2.9: printer.local")
	wantText(t, l.Run("resolvectl", "query", "absent.example").Stderr, "not found")
	wantText(t, l.MustRun("resolvectl", "service", "Big One", "_ipp._tcp", "local"), "printer.local:631", "192.0.2.9 -- link: eth0", "rp=queue")

	l.resolvectl("default-route eth0 no")
	l.resolvectl("default-route eth1 yes")
	l.wantAddress("www.example", "198.51.100.80")

	l.resolvectl("mdns eth0 no")
	wantText(t, l.resolvectl("mdns eth0"), "(eth0): no")
	l.wantAddress("printer.local", "")
	l.resolvectl("revert eth0")
	l.wantAddress("printer.local", "192.0.2.9")
	if got := l.resolvectl("dns eth0"); strings.Contains(got, "192.0.2.1") {
		t.Errorf("after revert: %s", got)
	}

	l.resolvectl("dnssec eth0 yes")
	wantText(t, l.resolvectl("dnssec eth0"), "(eth0): yes")
	l.resolvectl("dnssec eth0 no")

	l.resolvectl("flush-caches")
	l.resolvectl("reset-server-features")
	l.resolvectl("reset-statistics")
	wantText(t, l.resolvectl("statistics"), "Current Cache Size: 0 Cache Hits: 0 Cache Misses: 0")
	for range 4 { // the later ones take the stub's fast path
		l.wantAddress("www.example", "198.51.100.80")
	}
	wantText(t, l.resolvectl("statistics"), "Total Transactions: 4", "Current Cache Size: 1 Cache Hits: 3 Cache Misses: 1")

	l.resolvectl("revert eth1")
	checkResolvconf(l)
}

func checkResolvconf(l *laptop) {
	t := l.t
	l.MustRun("ln", "-sf", "/usr/bin/resolvectl", "/usr/local/bin/resolvconf")
	resolvconf := func(input string, args ...string) {
		t.Helper()
		cmd := l.Command(append([]string{"/usr/local/bin/resolvconf"}, args...)...)
		cmd.Stdin = strings.NewReader(input)
		if result := l.RunCmd(cmd); result.Code != 0 {
			t.Fatal(result)
		}
	}
	resolvconf("nameserver 192.0.2.1\nsearch home.example\n", "-a", "eth0.dhcp")
	l.wantAddress("www.example", "192.0.2.80")
	l.wantAddress("nas.home.example", "192.0.2.81")
	resolvconf("nameserver 198.51.100.1\n", "-a", "eth1", "-m", "0", "-x") // as wg-quick does
	l.wantAddress("www.example", "198.51.100.80")
	resolvconf("", "-d", "eth1", "-f")
	resolvconf("", "-d", "absent0", "-f")
	l.wantAddress("www.example", "192.0.2.80")
}

func TestExplainAndStatusNameTheCaller(t *testing.T) {
	l := newNetwork(t).withDotlocal("")
	l.resolvectl("dns eth1 198.51.100.1")
	l.resolvectl("domain eth1 ~corp.example")
	caller := regexp.MustCompile(`resolvectl \(pid \d+, uid 0\)`)
	for _, args := range [][]string{{"status"}, {"explain", "wiki.corp.example"}} {
		if got := l.Dotlocal(args...).Stdout; !caller.MatchString(got) || !strings.Contains(got, "eth1") {
			t.Errorf("%s:\n%s", args[0], got)
		}
	}
}
