package responder

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func (n *node) onLoopback() (records []wire.Record) {
	for _, c := range n.loopbackChanges {
		if i := slices.Index(records, c.Record); c.Removed {
			records = slices.Delete(records, i, i+1)
		} else {
			records = append(records, c.Record)
		}
	}
	return records
}

func (n *node) takeHostChanges() (list []string) {
	for _, c := range n.hostChanges {
		list = append(list, c.Name.First()+[...]string{dnssd.HostRegistering: "?", dnssd.HostRunning: "", dnssd.HostCollided: " lost"}[c.State])
	}
	n.hostChanges = nil
	return list
}

func TestLoopbackShowsWhatIsPublishedWithNoLink(t *testing.T) {
	t.Parallel()
	s, n := settled(t, piWithLoopback, []inet.Link{}...)
	dnstest.Lines(t, "host", n.takeHostChanges(), "pi?", "pi")
	dnstest.Lines(t, "status", n.states(), "pi.local no_link")
	dnstest.Contains(t, strings.Join(texts(n.onLoopback()), "\n"), "pi.local. 120 A 127.0.0.1!", "pi.local. 120 AAAA ::1!")
	c := s.publish(n, laser()...)
	s.run(700 * ms)
	dnstest.Lines(t, "while probing", ofClients(n.onLoopback()))
	dnstest.Equal(t, "packets", len(s.run(time.Minute)), 0)
	dnstest.Lines(t, "established", ofClients(n.onLoopback()), laserSRV, laserTXT, laserPTR, ippTypePTR)
	c.wantChanges(dnssd.Registering, dnssd.Established)

	before := len(n.loopbackChanges)
	dnstest.Equal(t, "update", c.update(printer("Laser", 631, "new")[1]), nil)
	s.run(0)
	var changes []string
	for _, c := range n.loopbackChanges[before:] {
		changes = append(changes, fmt.Sprint(c.Link, c.Removed, " ", c.DataString()))
	}
	dnstest.Lines(t, "an update", changes, `99 false "new"`, `99 true "rp=q"`)
	s.configure(n, Config{})
	s.run(0)
	dnstest.Lines(t, "off", texts(n.onLoopback()))
}

func TestAServiceOnLoopbackAloneSendsNothing(t *testing.T) {
	t.Parallel()
	s, n := settled(t, piWithLoopback)
	c := s.publish(n, within(dnssd.Scope{Link: loopbackIndex}, laser())...)
	dnstest.Equal(t, "packets", len(s.run(time.Minute))+len(s.ask(query("_ipp._tcp.local PTR"))), 0)
	dnstest.Equal(t, "records", len(ofClients(n.onLoopback())), 4)
	c.wantChanges(dnssd.Registering, dnssd.Established)
}

func TestTheHostsStateChangesOnlyWithItsName(t *testing.T) {
	t.Parallel()
	s, holder := settled(t, pi)
	n := s.add(piWithLoopback)
	s.run(time.Minute)
	dnstest.Lines(t, "a conflict", n.takeHostChanges(), "pi?", "pi lost", "pi-2?", "pi-2")
	n.links[0].Epoch++
	s.relink(n)
	s.configure(n, piWithLoopback)
	s.run(time.Minute)
	dnstest.Lines(t, "a new link and a reload", n.takeHostChanges())
	s.configure(holder, Config{})
	n.retryHost(s.now)
	n.next = s.now
	s.run(time.Minute)
	dnstest.Lines(t, "asked for again", n.takeHostChanges(), "pi?", "pi")
}

