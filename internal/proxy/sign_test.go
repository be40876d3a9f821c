package proxy

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dns/zonekey"
	"dotlocal/internal/dnstest"
)

const hosts = ".bldg-1.example.com."

// signedSim is a sim whose zones are signed.
type signedSim struct{ *sim }

func simulateSigned(t *testing.T, scenario func(signedSim)) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		signedSim{s}.setKeys(dnstest.NewZoneKey())
		scenario(signedSim{s})
	})
}

func (s signedSim) setKeys(text string) {
	s.proxies[0].keyFile.Store(&keyFile{keys: dnstest.Must(zonekey.Parse("key", text))})
}

func (s signedSim) askDO(name string, t wire.Type, overUDP bool) lookup.Answer {
	req := lookup.Request{Question: wire.NewQuestion(wire.MustName(name), t), Client: someClient, DNSSECOK: true, Datagram: overUDP}
	if answer, ok := s.resolver.Cached(req); ok {
		return answer
	}
	return s.resolver.Resolve(s.t.Context(), req)
}

// verified returns the reply as miekg/dns reads it, without its signatures, of which
// every set must have a good one from every key of its zone.
func (s signedSim) verified(name string, t wire.Type) *dns.Msg {
	s.t.Helper()
	a := s.askDO(name, t, false)
	m := wire.Message{Questions: []wire.Question{wire.NewQuestion(wire.MustName(name), t)}, Answers: a.Answers, Authority: a.Authority, Additional: a.Additional}
	reply := dnstest.Unpack(s.t, m.Pack(nil, wire.MaxMessage))
	if a.Rcode != wire.NoError || reply.Truncated {
		s.t.Fatalf("%s %s: %s\n%s", name, t, a.Rcode, reply)
	}
	for _, section := range []*[]dns.RR{&reply.Answer, &reply.Ns, &reply.Extra} {
		all := *section
		*section = slices.DeleteFunc(slices.Clone(all), func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeRRSIG })
		checked := map[dns.RR_Header]bool{}
		for _, rr := range *section {
			h := *rr.Header()
			h.Rdlength = 0
			if !checked[h] {
				checked[h] = true
				s.verify(h, all)
			}
		}
	}
	return reply
}

func (s signedSim) verify(h dns.RR_Header, section []dns.RR) {
	s.t.Helper()
	atName := slices.DeleteFunc(slices.Clone(section), func(rr dns.RR) bool { return !strings.EqualFold(rr.Header().Name, h.Name) })
	set := slices.DeleteFunc(slices.Clone(atName), func(rr dns.RR) bool { return rr.Header().Rrtype != h.Rrtype })
	apex := s.resolver.zones.Load().find(wire.MustName(h.Name)).apex
	for _, key := range s.proxies[0].keys() {
		public := dnstest.RRs(apex.ZoneFile() + " DNSKEY " + key.DNSKEY(apex, 0).DataString())[0].(*dns.DNSKEY)
		if !slices.ContainsFunc(atName, func(rr dns.RR) bool {
			sig, ok := rr.(*dns.RRSIG)
			return ok && sig.Verify(public, set) == nil && sig.ValidityPeriod(time.Now().Add(22*time.Hour)) && sig.Hdr.Ttl == h.Ttl
		}) {
			s.t.Errorf("%s has no good signature of key %d in %v", &h, key.Tag(), atName)
		}
	}
}

// denied returns the NSEC record of a NODATA reply.
func (s signedSim) denied(name string, t wire.Type) *dns.NSEC {
	s.t.Helper()
	reply := s.verified(name, t)
	if len(reply.Ns) != 2 || reply.Ns[0].Header().Rrtype != dns.TypeSOA {
		s.t.Fatalf("%s %s is not denied:\n%s", name, t, reply)
	}
	return reply.Ns[1].(*dns.NSEC)
}

func types(records []dns.RR) (text string) {
	for _, rr := range records {
		text += " " + dns.Type(rr.Header().Rrtype).String()
	}
	return strings.TrimSpace(text)
}

