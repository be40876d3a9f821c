package forward_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	byAddress = "https://192.0.2.2/dns-query#dns.example"
	byName    = "https://dns.example/dns-query"
)

var httpsCertificate = dnstest.NewCertificate("dns.example", "192.0.2.2")

// trusting returns a configuration under which h trusts httpsCertificate alone.
func trusting(h *lab.Host, servers ...any) string {
	h.WriteFile("/etc/dotlocal/ca.pem", httpsCertificate.PEM)
	return upstreams(servers...) + "ca_file = \"/etc/dotlocal/ca.pem\"\n"
}

// drop keeps what h sends that matches from leaving it.
func drop(h *lab.Host, match string) {
	h.Firewall("table inet f {\nchain out {\ntype filter hook output priority 0\noif != lo " + match + " drop\n}\n}\n")
}

const port53 = "meta l4proto { tcp, udp } th dport 53"

func startUnboundHTTPS(h *lab.Host, more string) *lab.Process {
	h.WriteFile("/run/tls/cert.pem", httpsCertificate.PEM)
	h.WriteFile("/run/tls/key.pem", httpsCertificate.KeyPEM)
	var big strings.Builder
	for i := range 100 {
		fmt.Fprintf(&big, "local-data: 'big.example.org. TXT %d%s'\n", i, strings.Repeat("x", 240))
	}
	return h.StartUnbound(strings.ReplaceAll(tlsConfig, "interface: 0.0.0.0@853", more) + "\n" + big.String())
}

// httpsPeers start a server of others' making on port 443.
var httpsPeers = map[string]func(*lab.Host) *lab.Process{
	"Unbound": func(h *lab.Host) *lab.Process { return startUnboundHTTPS(h, "interface: 0.0.0.0@443") },
	"dnsdist": func(h *lab.Host) *lab.Process {
		if !h.Exists("/run/dnsdist.conf") {
			startUnboundHTTPS(h, "")
		}
		h.WriteFile("/run/dnsdist.conf", `setSecurityPollSuffix("")
setLocal("127.0.0.1:5300")
setACL("0.0.0.0/0")
newServer("127.0.0.1:53"):setUp()
addAction("dropped.example.com", DropAction())
addDOHLocal("0.0.0.0:443", "/run/tls/cert.pem", "/run/tls/key.pem", "/dns-query")`)
		p := h.Start("dnsdist", "--supervised", "--disable-syslog", "-C", "/run/dnsdist.conf")
		p.WaitUntil("port 443", func() bool { return h.MustRun("ss", "-Hltn", "sport = 443") != "" })
		return p
	},
}

// localPorts names h's connections to port 443.
func localPorts(h *lab.Host) (ports []string) {
	for line := range strings.Lines(h.MustRun("ss", "-Htn", "state", "established", "dport = 443")) {
		_, port, _ := strings.Cut(strings.Fields(line)[2], ":")
		ports = append(ports, port)
	}
	return ports
}

func resolvesAtOnce(t *testing.T, h *lab.Host, count int) {
	t.Helper()
	var asking sync.WaitGroup
	for i := range count {
		asking.Go(func() {
			reply, err := h.Exchange("udp", lab.StubAddress, lab.Question(fmt.Sprintf("burst%d.example.com", i), dns.TypeA))
			if err != nil || len(reply.Answer) != 1 {
				t.Errorf("lookup %d: %v, %v", i, reply.Msg, err)
			}
		})
	}
	asking.Wait()
}

func TestHTTPSWithPort53Blocked(t *testing.T) {
	for name, start := range httpsPeers {
		t.Run(name, func(t *testing.T) {
			laptop, server, _, _ := network(t)
			peer := start(server)
			drop(laptop, port53)
			laptop.StartDaemon(trusting(laptop, byAddress))
			resolves(t, laptop, www, wwwIP)
			before := localPorts(laptop)
			resolvesAtOnce(t, laptop, 150) // more than either takes on a connection at a time
			dnstest.Contains(t, dig(laptop, "+tcp", "big.example.org", "TXT"), "ANSWER: 100,")
			resolves(t, laptop, "missing.invalid.test", "NXDOMAIN")
			if name == "dnsdist" {
				dnstest.Contains(t, dig(laptop, "dropped.example.com"), "SERVFAIL", "HTTP 403 Forbidden")
				resolves(t, laptop, "next.example.com", wwwIP)
			}
			// A stall of a busy machine may add a connection.
			if after := localPorts(laptop); len(after) == 0 || len(after) > len(before)+1 {
				t.Errorf("connections were %v and are %v", before, after)
			}
			dnstest.Contains(t, laptop.Dotlocal("doctor").Stdout, "Upstream DNS answers: "+byAddress)

			peer.Kill()
			dnstest.Contains(t, dig(laptop, "down.example.com"), "SERVFAIL", "connection refused")
			start(server)
			lab.Eventually(t, "a new connection", func() bool { return address(laptop, "later.example.com") == wwwIP })

			laptop.WriteFile(lab.ConfigPath, trusting(laptop, "https://192.0.2.2/wrong"))
			laptop.MustRun(lab.Binary(t), "reload")
			dnstest.Contains(t, dig(laptop, www), "SERVFAIL", "HTTP 404 Not Found")
		})
	}
}

