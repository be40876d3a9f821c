package dnssec

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

// The routers answer for all of "lan" themselves, its DS record included.
func TestBehindRealForwarders(t *testing.T) {
	m := newMachine(t, zones.Zone{})
	public := m.public.V4().String()
	dnsmasq := func(flags ...string) func(*lab.Host) {
		return func(h *lab.Host) {
			h.StartDnsmasq(append(flags, "--server="+public, "--local=/lan/", "--domain-needed", "--bogus-priv", "--host-record=nas.lan,10.0.0.2")...)
		}
	}
	dotlocal := func(validate bool) func(*lab.Host) {
		return func(h *lab.Host) {
			h.WriteFile(machineAnchor, m.tree.Anchor)
			h.WriteFile("/etc/hosts", "10.0.0.2 nas.lan\n")
			h.StartDaemon(fmt.Sprintf("[stub]\nlisten = [\"%v:53\"]\nallow = [\"192.0.2.0/24\"]\n[upstream]\nservers = [%q]\n[dnssec]\nvalidate = %t\ntrust_anchors = [%q]\n",
				h.V4(), public, validate, machineAnchor))
		}
	}
	for name, start := range map[string]func(*lab.Host){
		"dnsmasq":               dnsmasq(),
		"dnsmasq, proxy-dnssec": dnsmasq("--proxy-dnssec"),
		"dotlocal":              dotlocal(false),
		"dotlocal, validating":  dotlocal(true),
		"Unbound, validating": func(h *lab.Host) {
			m.tree.StartValidator(h, m.public, "  local-zone: \"lan.\" static\n  local-data: \"nas.lan. A 10.0.0.2\"")
		},
	} {
		t.Run(name, func(t *testing.T) {
			behind := &machine{t: t, Host: lab.NewHost(t, "laptop", m.lan), router: lab.NewHost(t, "router", m.lan)}
			start(behind.router)
			behind.WriteFile(machineAnchor, m.tree.Anchor)
			behind.StartDaemon(behind.config(""))
			behind.want("nas.lan.", "NOERROR 10.0.0.2")
			behind.want("www.signed.example.", "NOERROR ad 192.0.2.80")
			behind.want("absent.signed.example.", "NXDOMAIN ad")
			behind.want("www.unsigned.example.", "NOERROR 192.0.2.81")
			behind.want("www.bogus.example.", "SERVFAIL")
		})
	}
}

func TestWildcardInTheRootZone(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []string{"RSASHA256", "ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519"} {
		t.Run(algorithm, func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, lab.IPv4Only)
			m := &machine{t: t, Host: lab.NewHost(t, "laptop", lan), router: lab.NewHost(t, "server", lan)}
			tree := zones.Sign(t, m.router, zones.Zone{
				Name: ".", Algorithm: algorithm, Records: "* A 192.0.2.99\n* TXT spoilt", Damage: zones.Spoil("", dns.TypeTXT),
			})
			tree.Serve(m.router)
			m.WriteFile(machineAnchor, tree.Anchor)
			m.StartDaemon(m.config(""))
			m.want("www.example.", "NOERROR ad 192.0.2.99")
			if reply := m.Ask("www.example.", dns.TypeTXT); reply.Rcode != dns.RcodeServerFailure {
				t.Errorf("a wrong signature passed:\n%v", reply)
			}
		})
	}
}
