package forward_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const dropDNS = "table inet t { chain c { type filter hook input priority 0; th dport 53 drop; }; }"

func TestHostnameGivesWhatItDoesWithoutTheStub(t *testing.T) {
	for _, c := range []struct{ hostname, options, flag, want string }{
		{"mail.corp.example", "", "-i", "203.0.113.25"},
		{"mail", "", "-f", "mail.corp.example"},
		{"mail", "ndots:0", "-f", "mail.corp.example"},
		{"mail", "ndots:0", "-i", "203.0.113.25"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			laptop, server, _, _ := network(t)
			server.StartNSD(lab.Zones{"corp.example": "mail A 203.0.113.25", ".": ""})
			laptop.MustRun("hostname", c.hostname)
			for _, nameserver := range []string{server.V4().String(), "127.0.0.53"} {
				laptop.SetResolvConf("nameserver "+nameserver, "search corp.example", "options "+c.options)
				if nameserver == "127.0.0.53" {
					laptop.StartDaemon(upstreams(server.V4()))
				}
				if got := strings.TrimSpace(laptop.MustRun("hostname", c.flag)); got != c.want {
					t.Errorf("through %s: %s, want %s", nameserver, got, c.want)
				}
			}
		})
	}
}

func TestHostNameComesFromTheInterfacesWhenDNSCannotSay(t *testing.T) {
	laptop, server, _, _ := network(t)
	server.StartNSD(lab.Zones{"corp.example": "", ".": ""})
	laptop.SetResolvConf("nameserver 127.0.0.53", "search corp.example", "options timeout:30")
	laptop.StartDaemon(upstreams(server.V4()))
	dnstest.Contains(t, laptop.MustRun("hostname", "-i"), laptop.V4().String())

	server.Firewall(dropDNS)
	laptop.MustRun(lab.Binary(t), "flush")
	if result := laptop.Run("hostname", "-i"); !strings.Contains(result.Stdout, laptop.V4().String()) || result.Elapsed > lab.Patience/2 {
		t.Errorf("it waited for the server: %v", result)
	}
}

func TestRouteWinsOverANameThatNeverExists(t *testing.T) {
	laptop, public, tor, _ := network(t)
	isp := public.StartUpstream()
	tor.StartUpstream("hidden.onion. A 198.51.100.9")
	laptop.StartDaemon(upstreams(public.V4()) + fmt.Sprintf("[[route]]\ndomain = \"onion\"\nservers = [%q]\n", tor.V4()))
	resolves(t, laptop, "hidden.onion", "198.51.100.9")
	resolves(t, laptop, "name.invalid", "NXDOMAIN")
	if asked := isp.Asked("."); len(asked) != 0 {
		t.Errorf("the public server saw %v", asked)
	}
}

func TestTCPServerIsReachedWhereUDPIsBlocked(t *testing.T) {
	laptop, server, _, _ := network(t)
	server.StartNSD(lab.Zones{"example.com": wwwRecord})
	server.Firewall(strings.Replace(dropDNS, "th dport", "udp dport", 1))
	laptop.StartDaemon(upstreams("tcp://" + server.V4().String()))
	resolves(t, laptop, www, wwwIP)
	dnstest.Contains(t, laptop.MustRun(lab.Binary(t), "status"), "tcp://"+server.V4().String())
}

func TestEachAddressComesFirstInItsTurn(t *testing.T) {
	laptop, server, _, _ := network(t)
	server.StartNSD(lab.Zones{"example.com": "www A 198.51.100.1\nwww A 198.51.100.2\nwww A 198.51.100.3"})
	laptop.StartDaemon(upstreams(server.V4()))
	first := map[string]int{}
	for range 12 {
		first[lab.Data(laptop.Ask(www, dns.TypeA).Answer[:1])[0]]++
	}
	if got := fmt.Sprint(first); got != "map[198.51.100.1:4 198.51.100.2:4 198.51.100.3:4]" {
		t.Error(got)
	}
}