func TestAServerGivenByNameIsFoundOnceAndAgainWhenItMoves(t *testing.T) {
	laptop, first, second, lan := network(t)
	router := lab.NewHost(t, "router", lan)
	// The first address takes no connections, and says nothing.
	system := router.StartUpstream("dns.example. 0 A 192.0.2.99", "dns.example. 0 A 192.0.2.2")
	laptop.SetResolvConf("nameserver " + router.V4().String())
	peer := httpsPeers["Unbound"](first)
	laptop.StartDaemon(trusting(laptop, byName))
	dnstest.Equal(t, "questions before the first lookup", len(system.Asked(".")), 0)
	resolves(t, laptop, www, wwwIP)
	asked := len(system.Asked("dns.example"))
	resolvesAtOnce(t, laptop, 20)
	dnstest.Contains(t, laptop.Dotlocal("query", www).Stdout, "192.0.2.2")

	peer.Stop()
	peer = httpsPeers["Unbound"](first)
	resolves(t, laptop, "restarted.example.com", wwwIP)
	dnstest.Equal(t, "questions for its name", len(system.Asked("dns.example")), asked)

	peer.Stop()
	httpsPeers["Unbound"](second)
	system.Set("dns.example. A 192.0.2.3")
	lab.Eventually(t, "the new address", func() bool { return address(laptop, "moved.example.com") == wwwIP })
	dnstest.Equal(t, "questions in the clear", len(system.Asked("example.com")), 0)
	dnstest.Contains(t, laptop.Dotlocal("doctor").Stdout, "Upstream DNS answers: "+byName)
}

func TestWhereAServersNameIsLookedUp(t *testing.T) {
	const route = "\n[[route]]\ndomain = \"%s\"\nservers = [%q]\n"
	for name, c := range map[string]struct {
		resolvConf, hosts string
		servers           []any
		more, want        string
	}{
		"in the hosts file":      {hosts: "192.0.2.2 dns.example", want: wwwIP},
		"for a route":            {resolvConf: "nameserver 192.0.2.3", servers: []any{}, more: fmt.Sprintf(route, "example.com", byName), want: wwwIP},
		"under its own route":    {resolvConf: "nameserver 192.0.2.3", more: fmt.Sprintf(route, "example", byName), want: wwwIP},
		"by another's route":     {more: fmt.Sprintf(route, "example", "192.0.2.3"), want: wwwIP},
		"by a configured server": {servers: []any{"192.0.2.3"}, more: fmt.Sprintf(route, "example.com", byName), want: wwwIP},
		"not through the stub":   {resolvConf: "nameserver 127.0.0.53", want: "cannot find the address of dns.example"},
		"denied":                 {resolvConf: "nameserver 192.0.2.3", servers: []any{"https://gone.example"}, want: "gone.example: 192.0.2.3 answered NXDOMAIN"},
		"filtered":               {resolvConf: "nameserver 192.0.2.3", servers: []any{"https://blocked.example"}, want: "no usable address"},
		"forged":                 {resolvConf: "nameserver 192.0.2.3", servers: []any{"https://other.example"}, want: "not other.example"},
	} {
		t.Run(name, func(t *testing.T) {
			laptop, server, router, _ := network(t)
			startScripted(t, server, nil)
			system := router.StartUpstream("dns.example. A 192.0.2.2", "other.example. A 192.0.2.2", "blocked.example. A 0.0.0.0")
			laptop.SetResolvConf(c.resolvConf)
			laptop.WriteFile("/etc/hosts", c.hosts+"\n")
			if c.servers == nil {
				c.servers = []any{byName}
			}
			laptop.StartDaemon(trusting(laptop, c.servers...) + c.more)
			dnstest.Contains(t, dig(laptop, www), c.want)
			dnstest.Equal(t, "questions in the clear", len(system.Asked("example.com")), 0)
		})
	}
}

func TestAServerIsNotBlamedForTheSilenceOfThoseThatKnowItsName(t *testing.T) {
	laptop, _, _, _ := network(t)
	drop(laptop, port53)
	laptop.SetResolvConf("nameserver 192.0.2.3", "options timeout:1 attempts:2")
	laptop.StartDaemon(upstreams(byName))
	dnstest.Contains(t, dig(laptop, www), "SERVFAIL", "cannot find the address of dns.example")
}

func TestASystemServerThatSendsTheNameBackIsPassedOver(t *testing.T) {
	laptop, server, router, _ := network(t)
	startScripted(t, server, nil)
	router.StartUpstream("dns.example. A 192.0.2.2")
	laptop.StartDnsmasq("--listen-address=127.0.0.1", "--bind-interfaces", "--server=127.0.0.53")
	laptop.SetResolvConf("nameserver 127.0.0.1", "nameserver 192.0.2.3")
	laptop.StartDaemon(trusting(laptop, byName))
	dnstest.Contains(t, dig(laptop, www), wwwIP)
}
