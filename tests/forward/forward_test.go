// Package forward_test runs the daemon against real upstream servers.
package forward_test

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers, lab.Packages{"dnsdist"}) }

const (
	www       = "www.example.com"
	wwwIP     = "198.51.100.1"
	wwwRecord = "www A " + wwwIP + "\n"
)

// network makes a laptop at 192.0.2.1, and servers at 192.0.2.2 and 192.0.2.3.
func network(t *testing.T) (laptop, first, second *lab.Host, lan *lab.Link) {
	t.Parallel()
	lan = lab.NewLink(t, lab.DualStack)
	return lab.NewHost(t, "laptop", lan), lab.NewHost(t, "first", lan), lab.NewHost(t, "second", lan), lan
}

// upstreams returns a configuration that ends inside its [upstream] table.
func upstreams(servers ...any) string {
	quoted := make([]string, len(servers))
	for i, s := range servers {
		quoted[i] = fmt.Sprintf("%q", s)
	}
	return "[upstream]\nservers = [" + strings.Join(quoted, ", ") + "]\n"
}

func dig(h *lab.Host, args ...string) string {
	return h.MustRun(append([]string{"dig", "@127.0.0.53", "+tries=1", "+time=20"}, args...)...)
}

func address(h *lab.Host, name string) string {
	reply := h.Ask(name, dns.TypeA)
	if len(reply.Answer) == 0 {
		return dns.RcodeToString[reply.Rcode]
	}
	return strings.Join(lab.Data(reply.Answer), " ")
}

func resolves(t *testing.T, h *lab.Host, name, want string) {
	t.Helper()
	if got := address(h, name); got != want {
		t.Errorf("%s: got %s, want %s", name, got, want)
	}
}

func TestAnswersAndDenialsAreCached(t *testing.T) {
	laptop, server, _, lan := network(t)
	server.StartNSD(lab.Zones{"example.com": wwwRecord + `odd TYPE65280 \# 4 c00c00ff`})
	laptop.StartDaemon(upstreams(server.V6()))
	wire := lan.Record()
	for range 3 {
		dnstest.Contains(t, dig(laptop, www), wwwIP, "flags: qr rd ra;")
		dnstest.Contains(t, dig(laptop, www, "AAAA"), "NOERROR", "ANSWER: 0", "SOA")
		dnstest.Contains(t, dig(laptop, "missing.example.com"), "NXDOMAIN", "SOA")
		dnstest.Contains(t, dig(laptop, "odd.example.com", "TYPE65280"), `\# 4 C00C00FF`)
	}
	// The first denial of each kind is asked again without EDNS.
	if asked := wire.Packets().Asking("example.com"); len(asked) != 4+2 {
		t.Errorf("want 6 queries upstream, got %v", asked)
	}
}

func TestLargeAnswerArrivesWhole(t *testing.T) {
	laptop, server, _, _ := network(t)
	var zone string
	for i := range 60 {
		zone += fmt.Sprintf("_ldap._tcp SRV 0 100 389 controller-%d.corp.example.net.\n", i)
	}
	server.StartNSD(lab.Zones{"example.com": zone})
	laptop.StartDaemon(upstreams(server.V4()))
	dnstest.Contains(t, dig(laptop, "+noedns", "+ignore", "_ldap._tcp.example.com", "SRV"), " tc ")
	dnstest.Contains(t, dig(laptop, "_ldap._tcp.example.com", "SRV"), "ANSWER: 60", "(TCP)")
}

func TestLinkLocalUpstreamSurvivesItsInterfaceBeingMadeAnew(t *testing.T) {
	laptop, server, _, _ := network(t)
	zone := "* A " + wwwIP + "\n"
	for i := range 20 {
		zone += fmt.Sprintf("* TXT %0100d\n", i)
	}
	server.StartNSD(lab.Zones{"example.com": zone})
	laptop.SetResolvConf("nameserver " + server.NICs[0].LinkLocal.String() + "%eth0")
	laptop.StartDaemon("")
	for _, name := range []string{"before.example.com", "after.example.com"} {
		lab.Eventually(t, name+" over UDP", func() bool { return address(laptop, name) == wwwIP })
		dnstest.Contains(t, dig(laptop, name, "TXT"), "ANSWER: 20")
		laptop.NICs[0].Delete()
		laptop.NICs[0].Create()
	}
}

func TestFailoverAndFailBack(t *testing.T) {
	laptop, first, second, _ := network(t)
	first.StartNSD(lab.Zones{"example.com": wwwRecord, "lan": "wiki A 192.0.2.80"})
	second.StartNSD(lab.Zones{"example.com": wwwRecord, "lan": ""})
	laptop.StartDaemon(upstreams(first.V4(), second.V4()))

	first.Firewall("table inet t { chain c { type filter hook input priority 0; udp dport 53 drop; }; }")
	if reply := laptop.Ask(www, dns.TypeA); len(reply.Answer) != 1 || reply.Elapsed >= time.Second {
		t.Errorf("the first lookup took %v: %v", reply.Elapsed, reply.Msg)
	}
	resolves(t, laptop, "wiki.lan", "NXDOMAIN")
	first.Firewall("")
	// The backup's denial has a TTL of 300 s.
	lab.Eventually(t, "fail-back", func() bool { return address(laptop, "wiki.lan") == "192.0.2.80" })
}

