package proxy

import (
	"strings"
	"testing"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

// The examples of RFC 8766, by section.
func TestExamplesOfTheRFC(t *testing.T) {
	t.Parallel()
	const ip6Zone = "8.7.6.5.4.3.2.1.8.b.d.0.1.0.0.2.ip6.arpa."
	ip6Name := "2" + strings.Repeat(".0", 15) + "." + ip6Zone
	single := strings.Replace(building, "host_domain", "# host_domain", 1)
	for _, tc := range []struct {
		section, config, name string
		typ                   wire.Type
		firstAsked            string
		want                  []string
	}{
		{"5.1 and 5.5 browse", building, "_ipp._tcp" + rich, wire.TypePTR, "_ipp._tcp.local. PTR", []string{"_ipp._tcp" + rich + " 10 PTR " + printer}},
		{"5.3 and 5.5 SRV", building, printer, wire.TypeSRV, "my printer._ipp._tcp.local. SRV", []string{printer + " 10 SRV 0 0 631 prnt.bldg-1.example.com."}},
		{"5.3 address", building, "prnt.bldg-1.example.com.", wire.TypeA, "prnt.local. A", []string{"prnt.bldg-1.example.com. 10 A 203.0.113.2"}},
		{"5.3 one domain", single, printer, wire.TypeSRV, "my printer._ipp._tcp.local. SRV", []string{printer + " 10 SRV 0 0 631 prnt" + rich}},
		{"5.3 host in the rich-text zone", building, "prnt" + rich, wire.TypeA, "prnt.local. A", []string{"prnt" + rich + " 10 A 203.0.113.2"}},
		{"5.4 IPv4 zone", building, "113.0.203.in-addr.arpa.", wire.TypeSOA, "", []string{"113.0.203.in-addr.arpa." + soaData}},
		{"5.4 IPv6 zone", building, ip6Zone, wire.TypeSOA, "", []string{ip6Zone + soaData}},
		{"5.4 and 5.5 reverse", building, "2.113.0.203.in-addr.arpa.", wire.TypePTR, "2.113.0.203.in-addr.arpa. PTR", []string{"2.113.0.203.in-addr.arpa. 10 PTR prnt.bldg-1.example.com."}},
		{"5.4 IPv6 reverse", building, ip6Name, wire.TypePTR, ip6Name + " PTR", []string{ip6Name + " 10 PTR prnt.bldg-1.example.com."}},
		{"5.5 reverse with one domain", single, "2.113.0.203.in-addr.arpa.", wire.TypePTR, "2.113.0.203.in-addr.arpa. PTR", []string{"2.113.0.203.in-addr.arpa. 10 PTR prnt" + rich}},
		{"5.5 CNAME", building, "thing.bldg-1.example.com.", wire.TypeA, "thing.local. A", []string{"thing.bldg-1.example.com. 10 CNAME prnt.bldg-1.example.com.", "prnt.bldg-1.example.com. 10 A 203.0.113.2"}},
		{"5.5 CNAME in the rich-text zone", building, "thing" + rich, wire.TypeCNAME, "thing.local. A", []string{"thing" + rich + " 10 CNAME prnt.bldg-1.example.com."}},
		{"5.5.5 adminurl", building, printer, wire.TypeTXT, "my printer._ipp._tcp.local. TXT", []string{printer + ` 10 TXT "rp=prnt.local" "adminurl=http://printername.bldg-1.example.com/status.html"`}},
	} {
		t.Run(tc.section, func(t *testing.T) {
			t.Parallel()
			simulate(t, tc.config, func(s *sim) {
				s.setDevices(printerPTR, printerSRV, printerA, "thing.local. CNAME prnt.local.",
					`My\ Printer._ipp._tcp.local. TXT "rp=prnt.local" "adminurl=http://printername.local/status.html"`,
					"2.113.0.203.in-addr.arpa. PTR prnt.local.", ip6Name+" PTR prnt.local.")
				s.expect(tc.name, tc.typ, tc.want...)
				if asked := append(s.questions(), "0s "); asked[0] != "0s "+tc.firstAsked {
					t.Errorf("the link was asked %q, want %q first", asked, tc.firstAsked)
				}
			})
		})
	}
}

func TestDomainEnumerationExample(t *testing.T) {
	t.Parallel()
	const domains = `browse_domains = ["Building 1.example.com", "Building 2.example.com", "Building 3.example.com", "Building 4.example.com"]
multicast_enumeration = true`
	want := func(parent, ttl string) (lines []string) {
		for _, pair := range []string{"b1", "b2", "b3", "b4", "db1", "lb1"} {
			label, number := pair[:len(pair)-1], pair[len(pair)-1:]
			lines = append(lines, label+"._dns-sd._udp"+parent+" "+ttl+" PTR Building "+number+".example.com.")
		}
		return lines
	}
	simulate(t, building+domains, func(s *sim) {
		for _, parent := range []string{rich, ".bldg-1.example.com.", ".0.113.0.203.in-addr.arpa.", strings.Repeat(".0", 16) + ".8.7.6.5.4.3.2.1.8.b.d.0.1.0.0.2.ip6.arpa."} {
			lines := want(parent, "10")
			s.expectAfter(0, "b._dns-sd._udp"+parent, wire.TypePTR, lines[:4]...)
			s.expectAfter(0, "db._dns-sd._udp"+parent, wire.TypePTR, lines[4])
			s.expectAfter(0, "lb._dns-sd._udp"+parent, wire.TypePTR, lines[5])
			s.expectAfter(0, "r._dns-sd._udp"+parent, wire.TypePTR)
			s.expectAfter(0, "dr._dns-sd._udp"+parent, wire.TypePTR)
		}
		dnstest.Equal(t, "questions", s.questions(), nil)
		dnstest.Equal(t, "multicast", dnstest.Texts(s.proxies[0].MulticastRecords()), want(".local.", "4500"))
	})
}

func TestTiming(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		s.expectAfter(6*time.Second, printer, wire.TypeTXT)
		s.expectAfter(0, printer, wire.TypeTXT) // a resolver asks again at once
		time.Sleep(time.Minute)
		const q = " my printer._ipp._tcp.local. TXT"
		dnstest.Equal(t, "a miss", s.questions(), []string{"0s" + q, "1s" + q, "3s" + q})

		const address = "prnt.bldg-1.example.com. 10 A 203.0.113.2"
		time.AfterFunc(4*time.Second, func() { s.startAnnouncing(printerA) })
		s.expectAfter(4*time.Second, "prnt.bldg-1.example.com", wire.TypeA, address)
		s.questions()
		s.expectAfter(0, "prnt.bldg-1.example.com", wire.TypeA, address)
		time.Sleep(5 * time.Second)
		dnstest.Equal(t, "a cached answer", s.questions(), nil)

		time.AfterFunc(time.Second, func() { s.startAnnouncing(`My\ Printer._ipp._tcp.local. NSEC My\ Printer._ipp._tcp.local. SRV`) })
		s.expectAfter(time.Second, printer, wire.TypeTXT)
	})
}

