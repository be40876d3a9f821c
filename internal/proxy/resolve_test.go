package proxy

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestBrowseCarriesTheServicesRecords(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.announce(printerPTR, printerSRV, printerA, "prnt.local. AAAA fe80::2", "prnt.local. NSEC prnt.local. A AAAA", `My\ Printer._ipp._tcp.local. TXT "a=b"`)
		a, _ := s.expect("_IPP._tcp.bUILDING 1.example.com", wire.TypePTR, "_IPP._tcp.bUILDING 1.example.com. 10 PTR "+printer)
		dnstest.Equal(t, "additional", dnstest.Texts(a.Additional), []string{
			printer + " 10 SRV 0 0 631 prnt.bldg-1.example.com.", printer + ` 10 TXT "a=b"`, "prnt.bldg-1.example.com. 10 A 203.0.113.2",
		})
	})
}

func TestFirstBrowseGathersTheSlowerDevices(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		for i := range 70 {
			time.AfterFunc(20*time.Millisecond+time.Duration(i)*100*time.Millisecond/70, func() {
				s.startAnnouncing(fmt.Sprintf("_ipp._tcp.local. PTR p%d._ipp._tcp.local.", i), fmt.Sprintf("p%d._ipp._tcp.local. SRV 0 0 631 prnt.local.", i), printerA)
			})
		}
		time.AfterFunc(50*time.Millisecond, func() {
			if a, _ := s.askAs(someClient, "_IPP._tcp"+rich, wire.TypePTR); len(a.Answers) != 70 {
				t.Errorf("a repeated query got %d printers", len(a.Answers))
			}
		})
		if a, took := s.askAs(someClient, "_ipp._tcp"+rich, wire.TypePTR); len(a.Answers) != 70 || len(a.Additional) != maxDescribed+1 || took != 320*time.Millisecond {
			t.Errorf("%d printers and %d more records after %s", len(a.Answers), len(a.Additional), took)
		}
	})
}

func TestDataPassesAsItIs(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		const odd = `Büro\.\000\255 xn--bro-hoa._ipp._tcp`
		long := strings.Repeat(strings.Repeat("x", 59)+".", 4) + "local."
		s.announce(`B\195\188ro\.\000\255\ xn--bro-hoa._ipp._tcp.local. 3 SRV 1 2 3 cloud.example.org.`,
			"_ipp._tcp.local. PTR "+long, "_services._dns-sd._udp.local. PTR _ipp._tcp.local.",
			`x.local. TYPE65280 \# 7 056c6f63616c00`, "x.local. HTTPS 1 prnt.local. port=8443", "x.local. NS prnt.local.", "x.local. NSEC x.local. HTTPS")
		s.expect(odd+rich, wire.TypeSRV, odd+rich+" 3 SRV 1 2 3 cloud.example.org.")
		s.expect("_ipp._tcp"+rich, wire.TypePTR) // too long under the zone
		s.expect("_services._dns-sd._udp"+rich, wire.TypePTR, "_services._dns-sd._udp"+rich+" 10 PTR _ipp._tcp"+rich)
		s.expect("x.bldg-1.example.com", wire.TypeANY,
			`x.bldg-1.example.com. 10 TYPE65280 \# 7 056c6f63616c00`, `x.bldg-1.example.com. 10 HTTPS 1 prnt.bldg-1.example.com. port="8443"`)
	})
}

func TestAliasLoopEnds(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.announce("a.local. CNAME b.local.", "b.local. CNAME a.local.", "c.local. CNAME www.example.org.")
		s.expectAfter(0, "a.bldg-1.example.com", wire.TypeA, "a.bldg-1.example.com. 10 CNAME b.bldg-1.example.com.", "b.bldg-1.example.com. 10 CNAME a.bldg-1.example.com.")
		s.expectAfter(0, "c.bldg-1.example.com", wire.TypeA, "c.bldg-1.example.com. 10 CNAME www.example.org.")
	})
}

