package upstream

import (
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestExemptNamesAreAskedAsWithoutValidation(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		tr.opts.Trust.Insecure, tr.opts.Trust.Own = names("listed.example"), names("signed.example")
		exempt := []string{
			"nas.corp.local.", "nas.home.arpa.", "1.0.0.10.in-addr.arpa.", "1.0.31.172.in-addr.arpa.", "1.1.168.192.in-addr.arpa.",
			"1.0.127.100.in-addr.arpa.", "1.d.f.ip6.arpa.", "a.b.listed.example.", "a.link.example.", "signed.example.",
		}
		srv := s.server()
		u := validating(srv)
		u.Insecure = names("link.example")
		g := s.f.Configure(tr.opts, u)[0]
		for _, name := range exempt {
			srv.set(name + " A 192.0.2.9")
			s.ask(g, strings.ToUpper(name)).is("192.0.2.9").judged(lookup.Insecure)
		}
		for _, x := range srv.queries("") {
			dnstest.Equal(s, x.name()+" DO or CD", x.wantsSignatures() || x.CheckingDisabled, false)
		}
		for _, name := range []string{signedName, "1.0.32.172.in-addr.arpa.", "1.0.128.100.in-addr.arpa.", "unlisted.example."} {
			srv.set(name + " A 192.0.2.9")
			s.ask(g, name).is("SERVFAIL")
		}
	})
}

func TestAnchorOverrulesAnExemptionAboveIt(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		tr.opts.Trust.Insecure = names("example")
		tr.opts.Trust.Anchors = dnstest.Must(anchors.Parse("test", tr.zones["signed.example."].String()))
		g := tr.validate(tr.relay())
		s.ask(g, signedName).judged(lookup.Secure)
		s.ask(g, "elsewhere.").judged(lookup.Insecure)
	})
}

func TestAliasOutOfAnExemptDomainIsValidated(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree("out.unsigned.example. CNAME "+signedName, "in.signed.example. CNAME www.unsigned.example.")
		tr.opts.Trust.Insecure = names("unsigned.example")
		srv := tr.relay()
		g := tr.validate(srv)
		s.ask(g, "out.unsigned.example.").is(signedName + " 192.0.2.80").judged(lookup.Insecure)
		s.f.Flush()
		tr.serve(srv, forge)
		s.ask(g, "out.unsigned.example.").is("SERVFAIL")
		s.ask(g, "in.signed.example.").is("www.unsigned.example. 203.0.113.66").judged(lookup.Insecure)
		s.f.Flush()
		tr.serve(srv, strip)
		s.ask(g, "out.unsigned.example.").is(signedName + " 192.0.2.80").judged(lookup.Insecure)
	})
}

func TestPrivateDomainThatThePublicTreeLacks(t *testing.T) {
	for domain, public := range map[string]string{
		"corp.internal.":           "internal.",
		"a.corp.unsigned.example.": "corp.unsigned.example.",
		"corp.signed.example.":     "corp.signed.example.",
	} {
		t.Run(domain, func(t *testing.T) {
			simulate(t, func(s *sim) {
				tr := s.tree()
				inside, outside := s.server("db."+domain+" A 10.0.0.1", "nas."+domain+" A 10.0.0.2"), tr.relay()
				g, _ := tr.split(domain, inside, outside)
				s.ask(g, "db."+domain).is("10.0.0.1").judged(lookup.Insecure)
				for _, x := range outside.queries("") {
					if !dns.IsSubDomain(x.name(), public) {
						s.Errorf("the public server was asked for %s", x.name())
					}
				}
				outside.silence()
				time.Sleep(day)
				s.ask(g, "nas."+domain).is("10.0.0.2").within(simRTT)
			})
		})
	}
}

func TestPrivateDomainAtARouterThatDropsEDNS(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		router := s.server("nas.lan. A 10.0.0.2")
		router.only(func(x query) bool { return x.IsEdns0() == nil })
		g, _ := tr.split("lan.", router, tr.relay())
		s.ask(g, "nas.lan.").is("10.0.0.2").within(time.Second)
	})
}

func TestRouteAloneExemptsNothing(t *testing.T) {
	for name, damage := range map[string]func(*dns.Msg){
		"it exists":      func(*dns.Msg) {},
		"forged absence": about(dns.TypeDS, func(m *dns.Msg) { m.Rcode, m.Answer = dns.RcodeNameError, nil }),
		"no word":        func(m *dns.Msg) { m.Rcode, m.Answer = dns.RcodeServerFailure, nil },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				tr := s.tree("alias.signed.example. CNAME www.unsigned.example.")
				inside, outside := s.server(signedName+" A 10.0.0.1", "alias.signed.example. A 10.0.0.1"), tr.relay(damage)
				for _, domain := range []string{"signed.example.", signedName} {
					g, _ := tr.split(domain, inside, outside)
					s.ask(g, signedName).is("SERVFAIL")
				}
				g, _ := tr.split("alias.signed.example.", inside, outside)
				s.ask(g, "alias.signed.example.").is("SERVFAIL")
			})
		})
	}
}