func TestEverySetIsSignedInItsOwnZone(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		s.setKeys(dnstest.NewZoneKey() + dnstest.NewZoneKey())
		s.announce(printerPTR, printerSRV, printerA, `My\ Printer._ipp._tcp.local. TXT "a=b"`, "prnt.local. HINFO a b",
			"2.113.0.203.in-addr.arpa. PTR prnt.local.", "www.local. CNAME Prnt.local.", "x.local. HTTPS 1 Prnt.local. port=8443")
		for _, tc := range []struct {
			name               string
			t                  wire.Type
			answer, additional string
		}{
			{"_IPP._tcp" + strings.ToUpper(rich), wire.TypePTR, "PTR", "SRV TXT A"},
			{printer, wire.TypeSRV, "SRV", "A"},
			{"prnt" + hosts, wire.TypeANY, "A HINFO", ""},
			{"www" + hosts, wire.TypeA, "CNAME A", ""},
			{"x" + hosts, wire.TypeHTTPS, "HTTPS", ""},
			{"2.113.0.203.in-addr.arpa", wire.TypePTR, "PTR", ""},
			{"b._dns-sd._udp" + rich, wire.TypePTR, "PTR", ""},
		} {
			reply := s.verified(tc.name, tc.t)
			dnstest.Lines(t, tc.name, []string{types(reply.Answer), types(reply.Extra)}, tc.answer, tc.additional)
			plain, _ := s.askAs(someClient, tc.name, tc.t)
			dnstest.Equal(t, "records without DO", len(plain.Answers)+len(plain.Additional), len(reply.Answer)+len(reply.Extra))
		}
		for _, apex := range s.proxies[0].Zones() {
			dnstest.Equal(t, apex.String(), types(s.verified(apex.String(), wire.TypeANY).Answer), "SOA NS DNSKEY DNSKEY")
			dnstest.Equal(t, apex.String(), types(s.verified(apex.String(), wire.TypeDNSKEY).Answer), "DNSKEY DNSKEY")
		}
		s.expect("nobody"+hosts, wire.TypeA) // with the SOA alone
	})
}

func TestAZoneWithoutAKeyIgnoresDO(t *testing.T) {
	t.Parallel()
	simulate(t, building, func(s *sim) {
		for _, typ := range []wire.Type{wire.TypeDNSKEY, wire.TypeRRSIG, wire.TypeA} {
			if a := (signedSim{s}).askDO(hosts[1:], typ, true); len(a.Answers) != 0 || len(a.Authority) != 1 {
				t.Errorf("%s: %v", typ, a)
			}
		}
	})
}

func TestADenialLeavesOtherTypesOpen(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		s.announce(printerA, `prnt.local. TYPE4000 \# 1 00`, "www.local. CNAME prnt.local.")
		for _, name := range []string{"prnt" + hosts, "www" + hosts} {
			nsec := s.denied(name, wire.TypeAAAA)
			dnstest.Lines(t, name, []string{nsec.Hdr.Name, nsec.NextDomain}, "prnt"+hosts, `\000.prnt`+hosts)
			for _, open := range []uint16{dns.TypeA, dns.TypeTXT, dns.TypeSRV, dns.TypeHTTPS, dns.TypeURI, dns.TypeRRSIG, dns.TypeNSEC, 4000, 65280} {
				if !slices.Contains(nsec.TypeBitMap, open) {
					t.Errorf("%s is denied too", dns.Type(open))
				}
			}
			for _, fatal := range []uint16{dns.TypeAAAA, dns.TypeCNAME, dns.TypeDNAME, dns.TypeNS, dns.TypeSOA, dns.TypeDS, dns.TypeOPT, dns.TypeNXNAME} {
				if slices.Contains(nsec.TypeBitMap, fatal) {
					t.Errorf("%s is listed", dns.Type(fatal))
				}
			}
		}
		apex := s.denied(hosts[1:], wire.TypeDS).TypeBitMap
		if !slices.Contains(apex, dns.TypeSOA) || !slices.Contains(apex, dns.TypeNS) || !slices.Contains(apex, dns.TypeDNSKEY) {
			t.Errorf("the apex has only %v", apex)
		}
	})
}

func TestQuestionsForDNSSECsOwnTypes(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		s.announce(printerA)
		dnstest.Equal(t, "ANY of nothing", types(s.verified("nobody"+hosts, wire.TypeANY).Answer), "NSEC")
		for name, list := range map[string]string{"prnt" + hosts: "A RRSIG NSEC", "nobody" + hosts: "RRSIG NSEC"} {
			dnstest.Lines(t, name, dnstest.Texts(s.verified(name, wire.TypeNSEC).Answer), fmt.Sprintf("%s\t0\tIN\tNSEC\t\\000.%[1]s %s", name, list))
			s.denied(name, wire.TypeNSEC3)
			if a := s.askDO(name, wire.TypeRRSIG, true); len(a.Answers) != 1 || a.Answers[0].Type != wire.TypeRRSIG || len(a.Authority) != 0 {
				t.Errorf("RRSIG of %s: %v", name, a)
			}
		}
	})
}

func TestADeviceCannotSpeakForTheProxy(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		s.announce(printerA, "_x._tcp.local. PTR _dns-push-tls._tcp.local.", "_dns-push-tls._tcp.local. SRV 0 0 853 prnt.local.", "prnt.local. CDS 1 13 2 00")
		dnstest.Equal(t, "additional", types(s.verified("_x._tcp"+rich, wire.TypePTR).Extra), "A")
		s.denied("prnt"+hosts, wire.Type(dns.TypeCDS))
	})
}

