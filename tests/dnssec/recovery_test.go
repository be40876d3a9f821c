package dnssec

import (
	"fmt"
	"testing"
	"time"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

func TestRouterThatStripsSignatures(t *testing.T) {
	m := newMachine(t, zones.Zone{})
	m.strips.Store(true)
	daemon := m.StartDaemon(m.config(""))
	m.dig("www.signed.example", "SERVFAIL", "EDE: 10", m.router.V4().String()+" strips")
	daemon.WaitFor("strips DNSSEC signatures")
	m.getent("nas.home.arpa", "10.0.0.2")

	m.strips.Store(false)
	m.await("www.signed.example.", "NOERROR ad 192.0.2.80")

	m.strips.Store(true)
	m.reload(fmt.Sprintf("[upstream]\nservers = [%q, %q]\n[dnssec]\nvalidate = true\ntrust_anchors = [%q]\n", m.router.V4(), m.public.V4(), machineAnchor))
	m.want("www.signed.example.", "NOERROR ad 192.0.2.80")
}

// To the daemon, signatures from next year are a clock from last year.
func TestClockThatWasNeverSet(t *testing.T) {
	const year = 365 * 24 * time.Hour
	m := newMachine(t, zones.Zone{From: year, Until: year + year/12})
	daemon := m.StartDaemon(m.config(""))
	m.getent("www.signed.example", "192.0.2.80")
	m.getent("www.unsigned.example", "192.0.2.81")
	m.getent("nas", "10.0.0.2")
	m.getent("www.bogus.example", "")
	m.dig("www.signed.example", "! ad;", "EDE: 5", "the clock is behind")
	daemon.WaitFor("the clock is behind")
}

func TestModesOfALink(t *testing.T) {
	m := newMachine(t, zones.Zone{})
	m.StartBus()
	m.StartDaemon(fmt.Sprintf("[bus]\nresolved = true\n[dnssec]\ntrust_anchors = [%q]\n", machineAnchor))
	lab.Eventually(t, "the bus", func() bool { return m.Run("resolvectl", "dns", "eth0", m.router.V4().String()).Code == 0 })
	m.want("www.bogus.example.", "NOERROR 192.0.2.82")
	m.MustRun("resolvectl", "dnssec", "eth0", "yes")
	m.want("www.bogus.example.", "SERVFAIL")
	m.want("www.signed.example.", "NOERROR ad 192.0.2.80")
	m.MustRun("resolvectl", "nta", "eth0", "bogus.example")
	m.want("www.bogus.example.", "NOERROR 192.0.2.82")

	m.strips.Store(true)
	m.want("absent.signed.example.", "SERVFAIL")
	m.MustRun("resolvectl", "dnssec", "eth0", "allow-downgrade")
	m.want("www.signed.example.", "NOERROR 192.0.2.80")
}