func TestADenialFromAboveTheAnchorExemptsNothing(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		tr.opts.Trust.Anchors = dnstest.Must(anchors.Parse("test", tr.zones["signed.example."].String()))
		deny := about(dns.TypeDS, func(m *dns.Msg) {
			m.Rcode, m.Answer = dns.RcodeNameError, nil
			m.Ns = lab.Records("example. NSEC z.example. NSEC", "example. RRSIG NSEC 15 1 60 20300101000000 20000101000000 1 example. AAAA")
		})
		g, _ := tr.split(signedName, s.server(signedName+" A 10.0.0.1"), tr.relay(deny))
		s.ask(g, signedName).is("SERVFAIL")
	})
}

func TestKeysOfARoutedZoneComeByTheRoutes(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		// It has only its own zone, and so not the DS record.
		inside := tr.relay(func(m *dns.Msg) {
			if q := m.Question[0]; q.Qtype == dns.TypeDS || !dns.IsSubDomain("signed.example.", q.Name) {
				m.Rcode, m.Answer = dns.RcodeRefused, nil
			}
		})
		outside := tr.relay()
		g, _ := tr.split("signed.example.", inside, outside)
		s.ask(g, signedName).is("192.0.2.80").judged(lookup.Secure)
		dnstest.Equal(s, "public questions", outside.asked(), ". DNSKEY, example. DNSKEY, example. DS, signed.example. DS")
	})
}

func TestPrivateDomainThatAppearsIsValidated(t *testing.T) {
	simulate(t, func(s *sim) {
		before := s.tree()
		after := &tree{sim: s, zones: before.zones, records: append(lab.Records("corp.example. TXT here"), before.records...)}
		outside := before.relay()
		g, _ := before.split("corp.example.", s.server("db.corp.example. 86400 A 10.0.0.1"), outside)
		s.ask(g, "db.corp.example.").is("10.0.0.1")
		after.serve(outside)
		time.Sleep(maxProofLife)
		resolve(s, g, request("db.corp.example.", wire.TypeMX))
		time.Sleep(time.Second)
		s.ask(g, "db.corp.example.").is("SERVFAIL")
	})
}

func TestLookupUnderWayKeepsTheRoutesThatItBeganWith(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		outside := tr.relay()
		g, _ := tr.split("signed.example.", tr.relay(), outside)
		time.AfterFunc(simRTT/2, func() {
			tr.opts.Trust.Private, tr.opts.Route = nil, func(wire.Name) []int { return []int{0} }
			tr.validate(outside)
		})
		s.ask(g, signedName).judged(lookup.Secure)
		dnstest.Equal(s, "public questions", len(outside.queries("signed.example.")), 0)
	})
}

func TestRouterThatKeepsTheQuestionForItsDomainsDS(t *testing.T) {
	for name, keep := range map[string]func(query){
		"denies":  func(x query) { x.send(x.reply(dns.RcodeNameError)) },
		"refuses": func(x query) { x.send(x.reply(dns.RcodeRefused)) },
		"drops":   func(query) {},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				tr := s.tree()
				tr.opts.Trust.Private = names("lan", "example")
				router := s.server()
				router.handle(func(x query) {
					m := x.reply(dns.RcodeSuccess)
					switch x.name() {
					case "lan.", "example.":
						keep(x)
						return
					case "lan0.", "example0.":
						m.Rcode, m.Ns = dns.RcodeNameError, tr.signed(".", lab.Records(". NSEC example. SOA")...)
						m.Ns = append(m.Ns, tr.signed(".", lab.Records("example. NSEC . NS DS")...)...)
					case "nas.lan.", "nas.example.":
						m.Answer = lab.Records(x.name() + " A 10.0.0.2")
					default:
						m = tr.lookUp(x)
					}
					x.send(m)
				})
				g := tr.validate(router)
				s.ask(g, "nas.lan.").is("10.0.0.2").judged(lookup.Insecure).within(2 * time.Second)
				s.ask(g, "nas.example.").is("SERVFAIL")
			})
		})
	}
}

func TestRoutedDomainThatIsAnUnsignedZoneOutlastsTheUplink(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		inside, outside := s.server("db.unsigned.example. A 10.0.0.1", "nas.unsigned.example. A 10.0.0.2"), tr.relay()
		g, _ := tr.split("unsigned.example.", inside, outside)
		s.ask(g, "db.unsigned.example.").is("10.0.0.1").judged(lookup.Insecure)
		outside.silence()
		time.Sleep(day)
		s.ask(g, "nas.unsigned.example.").is("10.0.0.2").within(simRTT)
	})
}
