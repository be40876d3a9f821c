// Package proxy_test runs the Discovery Proxy on routed links, against Avahi,
// dig, NSD and Unbound.
package proxy_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers, lab.Packages{"ldnsutils", "openssl"}) }

// sample is the entry that the manual starts from.
const sample = `[[proxy]]
interface = "eth0"
listen = ["192.0.2.1:53"]
domain = "Building 1.example.com"
host_domain = "bldg-1.example.com"
reverse = ["192.0.2.0/24"]
nameserver = "proxy.example.com"
allow = ["198.51.100.0/24"]
`

const (
	proxyAddr = "192.0.2.1:53"
	zone      = `Building\ 1.example.com.`
	browse    = "_ipp._tcp." + zone
	instance  = `My\ Printer.` + browse
	prnt      = "prnt.bldg-1.example.com."
)

var myPrinter = lab.Service{Instance: "My Printer", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue", "adminurl=http://prnt.local./status.html"}}

// campus is a link with a device, and a router that leads to a client's link.
type campus struct {
	t                             *testing.T
	building, office              *lab.Link
	proxy, device, router, client *lab.Host
}

func newCampus(t *testing.T) *campus {
	c := &campus{t: t, building: lab.NewLink(t, lab.DualStack), office: lab.NewLink(t, lab.SecondNet)}
	c.proxy = lab.NewHost(t, "proxy", c.building) // 192.0.2.1
	c.device = lab.NewHost(t, "prnt", c.building) // 192.0.2.2
	c.router = lab.NewRouter(t, "router", c.building, c.office)
	c.client = lab.NewHost(t, "client", c.office) // 198.51.100.2
	for _, h := range []*lab.Host{c.proxy, c.device, c.client} {
		h.UseGateway(c.router)
	}
	return c
}

// startResolver loads what "dotlocal delegation" prints into NSD, and returns the
// address of an Unbound that knows only that server.
func (c *campus) startResolver() netip.Addr {
	printed := c.proxy.Dotlocal("delegation")
	if printed.Code != 0 {
		c.t.Fatal(printed)
	}
	parent, resolver := lab.NewHost(c.t, "parent", c.office), lab.NewHost(c.t, "resolver", c.office)
	resolver.UseGateway(c.router)
	parent.StartNSD(lab.Zones{".": fmt.Sprintf("ns.example. A %s\n%s", parent.V4(), printed.Stdout)})
	resolver.StartUnbound(unboundConfig(resolver, parent, ""))
	return resolver.V4()
}

// unboundConfig has resolver take parent for the root. more continues its "server:" section.
func unboundConfig(resolver, parent *lab.Host, more string) string {
	return fmt.Sprintf(`interface: %s
qname-minimisation: yes
qname-minimisation-strict: yes
local-zone: "2.0.192.in-addr.arpa." nodefault
local-zone: "8.b.d.0.1.0.0.2.ip6.arpa." nodefault
%s
stub-zone:
  name: "."
  stub-addr: %s`, resolver.V4(), more, parent.V4())
}

// dig returns the sorted lines that dig prints on the client.
func (c *campus) dig(server string, args ...string) []string {
	c.t.Helper()
	out := c.client.MustRun(append([]string{"dig", "+short", "+time=10", "+tries=2", "@" + server}, args...)...)
	return slices.Sorted(strings.Lines(out))
}

func (c *campus) expectDig(server, want string, args ...string) {
	c.t.Helper()
	if got := c.dig(server, args...); !slices.Equal(got, []string{want + "\n"}) {
		c.t.Errorf("dig @%s %s: %q, want %q", server, args, got, want)
	}
}

func ask(t *testing.T, from *lab.Host, server, name string, kind uint16) lab.Reply {
	t.Helper()
	reply, err := from.Exchange("udp", server, lab.Question(name, kind))
	if err != nil {
		t.Fatalf("%s asks %s for %s: %v", from.Name, server, name, err)
	}
	return reply
}

func expect(t *testing.T, reply lab.Reply, rcode int, data ...string) {
	t.Helper()
	if reply.Rcode != rcode || !slices.Equal(lab.Data(reply.Answer), data) || reply.RecursionAvailable || reply.Authoritative != (rcode == dns.RcodeSuccess) {
		t.Errorf("want %s %q, got\n%s", dns.RcodeToString[rcode], data, reply.Msg)
	}
}

// reload puts a new configuration in force.
func (c *campus) reload(config string) lab.Result {
	c.proxy.WriteFile(lab.ConfigPath, config)
	return c.proxy.Dotlocal("reload")
}

func (c *campus) mustReload(config string) {
	c.t.Helper()
	if r := c.reload(config); r.Code != 0 {
		c.t.Fatal(r)
	}
}
