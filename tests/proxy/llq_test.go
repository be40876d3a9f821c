package proxy_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const llqSample = sample + "llq = true\n"

type llqStatus struct{ Queries, Events, Refused, Dropped int }

func (c *campus) llqStatus() llqStatus {
	var status struct {
		Features struct{ Proxy struct{ LLQ llqStatus } }
	}
	if err := json.Unmarshal([]byte(c.proxy.Dotlocal("status", "--json").Stdout), &status); err != nil {
		c.t.Fatal(err)
	}
	return status.Features.Proxy.LLQ
}

// setUp sends one Setup Request, and says what came of it.
func setUp(t *testing.T, from *lab.Host, network, name string, kind uint16) string {
	t.Helper()
	request := llqRequest(dns.Question{Name: name, Qtype: kind}, dns.EDNS0_LLQ{Opcode: llqSetup, LeaseLife: 60})
	reply, err := from.Exchange(network, proxyAddr, request)
	if err != nil {
		t.Fatal(err)
	}
	o := llqOption(reply.Msg)
	if o == nil {
		return fmt.Sprint(dns.RcodeToString[reply.Rcode], " ", lab.Data(reply.Answer))
	}
	if reply.Len() > request.Len() {
		t.Errorf("%d bytes for %d", reply.Len(), request.Len())
	}
	return fmt.Sprint(dns.RcodeToString[reply.Rcode], " LLQ error ", o.Error)
}

func TestLLQClientSeesAvahiPrinterComeAndGo(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.proxy.StartDaemon(llqSample)
	server := findLLQServer(t, c.client, netip.AddrPortFrom(c.startResolver(), 53).String(), browse).String()
	sound := follow(t, c.client, server, browse, dns.TypePTR, 0)
	clients := []*follower{sound}
	for range 4 {
		clients = append(clients, follow(t, c.client, server, browse, dns.TypePTR, 0.3))
	}
	awaitAll := func(data ...string) {
		t.Helper()
		for _, f := range clients {
			f.await(data...)
		}
	}
	awaitAll()
	avahi := c.device.StartAvahi(lab.Avahi{Services: []lab.Service{myPrinter}})
	if ttl := sound.await(instance)[instance]; ttl < 4400 {
		t.Errorf("the TTL is %d, and not the printer's", ttl)
	}
	follow(t, c.client, server, instance, dns.TypeSRV, 0).await("0 0 631 " + prnt)
	awaitAll(instance)
	avahi.Stop()
	awaitAll()
	dnstest.Equal(t, "handshakes without loss", sound.handshakes(), 1)
	dnstest.Contains(t, c.proxy.Dotlocal("status").Stdout, "; LLQ", " established, ")
}

func TestLLQIsOnlyForItsEntryAndItsClients(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	const other = "[[proxy]]\ninterface = 'eth1'\nlisten = ['192.0.2.1:53']\ndomain = 'other.example.com'\nnameserver = 'proxy.example.com'\nallow = ['192.0.2.2/32']\n"
	const ns = "NOERROR [proxy.example.com.]"
	c.proxy.StartDaemon(sample + other)
	offers := func(service, domain string, from *lab.Host, data ...string) {
		t.Helper()
		expect(t, ask(t, from, proxyAddr, service+"."+domain, dns.TypeSRV), dns.RcodeSuccess, data...)
	}
	isOff := func() {
		t.Helper()
		offers("_dns-llq._udp", zone, c.client)
		dnstest.Equal(t, "with llq off", setUp(t, c.client, "udp", zone, dns.TypeNS), ns)
	}
	isOff()

	c.mustReload(llqSample + other)
	offers("_dns-llq._udp", zone, c.client, "0 0 53 proxy.example.com.")
	offers("_dns-llq._udp", "2.0.192.in-addr.arpa.", c.client, "0 0 53 proxy.example.com.")
	offers("_dns-llq._tcp", zone, c.client)
	offers("_dns-llq._udp", "other.example.com.", c.device)
	refusal := fmt.Sprint("REFUSED LLQ error ", llqUnknownErr)
	dnstest.Equal(t, "a browse", setUp(t, c.client, "udp", browse, dns.TypePTR), "NOERROR LLQ error 0")
	dnstest.Equal(t, "the zone's own", setUp(t, c.client, "udp", zone, dns.TypeNS), fmt.Sprint("NOERROR LLQ error ", llqStatic))
	dnstest.Equal(t, "over TCP", setUp(t, c.client, "tcp", zone, dns.TypeNS), ns)
	dnstest.Equal(t, "outside the zones", setUp(t, c.client, "udp", "prnt.local.", dns.TypeA), refusal)
	dnstest.Equal(t, "the other entry's client", setUp(t, c.device, "udp", browse, dns.TypePTR), refusal)
	dnstest.Equal(t, "the other entry's zone", setUp(t, c.device, "udp", "other.example.com.", dns.TypeNS), ns)
	dnstest.Equal(t, "outside allow", setUp(t, c.proxy, "udp", browse, dns.TypePTR), "REFUSED []")
	dnstest.Equal(t, "status", c.llqStatus(), llqStatus{})

	c.mustReload(sample + other)
	isOff()
}

func TestLLQOutlastsAReloadOnAWildcardListener(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.proxy.NICs[0].AddAddr(netip.MustParsePrefix("192.0.2.77/24"))
	wildcard := strings.NewReplacer(`"192.0.2.1:53"`, `"0.0.0.0:5352", "[::]:5352"`, `allow = [`, `allow = ["2001:db8::/32", `).Replace(llqSample)
	c.proxy.StartDaemon(wildcard)
	peer := c.device.StartPeer()
	clients := []*follower{
		follow(t, c.client, "192.0.2.1:5352", prnt, dns.TypeA, 0),
		follow(t, c.client, "192.0.2.77:5352", prnt, dns.TypeA, 0),
		follow(t, c.device, netip.AddrPortFrom(c.proxy.V6(), 5352).String(), prnt, dns.TypeA, 0),
	}
	awaitAll := func(data ...string) {
		t.Helper()
		for _, f := range clients {
			f.await(data...)
			dnstest.Equal(t, "handshakes", f.handshakes(), 1)
		}
	}
	awaitAll()
	peer.Announce("prnt.local. A 192.0.2.2", "prnt.local. A 10.0.0.2", "prnt.local. A 169.254.0.2")
	awaitAll("192.0.2.2", "10.0.0.2")
	c.mustReload(wildcard + "realm = ['10.0.0.0/8']")
	awaitAll("192.0.2.2")

	// More than a packet holds.
	var records, addresses []string
	for i := range 200 {
		addresses = append(addresses, fmt.Sprint("203.0.113.", i))
		records = append(records, "prnt.local. A "+addresses[i])
	}
	peer.Announce(records...)
	awaitAll(append(addresses, "192.0.2.2")...)

	c.mustReload(strings.Replace(wildcard, `"2001:db8::/32", `, "", 1))
	dnstest.Equal(t, "queries after allow has shrunk", c.llqStatus().Queries, 2)
	c.mustReload(llqSample)
	dnstest.Equal(t, "queries after their listener has gone", c.llqStatus().Queries, 0)
}