func TestSuccessorSkipsNoName(t *testing.T) {
	z := &zone{apex: wire.MustName(strings.Repeat(strings.Repeat("z", 62)+".", 2))}
	top := strings.Repeat(`\255`, 63)
	middle := "." + strings.Repeat("m", 59) + "." + top + "."
	for name, want := range map[string]string{
		"a.":                    `\000.a.`,
		"ab" + middle:           `ab\000` + middle,
		"AbZ" + middle:          "ab{" + middle,
		"ab@" + middle:          "ab[" + middle,
		`a\255\255` + middle:    "b" + middle,
		`\255\255\255` + middle: middle[1:60] + `\000.` + top + ".",
		top + "." + top + ".":   "",
	} {
		owner, _ := wire.MustName(name).Join(z.apex)
		next := z.apex
		if want != "" {
			next, _ = wire.MustName(want).Join(z.apex)
		}
		if got := z.successor(owner); got != next {
			t.Errorf("after %s comes %s, want %s", owner, got, next)
		}
	}
}

func TestTheLongestListIsCutBeforeItIsSigned(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		for i := range 2000 {
			s.startAnnouncing(fmt.Sprintf("_ipp._tcp.local. 4500 PTR Printer-of-the-room-%d._ipp._tcp.local.", i))
		}
		s.announce(printerA)
		if n := len(s.verified("_ipp._tcp"+rich, wire.TypePTR).Answer); n < 500 || n > 600 {
			t.Errorf("%d services are listed", n)
		}
	})
}

func TestSignaturesAreReusedWhileTheyAreFresh(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		made := func() uint64 { return s.resolver.signer.counts().Made }
		s.announce("nas.local. 12 A 203.0.113.5", "nas.local. 12 A 203.0.113.6")
		s.verified("nas"+hosts, wire.TypeA)
		time.Sleep(5 * time.Second)
		s.verified("NaS"+hosts, wire.TypeA)
		dnstest.Equal(t, "signatures, with another TTL and letter case", made(), 1)
		s.announce("nas.local. 12 A 203.0.113.7")
		s.verified("nas"+hosts, wire.TypeA)
		s.setKeys(dnstest.NewZoneKey())
		s.verified("nas"+hosts, wire.TypeA)
		dnstest.Equal(t, "signatures, with other data and another key", made(), 3)
		for range 60 {
			s.verified(hosts[1:], wire.TypeSOA)
			time.Sleep(31 * time.Minute)
		}
		dnstest.Equal(t, "signatures, after 31 hours", made(), 3+30)
	})
}

func TestASteppedClockEndsReuse(t *testing.T) {
	var s signer
	now := time.Now()
	s.keep(now, knownName, signatureID{}, "x")
	if _, ok := s.reuse(now.Add(-2*signatureReuse), signatureID{}); ok {
		t.Error("a signature from the future is reused")
	}
}

func TestMadeUpNamesTakeNothingFromDevices(t *testing.T) {
	simulateSigned(t, func(s signedSim) {
		s.announce(printerPTR, printerSRV, printerA)
		s.verified(printer, wire.TypeSRV)
		s.denied(rich[1:], wire.TypeA)
		before := s.resolver.signer.counts().Made
		var overUDP, overTCP lookup.Answer
		for i := range 1000 {
			overUDP = s.askDO(fmt.Sprintf("u%d._tcp%s", i, rich), wire.TypeA, true)
			overTCP = s.askDO(fmt.Sprintf("b._dns-sd._udp.t%d.113.0.203.in-addr.arpa", i), wire.TypePTR, false)
			s.askDO("_tcp"+rich, wire.Type(65280+i%200), true)
		}
		if !overUDP.Truncated || len(overUDP.Authority) > 0 || overTCP.Rcode != wire.ServFail {
			t.Errorf("past the bound: %v over UDP, %v over TCP", overUDP, overTCP)
		}
		s.verified(printer, wire.TypeSRV)
		dnstest.Equal(t, "signatures", s.resolver.signer.counts().Made-before, 1000)

		// These are a resolver's steps to a service, none of them signed before.
		for _, name := range []string{"_tcp" + rich, "_ipp._tcp" + rich, printer} {
			s.denied(name, wire.TypeA)
		}
		dnstest.Equal(t, "additional", types(s.verified("_ipp._tcp"+rich, wire.TypePTR).Extra), "SRV A")
		time.Sleep(time.Second)
		for i := range 400 {
			s.denied(fmt.Sprintf("later%d._tcp%s", i, rich), wire.TypeA)
		}
		dnstest.Equal(t, "kept", s.resolver.signer.classes[otherOverTCP].cache.Len(), signLimits[otherOverTCP].kept)
	})
}