func TestAdministrativeQuestionsAreAnsweredAtOnce(t *testing.T) {
	t.Parallel()
	simulate(t, building+`fellows = ["proxy2.example.com", "PROXY.example.com"]`, func(s *sim) {
		for _, zone := range []string{rich, ".bldg-1.example.com.", ".113.0.203.in-addr.arpa."} {
			apex := zone[1:]
			s.expectAfter(0, apex, wire.TypeSOA, apex+soaData)
			s.expectAfter(0, apex, wire.TypeNS, apex+" 10 NS proxy.example.com.", apex+" 10 NS proxy2.example.com.")
			s.expectAfter(0, apex, wire.TypeNSEC, apex+` 10 NSEC \000.`+wire.MustName(apex).ZoneFile()+" NS SOA NSEC")
			for _, t := range []wire.Type{wire.TypeA, wire.TypeDS, wire.TypeTXT} {
				s.expectAfter(0, apex, t)
			}
			for _, t := range []wire.Type{wire.TypeSOA, wire.TypeNS, wire.TypeDS} {
				s.expectAfter(0, "2"+zone, t)
			}
			for _, service := range []string{"_dns-llq._udp", "_dns-llq._tcp", "_DNS-LLQ-TLS._tcp", "_dns-push-tls._tcp", "_dns-update._udp", "_dns-update._tcp", "_dns-update-tls._tcp"} {
				s.expectAfter(0, service+zone, wire.TypeSRV)
			}
			// As a resolver asks that minimises its questions.
			for _, step := range []string{"_", "_tcp", "_ipp._tcp", "_sub._ipp._tcp", "My Printer._ipp._tcp"} {
				s.expectAfter(0, step+zone, wire.TypeA)
			}
		}
		s.expectAfter(0, "2.113.0.203.in-addr.arpa", wire.TypeA)
		s.expectAfter(0, "0.8.7.6.5.4.3.2.1.8.b.d.0.1.0.0.2.ip6.arpa", wire.TypePTR)
		time.Sleep(time.Hour)
		dnstest.Equal(t, "questions", s.questions(), nil)
	})
	simulate(t, building+"tls_cert = '/c'\ntls_key = '/k'\npush_port = 8853\nmailbox = 'a.b@example.org'", func(s *sim) {
		s.expectAfter(0, "_dns-push-tls._tcp"+rich, wire.TypeSRV, "_dns-push-tls._tcp"+rich+" 10 SRV 0 0 8853 proxy.example.com.")
		s.expectAfter(0, rich[1:], wire.TypeSOA, rich[1:]+` 10 SOA proxy.example.com. a\.b.example.org. 0 7200 3600 86400 10`)
	})
}