func TestRouteDoesNotLeakWhenItsServerIsDown(t *testing.T) {
	laptop, public, corporate, _ := network(t)
	isp := public.StartUpstream("gw.corp.example. A 198.51.100.7")
	corporate.StartUpstream().Silence()
	laptop.StartDaemon(upstreams(public.V4()) + fmt.Sprintf(
		"[[route]]\ndomain = \"corp.example\"\nservers = [%q]\n[[route]]\ndomain = \"gw.corp.example\"\nvia = \"upstream\"\n", corporate.V4()))
	dnstest.Contains(t, dig(laptop, "wiki.corp.example"), "SERVFAIL", "EDE: 22", "192.0.2.3: no reply")
	if reply := laptop.Ask("mail.corp.example", dns.TypeA); reply.Rcode != dns.RcodeServerFailure || reply.Elapsed >= 5*time.Second {
		t.Errorf("with the server known to be dead, a lookup took %v: %v", reply.Elapsed, reply.Msg)
	}
	resolves(t, laptop, "gw.corp.example", "198.51.100.7")
	if asked := isp.Asked("corp.example"); len(asked) != 1 {
		t.Errorf("the public server saw %v", asked)
	}
}

func TestStaleAnswerWhenTheServerHasGone(t *testing.T) {
	laptop, server, _, _ := network(t)
	nsd := server.StartNSD(lab.Zones{"example.com": "www 1 A " + wwwIP})
	laptop.StartDaemon(upstreams(server.V4()))
	resolves(t, laptop, www, wwwIP)
	nsd.Stop()
	lab.Eventually(t, "a stale answer", func() bool {
		out := dig(laptop, www)
		dnstest.Contains(t, out, wwwIP)
		return strings.Contains(out, "EDE: 3 (Stale Answer)")
	})
	dnstest.Contains(t, dig(laptop, "other.example.com"), "SERVFAIL", "EDE: 22", "connection refused")
}

func TestNewUpstreamsFlushTheCache(t *testing.T) {
	laptop, first, second, _ := network(t)
	first.StartNSD(lab.Zones{"example.com": wwwRecord})
	second.StartNSD(lab.Zones{"example.com": "www A 198.51.100.2"})
	daemon := laptop.StartDaemon(upstreams(first.V4()))
	for range 3 {
		resolves(t, laptop, www, wwwIP)
	}
	laptop.WriteFile(lab.ConfigPath, upstreams(second.V4()))
	daemon.Signal(syscall.SIGHUP)
	lab.Eventually(t, "the new server's answer", func() bool { return address(laptop, www) == "198.51.100.2" })
}

func TestRoamingFlushesTheCacheButAnOutageDoesNot(t *testing.T) {
	laptop, router, _, _ := network(t)
	upstream := router.StartUpstream("nas.lan. 3600 A 192.0.2.80")
	laptop.StartDaemon(upstreams(router.V4()))
	resolves(t, laptop, "nas.lan", "192.0.2.80")
	upstream.Set("nas.lan. 3600 A 192.0.2.90")

	laptop.NICs[0].DeleteAddr(netip.PrefixFrom(laptop.V4(), 24))
	if lab.Within(time.Second, func() bool { return address(laptop, "nas.lan") != "192.0.2.80" }) {
		t.Error("the answer was lost with the route")
	}
	laptop.NICs[0].AddAddr(netip.MustParsePrefix("192.0.2.77/24"))
	lab.Eventually(t, "the new network's answer", func() bool { return address(laptop, "nas.lan") == "192.0.2.90" })
}

func TestLoopEndsInPromptSERVFAIL(t *testing.T) {
	const listen = "[stub]\nlisten = [\"127.0.0.53:53\", \"%s:53\"]\nallow = [\"127.0.0.0/8\", \"192.0.2.0/24\"]\n"
	for name, pointBack := range map[string]func(*lab.Host){
		"dnsmasq": func(h *lab.Host) { h.StartDnsmasq("--server=192.0.2.1") },
		"Unbound": func(h *lab.Host) {
			h.StartUnbound("interface: 0.0.0.0\nforward-zone:\nname: .\nforward-addr: 192.0.2.1")
		},
		"dotlocal": func(h *lab.Host) { h.StartDaemon(fmt.Sprintf(listen, h.V4()) + upstreams("192.0.2.1")) },
	} {
		t.Run(name, func(t *testing.T) {
			laptop, other, _, lan := network(t)
			daemon := laptop.StartDaemon(fmt.Sprintf(listen, laptop.V4()) + upstreams(other.V4()))
			pointBack(other)
			wire := lan.Record()
			for _, name := range []string{www, "mail.example.com"} {
				reply := laptop.Ask(name, dns.TypeA)
				t.Logf("%s: %v", name, reply.Elapsed)
				if reply.Rcode != dns.RcodeServerFailure || reply.Elapsed > 2*time.Second {
					t.Errorf("after %v: %v", reply.Elapsed, reply.Msg)
				}
			}
			daemon.WaitFor("forwarding loop")
			if lab.Within(2*time.Second, func() bool { return len(wire.Packets().Asking(".")) > 100 }) {
				t.Errorf("queries keep going round: %v", wire.Packets().Asking(".")[:100])
			}
		})
	}
}
