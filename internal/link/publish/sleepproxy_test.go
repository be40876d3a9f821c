package publish

import (
	"net/netip"
	"testing"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

// newProxyMachine has two interfaces, of which the first is down.
func newProxyMachine(t *testing.T) *machine {
	m := newMachine(t)
	m.change(func(s *state.Machine) {
		s.Interfaces = []netlink.Interface{{Index: 2, Name: "eth0", Multicast: true}, {Index: 3, Name: "eth1", Multicast: true, Up: true}}
	})
	return m
}

func (m *machine) published() (names []string) {
	for _, n := range m.names() {
		names = append(names, n.Name.Short())
	}
	return names
}

func TestAnOfferPublishesOnlyWhatItNeedsWhileTheResponderIsOff(t *testing.T) {
	const offered = `80-70-70-70\.0 laptop._sleep-proxy._udp.local`
	m := newProxyMachine(t)
	turn := func(on bool) {
		m.reload(func(c *config.Config) { c.Responder.Enabled = on })
	}
	turn(false)
	o := dnstest.Must(m.OfferSleepProxy("eth0", "80-70-70-70.0 %h", 5400))
	for _, on := range []bool{false, true, false} {
		turn(on)
		_, shown := m.Status()
		dnstest.Equal(t, "the responder is in the status", shown, on)
		dnstest.Equal(t, "it is on", m.CheckOn() == nil, on)
		dnstest.Lines(t, "names", m.published(), "laptop.local", offered)
	}
	dnstest.Equal(t, "silent links", m.run.names.Silent, []int{3})
	dnstest.Equal(t, "its name", o.Name().Name.Short(), offered)
	o.Close()
	dnstest.Equal(t, "the responder runs afterwards", m.driver.Load() != nil, false)
}

func TestAnOfferThatCouldNotBeFoundSaysWhatToChange(t *testing.T) {
	for want, edit := range map[string]func(*config.Config){
		"dotlocal mdns on eth0":  func(c *config.Config) { c.MDNS.Enabled = false },
		"set addresses = true":   func(c *config.Config) { c.Responder.Addresses = false },
		"runs on eth0 already":   nil,
		"not in mdns.interfaces": func(c *config.Config) { c.MDNS.Interfaces = []string{"eth1"} },
	} {
		m := newProxyMachine(t)
		if edit != nil {
			m.reload(edit)
		} else {
			defer dnstest.Must(m.OfferSleepProxy("eth0", "first", 1)).Close()
		}
		_, err := m.OfferSleepProxy("eth0", "second", 1)
		dnstest.ErrorContains(t, err, want)
	}
	_, err := newProxyMachine(t).OfferSleepProxy("eth9", "first", 1)
	dnstest.ErrorContains(t, err, `no interface "eth9"`)
}

func TestAMalformedRecordIsNotHeld(t *testing.T) {
	o := dnstest.Must(newProxyMachine(t).OfferSleepProxy("eth0", "first", 1))
	defer o.Close()
	good := wire.NewAddress(wire.MustName("nas.local"), 120, netip.MustParseAddr("192.0.2.7"))
	dnstest.Must(o.Hold(inet.MAC{2}, 0, []wire.Record{good}))
	for kind, data := range map[wire.Type]string{wire.TypeA: "abc", wire.TypePTR: "\xc0\x0c", wire.TypeSRV: "\x00", wire.TypeTXT: "\x05ab", wire.TypeOPT: ""} {
		bad := good
		bad.Type, bad.Data = kind, data
		_, err := o.Hold(inet.MAC{2}, 0, []wire.Record{good, bad})
		dnstest.ErrorContains(t, err, "the "+kind.String()+" record of nas.local.")
	}
}