func TestNSECIsMadeFromAnANYQuery(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		const name = "prnt.bldg-1.example.com."
		s.announce(printerA, "prnt.local. NSEC prnt.local. A")
		s.setDevices(printerA, "prnt.local. AAAA fe80::2", `prnt.local. HINFO "a" "b"`)
		s.expect(name, wire.TypeNSEC, name+` 10 NSEC \000.`+name+" A HINFO NSEC")
		dnstest.Equal(t, "questions", s.questions(), []string{"0s prnt.local. ANY"})

		a, _ := s.askAs(someClient, name, wire.TypeNSEC3)
		hash := dns.HashName(name, dns.SHA1, 0, "")
		got := a.Answers[0].DataString()
		if !strings.HasPrefix(got, "1 0 0 - "+hash[:30]) || strings.Contains(got, hash) || !strings.HasSuffix(got, " A HINFO") {
			t.Errorf("NSEC3 is %q for the hash %s", got, hash)
		}
		s.expectAfter(6*time.Second, "nobody.bldg-1.example.com", wire.TypeNSEC)
	})
}

func TestSuccessorOfTheLongestName(t *testing.T) {
	t.Parallel()
	tail := strings.Repeat("."+strings.Repeat("x", 62), 4)[:250] + "."
	if got := new(zone).successor(wire.MustName("abc" + tail)); got.String() != "abd"+tail {
		t.Errorf("got %s", got)
	}
}

func TestUnusableRecordsAreSuppressed(t *testing.T) {
	t.Parallel()
	linkOnly := []string{printerPTR, printerSRV, "prnt.local. 120 A 169.254.1.2", "prnt.local. 120 AAAA fe80::2"}
	const listed = "_ipp._tcp" + rich + " 10 PTR " + printer
	simulate(t, building, func(s *sim) {
		s.setDevices(linkOnly...) // each record has to be asked for
		s.expect("_ipp._tcp"+rich, wire.TypePTR)
		s.expectAfter(0, printer, wire.TypeSRV)
		s.expectAfter(0, "prnt.bldg-1.example.com", wire.TypeA)
		s.expectAfter(0, "prnt.bldg-1.example.com", wire.TypeAAAA)

		// Only the PTR record is left in the cache when the device gets a lease.
		time.Sleep(10 * time.Minute)
		s.setDevices(printerPTR, printerSRV, printerA)
		s.expectAfter(0, "_ipp._tcp"+rich, wire.TypePTR)
		time.Sleep(time.Second)
		s.expectAfter(0, "_ipp._tcp"+rich, wire.TypePTR)
		time.Sleep(time.Second)
		s.expectAfter(0, "_ipp._tcp"+rich, wire.TypePTR, listed)
	})
	simulate(t, building+"keep_unusable = true", func(s *sim) {
		s.announce(linkOnly...)
		s.expect("_ipp._tcp"+rich, wire.TypePTR, listed)
		s.expect("prnt.bldg-1.example.com", wire.TypeAAAA, "prnt.bldg-1.example.com. 10 AAAA fe80::2")
	})
}

func TestUsableAddressMayComeInALaterPacket(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		time.AfterFunc(10*time.Millisecond, func() { s.startAnnouncing(printerSRV, "prnt.local. AAAA fe80::2") })
		time.AfterFunc(15*time.Millisecond, func() { s.startAnnouncing(printerSRV, printerA) })
		s.expect(printer, wire.TypeSRV, printer+" 10 SRV 0 0 631 prnt.bldg-1.example.com.")
	})
}

