package dnssec

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

func TestWhatClientsSee(t *testing.T) {
	m := newMachine(t, zones.Zone{})
	m.StartDaemon(m.config(""))
	for range 3 { // from the server, the forwarder's cache and the stub's
		m.dig("www.signed.example", " ad;", "192.0.2.80", "!RRSIG")
		m.dig("www.signed.example +noadflag", "! ad;", "192.0.2.80")
		m.dig("www.signed.example +noadflag +dnssec", " ad;", "RRSIG")
		m.dig("absent.signed.example +noedns", " ad;", "NXDOMAIN", "!NSEC")
		m.dig("absent.signed.example +dnssec +tcp", " ad;", "NXDOMAIN", "NSEC")
		m.dig("www.unsigned.example", "! ad;", "192.0.2.81")
		m.dig("www.bogus.example +cdflag", "! ad", "192.0.2.82")
		m.dig("www.bogus.example", "SERVFAIL", "EDE: 6", "!192.0.2.82")
	}
	m.getent("www.signed.example", "192.0.2.80")
	m.getent("www.bogus.example", "")

	// An Unbound behind the stub can validate for itself, and sets CD on a second try.
	m.reload(m.config(fmt.Sprintf("[stub]\nlisten = [\"127.0.0.53\", %q]\nallow = [%q]", m.V4(), m.lan.V4)))
	judge := lab.NewHost(t, "judge", m.lan)
	m.tree.StartValidator(judge, m.Host, "")
	m.dig(fmt.Sprintf("@%v www.signed.example", judge.V4()), " ad;", "192.0.2.80")
	m.dig(fmt.Sprintf("@%v absent.example", judge.V4()), " ad;", "NXDOMAIN")
}

func TestLocalNamesKeepWorking(t *testing.T) {
	m := newMachine(t, zones.Zone{})
	lab.NewHost(t, "printer", m.lan).StartPeer("printer.local. A 192.0.2.9")
	vpn := lab.NewHost(t, "vpn", m.lan)
	vpn.StartUpstream("db.corp.internal. A 10.1.0.1", "db.corp.signed.example. A 10.1.0.2", "www.signed.example. A 10.1.0.3")
	routes := ""
	for _, domain := range []string{"corp.internal", "corp.signed.example", "www.signed.example"} {
		routes += fmt.Sprintf("[[route]]\ndomain = %q\nservers = [%q]\n", domain, vpn.V4())
	}
	m.StartDaemon(m.config(routes))
	for name, addr := range map[string]string{
		"printer.local": "192.0.2.9", "laptop": m.V4().String(), "nas": "10.0.0.2", "nas.lan": "10.0.0.2", "nas.home.arpa": "10.0.0.2",
		"db.corp.internal": "10.1.0.1", "db.corp.signed.example": "10.1.0.2",
		// No route leads to the first, and the second exists in public.
		"nas.other": "", "www.signed.example": "",
	} {
		m.getent(name, addr)
	}
	m.dig("-x 10.0.0.2", "nas.lan.", "! ad;")
	for _, routed := range []string{"corp.internal.", "db.corp.signed.example."} {
		if leaked := m.relay.Asked(routed); len(leaked) > 0 {
			t.Errorf("the router was asked for %v", leaked)
		}
	}
}

func TestChangesTakeEffectAtOnce(t *testing.T) {
	m := newMachine(t, zones.Zone{})
	daemon := m.StartDaemon(m.config(""))
	m.want("www.bogus.example.", "SERVFAIL")
	m.reload(m.config(`insecure = ["bogus.example"]`))
	for range 3 {
		m.want("www.bogus.example.", "NOERROR 192.0.2.82")
		m.want("www.signed.example.", "NOERROR ad 192.0.2.80")
	}
	m.reload(m.config(""))
	m.want("www.bogus.example.", "SERVFAIL")

	wrong := lab.Records(m.tree.Anchor)[0].(*dns.DS)
	wrong.KeyTag++
	m.WriteFile(machineAnchor, wrong.String())
	m.await("www.signed.example.", "SERVFAIL")
	m.WriteFile(machineAnchor, m.tree.Anchor)
	m.await("www.signed.example.", "NOERROR ad 192.0.2.80")

	// A damaged file leaves the old anchor in force, also after a restart.
	m.WriteFile(machineAnchor, ". DS 1 2")
	daemon.WaitFor("keeping the trust anchors")
	m.want("absent.signed.example.", "NXDOMAIN ad")
	daemon.Stop()
	m.StartDaemon("").WaitFor("last good")
	m.want("www.signed.example.", "NOERROR ad 192.0.2.80")
}
