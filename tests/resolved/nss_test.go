package resolved

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// resolveFirst is Arch's hosts line, less its other modules.
const resolveFirst = "resolve [!UNAVAIL=return] files dns"

func TestNSSResolveNeedsNoBus(t *testing.T) {
	n := newNetwork(t)
	n.lanServer.Set(slices.Concat(lanRecords, []string{
		"www.example. 60 AAAA 2001:db8::80", "alias.example. 60 CNAME www.example.", "xn--bcher-kva.example. 60 A 192.0.2.82",
		"80.113.0.203.in-addr.arpa. 60 PTR www.example.",
	})...)
	lab.NewHost(t, "sensor", n.lan).StartPeer("sensor.local. 120 AAAA fe80::5", "büro.local. 120 A 192.0.2.6")
	l := n.newLaptop()
	l.WriteFile("/etc/hosts", "192.0.2.50 pinned.example pinned\n127.0.1.1 laptop.home.example laptop\n")
	l.SetResolvConf("nameserver 192.0.2.1", "search home.example")
	l.SetHostsLine("resolve")
	l.daemon = l.StartDaemon(resolvedOn)
	for name, want := range map[string]string{
		"www.example": "192.0.2.80 2001:db8::80", "alias.example": "192.0.2.80 2001:db8::80", "nas": "192.0.2.81",
		"bücher.example": "192.0.2.82", "büro.local": "192.0.2.6", "sensor.local": "fe80::5%2",
		"pinned": "192.0.2.50", "localhost": "127.0.0.1 ::1", "absent.example": "",
	} {
		if got := lab.Glibc.Lookup(l.Host, lab.AnyFamily, name); strings.Join(got.Addrs, " ") != want {
			t.Errorf("%s: got %+v, want %s", name, got, want)
		}
	}
	wantText(t, l.MustRun("getent", "ahostsv4", "alias.example"), "192.0.2.80 STREAM www.example")
	wantText(t, l.MustRun("hostname", "-f"), "laptop.home.example")
	wantText(t, l.MustRun("getent", "hosts", "203.0.113.80"), "www.example")
	wantText(t, l.MustRun("getent", "hosts", "192.0.2.50"), "pinned.example")
	wantText(t, l.varlink("Monitor.DumpStatistics", "").String(),
		"cache={hits=", "dnssec={bogus=0 indeterminate=0 insecure=0 secure=0}", "transactions={currentTransactions=", "totalFailedResponses=0 "+
			"totalFailedResponsesServedStale=0 totalTimeouts=0 totalTimeoutsServedStale=0 totalTransactions=")

	// A daemon that has gone, cleanly or not, leaves the name to the next source.
	l.SetHostsLine(resolveFirst)
	l.daemon.Kill()
	wantText(t, l.MustRun("getent", "ahostsv4", "www.example"), "192.0.2.80")
	l.StartDaemon("").Stop()
	if l.Exists(lookupSocket) || l.Exists(monitorSocket) {
		t.Error("a socket was left behind")
	}
}

func TestNSSResolveTellsAnOutageFromAbsence(t *testing.T) {
	n := newNetwork(t)
	l := n.withDotlocal("")
	l.SetHostsLine(resolveFirst)
	lookUp := func(name string) string { return lab.Glibc.Lookup(l.Host, lab.AnyFamily, name).Error }
	wantText(t, lookUp("www.example"), "Temporary failure") // no server
	l.resolvectl("dns eth0 192.0.2.1:54")
	wantText(t, lookUp("www.example"), "Temporary failure") // a dead one
	l.resolvectl("dns eth0 192.0.2.1")
	wantText(t, lookUp("absent.example"), "EAI_NONAME")
}

func TestLookupsOnOneLink(t *testing.T) {
	n := newNetwork(t)
	first := lab.NewHost(t, "first", n.lan).StartPeer("twin.local. 120 A 192.0.2.9")
	lab.NewHost(t, "second", n.vpn).StartPeer("twin.local. 120 A 198.51.100.9")
	l := n.withDotlocal("")
	conn := l.connect()
	l.resolvectl("dns eth0 192.0.2.1")
	l.resolvectl("dns eth1 198.51.100.1")
	lookUp := func(link int32, name string, flags uint64) string {
		return call(conn, managerPath, "ResolveHostname", link, name, inet, flags)
	}
	wantText(t, lookUp(eth1, "www.example", onlyDNS), "((3 2 [198 51 100 80]))") // NetworkManager's check of connectivity
	if asked := n.lanServer.Asked("example"); len(asked) > 0 {
		t.Errorf("the other link's server was asked %v", asked)
	}
	wantText(t, lookUp(eth1, "twin.local", noFlags), "((3 2 [198 51 100 9]))")
	wantText(t, lookUp(eth0, "twin.local", noFlags), "((2 2 [192 0 2 9]))")
	wantText(t, lookUp(eth0, "twin.local", onlyDNS), "NoNameServers")
	wantText(t, lookUp(noLink, "twin.local", noFlags), "NoNameServers")

	asked := make(chan struct{}, 100)
	first.Handle(func(q lab.Query) {
		asked <- struct{}{}
		first.Answer(q)
	})
	wantText(t, l.resolvectl("query -4 -i eth0 --cache=no twin.local"), "192.0.2.9", "Data from: network")
	if len(asked) == 0 {
		t.Error("the device was not asked again")
	}
	if got := l.Ask("twin.local", dns.TypeA).Rcode; got != dns.RcodeSuccess {
		t.Errorf("the stub has lost the name: %d", got)
	}
}

func TestLLMNROnOneLink(t *testing.T) {
	n := newNetwork(t)
	for _, link := range []*lab.Link{n.lan, n.vpn} {
		lab.NewHost(t, "twin", link).Start("llmnrd", "-H", "twin")
	}
	l := n.withDotlocal("")
	l.resolvectl("llmnr eth0 resolve")
	l.resolvectl("llmnr eth1 resolve")
	query := func(args ...string) string {
		return l.Run(append([]string{"resolvectl", "query", "-4", "-p", "llmnr", "twin"}, args...)...).Stdout
	}
	for link, addr := range map[string]string{"eth0": "192.0.2.2", "eth1": "198.51.100.2"} {
		lab.Eventually(t, "llmnrd", func() bool { return query("-i", link, "--cache=no") != "" })
		wantText(t, query("-i", link), "twin: "+addr+" -- link: "+link, "protocol LLMNR", "Data from: cache")
		wantText(t, query("-i", link, "--cache=no"), "twin: "+addr, "Data from: network")
	}
}
