package querier

import (
	"net/netip"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	deniesA    = "!plug.local. 4500 NSEC plug.local. AAAA"
	deniesAAAA = "!plug.local. 4500 NSEC plug.local. A"
	plugNear   = "!plug.local. 120 AAAA fe80::9"
)

func TestOverheardDenialIsCheckedOnTheLink(t *testing.T) {
	const instance, asked = "x._ipp._tcp.local", 30 * time.Second
	for name, c := range map[string]struct {
		lookup    mdns.Lookup
		overheard []string
		// other is what a second stack on the host answers.
		other string
		data  []string
	}{
		"A":       {question("plug.local", wire.TypeA), []string{plugAAAA, deniesA}, plugA, []string{"192.0.2.9"}},
		"any":     {anyFamily("plug.local"), []string{plugAAAA, deniesA}, plugA, []string{"192.0.2.9", "2001:db8::9"}},
		"AAAA":    {question("plug.local", wire.TypeAAAA), []string{plugA, deniesAAAA}, plugAAAA, []string{"2001:db8::9"}},
		"TXT":     {question(instance, wire.TypeTXT), []string{instance + ". 4500 NSEC " + instance + ". SRV"}, instance + `. 120 TXT "a"`, []string{`"a"`}},
		"proxied": {mdns.Lookup{Name: wire.MustName("plug.local"), Type: wire.TypeA, Remote: true}, []string{plugAAAA, deniesA}, plugA, []string{"192.0.2.9"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t, lan)
			s.hear(c.overheard...)
			s.until(asked)
			k := s.begin(c.lookup)
			s.hear(c.overheard...) // the stack that denies it is the quicker
			s.until(asked + 110*ms)
			s.hear(c.other)
			s.wantEnd(k, asked+110*ms, mdns.Answered, c.data...)
		})
	}
}

func TestDenialThatHoldsCostsOneWaitAndFewQueries(t *testing.T) {
	s := newSim(t, lan)
	s.hear("!plug.local. 4500 AAAA 2001:db8::9", deniesA)
	s.until(time.Hour / 6)
	s.wantSentAt()
	begun := s.at
	k := s.begin(question("plug.local", wire.TypeA))
	s.wantEnd(k, begun+120*ms, mdns.NoData)
	for at := begun + time.Second; at <= begun+100*time.Second; at += time.Second {
		s.until(at)
		s.wantEnd(s.begin(k), at, mdns.NoData)
	}
	s.wantSentAt(begun, begun+10*time.Second, begun+30*time.Second, begun+90*time.Second)
}

func TestDenialOfAInAReplyWaitsForASlowerStack(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeA))
	s.hear(plugAAAA, deniesA)
	s.until(110 * ms)
	s.hear(plugA)
	s.wantEnd(k, 110*ms, mdns.Answered, "192.0.2.9")
}

func TestDenialInAReplyIsNotCheckedAgain(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeAAAA))
	s.hear("!plug.local. 4500 A 192.0.2.9", deniesAAAA)
	s.until(10 * time.Minute)
	s.wantEnd(s.begin(k), s.at, mdns.NoData)
	s.wantEnd(s.begin(question("plug.local", wire.TypeHTTPS)), s.at, mdns.NoData)
	s.wantSentAt(0)
}

func TestClientWithAnAddressDoesNotWaitForTheCheckOfADenial(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA, deniesAAAA)
	s.until(time.Second)
	s.wantEnd(s.begin(anyFamily("plug.local")), time.Second, mdns.Answered, "192.0.2.9")
	s.wantSentAt(time.Second)
}

type routeTo netip.Prefix

func (r routeTo) OnLink(_ int, addr netip.Addr) bool { return netip.Prefix(r).Contains(addr) }

func TestWhichAddressesAreReachable(t *testing.T) {
	routed := func(prefix string) inet.Link {
		l := lan
		l.Routes = routeTo(netip.MustParsePrefix(prefix))
		return l
	}
	for name, c := range map[string]struct {
		link   inet.Link
		record string
		want   bool
	}{
		"in the subnet":               {lan, "A 192.0.2.9", true},
		"IPv6 in the subnet":          {dualLAN, "AAAA 2001:db8::9", true},
		"in a routed subnet":          {routed("203.0.113.0/24"), "A 203.0.113.9", true},
		"169.254/16 with a route":     {routed("169.254.0.0/16"), "A 169.254.0.9", true},
		"169.254/16 without":          {lan, "A 169.254.0.9", false},
		"in another link's subnet":    {lan, "A 198.51.100.9", false},
		"in a family that we lack":    {routed("2001:db8::/64"), "AAAA 2001:db8::9", false},
		"fe80::, which needs a scope": {inet.Link{Index: 2, Families: inet.IPv6, Addrs: prefixes("fe80::1/64")}, "AAAA fe80::8", false},
	} {
		s := newSim(t, c.link, wlan)
		k := s.begin(anyFamily("plug.local"))
		s.hear(plugNear, "!plug.local. 120 "+c.record)
		s.until(time.Second)
		dnstest.Equal(t, name, s.finished[k].Reachable, c.want)
	}
}

func TestReachableAddressesComeFirst(t *testing.T) {
	s := newSim(t, lan)
	s.hear("!plug.local. 120 A 172.17.0.1", plugA, "!plug.local. 120 A 198.51.100.9", "!plug.local. 120 A 192.0.2.3")
	s.wantEnd(s.begin(question("plug.local", wire.TypeA)), 0, mdns.Answered, "192.0.2.9", "192.0.2.3", "172.17.0.1", "198.51.100.9")
}

type noRoutes struct{ testing.TB }

func (r noRoutes) OnLink(_ int, addr netip.Addr) bool {
	r.Errorf("asked for a route to %s", addr)
	return false
}

func TestUsualAnswersNeedNoRoutes(t *testing.T) {
	l := dualLAN
	l.Routes = noRoutes{t}
	for _, heard := range [][]string{{plugA, plugNear, "!plug.local. 120 AAAA fd00::9"}, {"!plug.local. 120 A 10.0.0.9"}} {
		s := newSim(t, l)
		k := s.begin(anyFamily("plug.local"))
		s.hear(heard...)
		s.until(time.Second)
		dnstest.Equal(t, "addresses", len(s.finished[k].Records), len(heard))
	}
}

func TestUnreachableIPv4AddressWaitsForIPv6(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(anyFamily("plug.local"))
	s.hear("!plug.local. 120 A 169.254.0.9")
	s.until(110 * ms)
	s.hear(plugNear)
	s.wantEnd(k, 110*ms, mdns.Answered, "169.254.0.9", "fe80::9")
}
