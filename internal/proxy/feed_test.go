package proxy

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const pushedPrinter = "+ 4500 PTR " + printer

func TestSubscriberSeesAServiceComeAndGo(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.announce(printerPTR, printerSRV, printerA)
		first, second := s.connect(someClient), s.connect(someClient)
		cancel := first.subscribe("_ipp._tcp"+rich, wire.TypePTR)
		first.expect(0, pushedPrinter)
		second.subscribe("_IPP._tcp"+rich, wire.TypePTR)
		second.expect(0, pushedPrinter)

		s.announce(strings.Replace(printerPTR, "4500", "0", 1))
		first.expect(time.Second, "- "+printer)
		cancel()
		s.announce(printerPTR)
		first.expect(0)
		second.expect(0, pushedPrinter, "- "+printer)

		second.Close()
		time.Sleep(time.Second)
		s.questions()
		time.Sleep(3 * time.Hour)
		dnstest.Equal(t, "questions with no subscriber", s.questions(), nil)
		if n := s.topics.watches.Load(); n != 0 || len(s.topics.byKey) != 0 {
			t.Errorf("%d watches and %d topics are left", n, len(s.topics.byKey))
		}
	})
}

func TestSubscriberSeesAServiceOnlyWhileItIsUsable(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		become := func(address string) {
			s.setDevices(printerPTR, printerSRV, address)
			s.announce(printerPTR, printerSRV, address)
		}
		become("prnt.local. 120 A 169.254.1.2")
		c := s.connect(someClient)
		c.subscribe("_ipp._tcp"+rich, wire.TypePTR)
		c.expect(3 * time.Hour)
		become(printerA)
		c.expect(3*time.Hour, pushedPrinter)
		time.Sleep(2 * time.Second)
		become("prnt.local. 120 A 169.254.1.2")
		c.expect(2*time.Second, "- "+printer)
	})
}

func TestSubscriberSeesAnAliasWhateverTheType(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		c := s.connect(someClient)
		c.subscribe("www.bldg-1.example.com", wire.TypeA)
		s.announce("www.local. 120 CNAME prnt.local.")
		c.expect(0, "+ 120 CNAME prnt.bldg-1.example.com.")
		s.announce("www.local. 0 CNAME prnt.local.")
		c.expect(time.Second, "- prnt.bldg-1.example.com.")
	})
}

func TestReconfirmRemovesOnlyWhatIsGone(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.setDevices(printerSRV, printerA)
		c := s.connect(someClient)
		c.subscribe(printer, wire.TypeSRV)
		c.expect(5*time.Second, "+ 120 SRV 0 0 631 prnt.bldg-1.example.com.")
		disputed := wire.NewSRV(wire.MustName(printer), 0, wire.SRV{Port: 631, Target: wire.MustName("prnt.bldg-1.example.com")})
		c.Reconfirm(disputed)
		c.expect(15 * time.Second)
		s.setDevices()
		stranger := s.connect(netip.MustParseAddr("198.51.100.1"))
		stranger.Reconfirm(disputed)
		c.expect(15 * time.Second)
		c.Reconfirm(disputed)
		c.expect(9 * time.Second)
		c.expect(time.Second, "- 0 0 631 prnt.bldg-1.example.com.")
	})
}

func TestSubscriptionFollowsItsInterface(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.setLinks(simLink(2, "eth1"))
		s.receive(2, parseRecords("prnt.local. A 203.0.113.99"))
		c := s.connect(someClient)
		c.subscribe("prnt.bldg-1.example.com", wire.TypeA)
		c.expect(time.Minute)
		s.setDevices(printerA)
		s.setLinks(simLink(1, "eth0"), simLink(2, "eth1"))
		c.expect(time.Second, "+ 120 A 203.0.113.2")
		s.setLinks(simLink(2, "eth1"), simLink(3, "eth0"))
		c.expect(time.Second, "- 203.0.113.2")
		s.receive(3, parseRecords(printerA))
		c.expect(0, "+ 120 A 203.0.113.2")
	})
}

func TestSubscriptionsOutsideTheRules(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		c, stranger := s.connect(someClient), s.connect(netip.MustParseAddr("198.51.100.1"))
		stranger.subscribe(printer, wire.TypeSRV)
		stranger.expect(0, "REFUSED")
		c.subscribe("prnt.local", wire.TypeA)
		c.subscribe("b._dns-sd._udp"+rich, wire.TypePTR)
		c.subscribe("prnt"+rich, wire.TypeNSEC)
		s.announce(printerA, "prnt.local. NSEC prnt.local. A")
		c.expect(time.Second, "+ 10 PTR "+rich[1:], "NOTAUTH")
		dnstest.Equal(t, "questions", s.questions(), nil)
	})
}

func TestSubscribersLeaveWatchesForThisMachine(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		src := &source{zones: *s.resolver.zones.Load(), topics: &s.topics}
		for i := range maxWatches + 1 {
			_, rcode := src.Subscribe(someClient, wire.NewQuestion(wire.MustName(fmt.Sprint("h", i, rich)), wire.TypeA), func() {})
			if (rcode == wire.ServFail) != (i == maxWatches) {
				t.Fatalf("subscription %d: %s", i, rcode)
			}
		}
	})
}