func TestPrivateAddressesStayInTheirRealm(t *testing.T) {
	t.Parallel()
	simulate(t, building+`realm = ["10.1.0.0/16"]`, func(s *sim) {
		s.announce(printerPTR, printerSRV, "prnt.local. A 192.168.1.2", "prnt.local. AAAA fd00::2")
		for client, want := range map[string]int{"10.1.1.1": 1, "10.2.1.1": 0, "::ffff:10.1.1.1": 1} {
			for name, typ := range map[string]wire.Type{"_ipp._tcp" + rich: wire.TypePTR, printer: wire.TypeSRV, "prnt" + rich: wire.TypeA, "prnt.bldg-1.example.com": wire.TypeAAAA} {
				if a, _ := s.askAs(netip.MustParseAddr(client), name, typ); len(a.Answers) != want {
					t.Errorf("%s asks for %s %s: %v", client, name, typ, a.Answers)
				}
			}
		}
	})
}

func TestMissingLinkFailsAndShowsNoOtherLink(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.setLinks(simLink(2, "eth1"))
		s.receive(2, parseRecords(printerA))
		if a, took := s.askAs(someClient, "prnt.bldg-1.example.com", wire.TypeA); a.Rcode != wire.ServFail || took != 0 {
			t.Errorf("%s %v after %s", a.Rcode, a.Answers, took)
		}
		s.expectAfter(0, rich[1:], wire.TypeSOA, rich[1:]+soaData)
	})
}

func TestSmallSubnetIsServedAddressByAddress(t *testing.T) {
	t.Parallel()
	simulate(t, strings.Replace(building, "113.0/24", "113.0/30", 1), func(s *sim) {
		const name = "2.113.0.203.in-addr.arpa."
		s.setDevices(name + " PTR prnt.local.")
		s.expect(name, wire.TypePTR, name+" 10 PTR prnt.bldg-1.example.com.")
		s.expect(name, wire.TypeSOA, name+soaData)
		if a, _ := s.askAs(someClient, "4.113.0.203.in-addr.arpa", wire.TypePTR); a.Rcode != wire.Refused {
			t.Errorf("outside the subnet: %s", a.Rcode)
		}
	})
}

func TestWaitingQueriesAreBounded(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		var clients sync.WaitGroup
		for range maxWaiting {
			clients.Go(func() { s.expectAfter(6*time.Second, printer, wire.TypeSRV) })
		}
		time.Sleep(time.Second)
		if a, took := s.askAs(someClient, printer, wire.TypeSRV); a.Rcode != wire.ServFail || took != 0 {
			t.Errorf("%s after %s", a.Rcode, took)
		}
		clients.Wait()
	})
}

func TestAdminURL(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		for _, tc := range [][2]string{
			{"adminurl=http://p.local", "adminurl=http://p.bldg-1.example.com"},
			{"AdminURL=https://P.LOCAL.:631/a.local?b=c.local", "AdminURL=https://P.bldg-1.example.com.:631/a.local?b=c.local"},
			{"adminurl=http://u:pw@p.local#top", "adminurl=http://u:pw@p.bldg-1.example.com#top"},
			{"adminurl=http://p.local.example.org/"}, {"adminurl=http://plocal/p.local"}, {"adminurl=http://[fe80::1]:80/"},
			{"adminurl=/go?to=http://p.local"}, {"adminurl="}, {"note=http://p.local/"},
			{"adminurl=http://p.local/" + strings.Repeat("x", 230)}, // would not fit
		} {
			r := wire.NewTXT(wire.Local, 1, "", tc[0])
			if tc[1] == "" {
				tc[1] = tc[0]
			}
			got, _ := s.proxies[0].zones[0].translateTXT(r).Strings()
			dnstest.Equal(t, tc[0], got, []string{"", tc[1]})
		}
	})
	if got := rehost("http://p.local/", wire.MustName("Building 1.example.com")); got != "http://p.Building%201.example.com/" {
		t.Errorf("in a rich-text zone: %s", got)
	}
}

func FuzzRehost(f *testing.F) {
	f.Add("http://u:p@printer.local.:631/x")
	f.Fuzz(func(t *testing.T, address string) {
		if got := rehost(address, wire.Local); !strings.EqualFold(got, address) && strings.ToValidUTF8(address, "") == address {
			t.Errorf("%q became %q", address, got)
		}
	})
}