func TestOrigins(t *testing.T) {
	t.Parallel()
	s, n := settled(t, withServices(ipp))
	s.publish(n, within(dnssd.Scope{Only: inet.IPv4}, printer("Ink", 1))...)
	s.publish(n, (&dnssd.Service{Host: wire.MustName("nas.local")}).Entries(wire.MustName("Far._ipp._tcp.local"))...)
	dnstest.Equal(t, "add", n.addEntries(s.newClient(n, roomy).group, printer("Draft", 1)), nil)
	s.run(time.Minute)
	for label, want := range map[string]dnssd.Origin{
		"laser": {Local: true}, "Ink": {Local: true, Owner: ":1.7"}, "Far": {Owner: ":1.7"}, "Draft": {}, "Other": {},
	} {
		dnstest.Equal(t, label, n.serviceOrigin(dnssd.Scope{Link: 1}, wire.MustName(label+"._ipp._tcp.local")), want)
	}
	dnstest.Equal(t, "Ink over IPv6", n.serviceOrigin(dnssd.Scope{Only: inet.IPv6}, wire.MustName("Ink._ipp._tcp.local")), dnssd.Origin{})
	dnstest.Equal(t, "the host's address", n.recordOrigin(dnssd.Scope{}, address("pi.local", "192.0.2.1")), dnssd.Origin{Local: true})
	dnstest.Equal(t, "on another link", n.recordOrigin(dnssd.Scope{Link: 2}, address("pi.local", "192.0.2.1")), dnssd.Origin{})
	dnstest.Equal(t, "a group's", n.recordOrigin(dnssd.Scope{}, printer("Ink", 1)[2].Record), dnssd.Origin{Local: true, Owner: ":1.7"})
	var listed []string
	for _, name := range n.groupNames() {
		listed = append(listed, fmt.Sprint(name.Name.First(), " ", name.Kind, " ", name.State, " ", name.Origin))
	}
	dnstest.Lines(t, "status", listed, "Ink service established client :1.7", "Far service established client :1.7")
}

func TestHiddenAddressesAndSilentLinks(t *testing.T) {
	t.Parallel()
	sent := func(c Config) string {
		s := newSim(t, 1)
		c.Host, c.Services = "pi", []dnssd.Service{ipp}
		s.add(c, newLink(1, "192.0.2.1/24", "fe80::1/64"))
		var types []string
		for _, r := range cacheOf(s.run(time.Minute)) {
			if r.Type.IsAddress() || r.Type == wire.TypeSRV {
				types = append(types, r.Type.String())
			}
		}
		return strings.Join(slices.Sorted(slices.Values(types)), " ")
	}
	dnstest.Equal(t, "all", sent(Config{}), "A AAAA SRV")
	dnstest.Equal(t, "no IPv6", sent(Config{Hidden: inet.IPv6}), "A SRV")
	dnstest.Equal(t, "none", sent(Config{Hidden: inet.IPv4 | inet.IPv6}), "SRV")
	dnstest.Equal(t, "silent", sent(Config{Silent: []int{1}}), "")
}

func TestAStaticHostMayHaveReverseRecords(t *testing.T) {
	t.Parallel()
	addrs := []netip.Addr{netip.MustParseAddr("192.0.2.40"), netip.MustParseAddr("192.0.2.41")}
	s, _ := settled(t, Config{Host: "pi", Hosts: []Host{{Name: wire.MustName("cam.local"), Addrs: addrs, Reverse: addrs[:1]}}})
	dnstest.Lines(t, "answers", answers(s.ask(query("40.2.0.192.in-addr.arpa PTR", "41.2.0.192.in-addr.arpa PTR"))), "40.2.0.192.in-addr.arpa. 120 PTR cam.local.!")
}

func TestANameIsProbedOnceItGetsAddresses(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, pi)
	n := s.add(Config{Host: "pi", Hidden: inet.IPv4})
	dnstest.Equal(t, "packets without addresses", len(s.run(time.Minute)), 0)
	s.configure(n, pi)
	if got := answers(s.run(time.Minute)); slices.Contains(got, "pi.local. 120 A 192.0.2.2!") {
		t.Errorf("it used another's name: %q", got)
	}
	dnstest.Lines(t, "names", n.states(), "pi-2.local established")
}
