package upstream

import (
	"fmt"
	"slices"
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

// judged checks the verdict, and that only a secure answer is authentic.
func (r seen) judged(want lookup.Verdict) seen {
	r.t.Helper()
	if !r.Validation.Is(want) || r.Authentic != (want == lookup.Secure) {
		r.t.Errorf("got %+v (authentic %v, %+v), want %s", r.Validation, r.Authentic, r.Error, want)
	}
	return r
}

func (t *tree) askWith(g lookup.Resolver, name string, do, cd bool) seen {
	req := request(name, wire.TypeA)
	req.DNSSECOK, req.CheckingDisabled = do, cd
	return resolve(t, g, req)
}

func TestColdLookupTakesTwoRoundTrips(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree("mail.signed.example. A 192.0.2.25")
		srv := tr.relay()
		g := tr.validate(srv)
		concurrently(20, func(int) { s.ask(g, signedName).is("192.0.2.80").judged(lookup.Secure).within(2 * simRTT) })
		dnstest.Equal(s, "questions", srv.asked(), ". DNSKEY, example. DNSKEY, example. DS, signed.example. DNSKEY, signed.example. DS, "+signedName+" A")
		for _, x := range srv.queries("") {
			dnstest.Equal(s, "DO and CD", x.wantsSignatures() && x.CheckingDisabled, true)
		}
		time.Sleep(time.Minute)
		s.ask(g, "mail.signed.example.").judged(lookup.Secure).within(simRTT)
		cached := s.ask(g, signedName).is("192.0.2.80").judged(lookup.Secure).within(0)
		dnstest.Equal(s, "leased", cached.Lease.Valid(s.f.cache.now()), true)
		s.ask(g, "www.unsigned.example.").is("192.0.2.81").judged(lookup.Insecure)
		dnstest.Equal(s, "verdicts", s.f.ValidationStatus().Verdicts, Verdicts{Secure: 2, Insecure: 1})
	})
}

func TestColdLookupInAnUnsignedZoneTakesTwoRoundTrips(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		s.ask(tr.validate(tr.relay()), "www.unsigned.example.").is("192.0.2.81").judged(lookup.Insecure).within(2 * simRTT)
	})
}

func TestSignaturesGoOnlyToClientsThatSetDO(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		g := tr.validate(tr.relay(func(m *dns.Msg) { m.Extra = append(m.Extra, lab.Records("bank.example. A 203.0.113.66")...) }))
		for _, do := range []bool{false, true, false, true} {
			for _, name := range []string{signedName, "absent.signed.example."} {
				a := tr.askWith(g, name, do, false).judged(lookup.Secure)
				all := slices.Concat(a.Answers, a.Authority)
				dnstest.Equal(s, name+" signed", hasType(all, wire.TypeRRSIG) || hasType(all, wire.TypeNSEC), do)
				dnstest.Equal(s, "additional records", len(a.Additional), 0)
			}
		}
		dnstest.Equal(s, "keys by type", len(resolve(s, g, request("signed.example.", wire.TypeDNSKEY)).Answers), 1)
	})
}

func TestBogusAnswerSendsTheQuestionToAnotherServer(t *testing.T) {
	for name, damage := range map[string]func(*dns.Msg){
		"forged":   forge,
		"stripped": strip,
		"no keys":  about(dns.TypeDNSKEY, func(m *dns.Msg) { m.Answer = nil }),
		"refuses":  about(dns.TypeDS, func(m *dns.Msg) { m.Rcode, m.Answer = dns.RcodeRefused, nil }),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				tr := s.tree()
				a, aaaa := s.askBoth(tr.validate(tr.relay(damage), tr.relay()), signedName)
				a.is("192.0.2.80").judged(lookup.Secure).within(8 * simRTT)
				aaaa.is("NOERROR").judged(lookup.Secure)
				dnstest.Equal(s, "TTL", a.Answers[0].TTL, 300)
			})
		})
	}
}

func TestBogusAnswerIsRememberedBriefly(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(forge)
		g := tr.validate(srv)
		for range 10 {
			s.ask(g, signedName).is("SERVFAIL").judged(lookup.Bogus).because(wire.ErrorBogus, signedName).unreachable(false)
		}
		dnstest.Equal(s, "queries", len(srv.queries(signedName)), 1)
		tr.serve(srv)
		time.Sleep(failureTTL)
		s.ask(g, signedName).is("192.0.2.80")
	})
}

func TestBadKeysCauseNoStorm(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(about(dns.TypeDNSKEY, func(m *dns.Msg) { m.Answer[0].(*dns.DNSKEY).Flags = dns.ZONE }))
		g := tr.validate(srv)
		for i := range 50 {
			s.ask(g, numbered(i)).judged(lookup.Bogus)
		}
		dnstest.Equal(s, "queries for the root's keys", len(srv.queries(".")), 1)
		tr.serve(srv)
		s.f.NetworkChanged()
		s.ask(g, numbered(49)).judged(lookup.Secure)
	})
}

func TestCheckingDisabledReturnsBogusDataToThatClientAlone(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(forge)
		g := tr.validate(srv)
		for range 2 {
			dnstest.Equal(s, "authentic", tr.askWith(g, signedName, false, true).is("203.0.113.66").Authentic, false)
			s.ask(g, signedName).is("SERVFAIL")
		}
		tr.serve(srv)
		time.Sleep(failureTTL)
		dnstest.Equal(s, "authentic", tr.askWith(g, signedName, false, true).is("192.0.2.80").Authentic, true)

		s.f.Flush()
		srv.handle(func(x query) {
			if x.isA() {
				x.send(tr.lookUp(x))
			}
		})
		tr.askWith(g, signedName, false, true).is("192.0.2.80").within(uncheckedWait + simRTT)
		s.ask(g, signedName).is("SERVFAIL")
	})
}

func TestNoUnvalidatedReplyGetsThrough(t *testing.T) {
	for name, handler := range map[string]func(query){
		"lame":   func(x query) { m := x.reply(dns.RcodeSuccess); m.RecursionAvailable, m.Extra = false, nil; x.send(m) },
		"denial": func(x query) { x.send(x.reply(dns.RcodeNameError)) },
		"truncated": func(x query) {
			m := x.reply(dns.RcodeSuccess, signedName+" A 203.0.113.66")
			m.Truncated = true
			x.send(m)
		},
		"cut": func(x query) {
			m := x.reply(dns.RcodeSuccess, signedName+" A 203.0.113.66", signedName+" A 203.0.113.67")
			m.Extra = nil
			b := lab.Pack(m)
			x.write(b[:len(b)-2])
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				tr := s.tree()
				srv := s.server()
				srv.reject("tcp")
				srv.handle(func(x query) {
					if x.name() == signedName && x.isA() {
						handler(x)
					} else {
						x.send(tr.lookUp(x))
					}
				})
				req := request(signedName, wire.TypeA)
				req.Datagram = true
				if a := resolve(s, tr.validate(srv), req); len(a.Answers) > 0 || a.Rcode != wire.ServFail && !a.Truncated {
					s.Errorf("got %+v", a.Answer)
				}
			})
		})
	}
}

func TestNoAnswerOutlastsItsSignature(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree("long.signed.example. 86400 A 192.0.2.82")
		tr.zones["signed.example."].until = time.Now().Add(1000 * time.Second)
		srv := tr.relay()
		g := tr.validate(srv)
		s.ask(g, signedName)
		if ttl := s.ask(g, "long.signed.example.").Answers[0].TTL; ttl > 1000 || ttl < 998 {
			s.Errorf("TTL %d", ttl)
		}
		srv.reject("udp")
		time.Sleep(900 * time.Second)
		stale := s.ask(g, signedName).is("192.0.2.80").because(wire.ErrorStaleAnswer, "")
		dnstest.Equal(s, "authentic", stale.Authentic, false)
		time.Sleep((100 - staleTTL + 1) * time.Second)
		s.ask(g, signedName).is("SERVFAIL")
	})
}

func TestStaleAnswerDoesNotHideABogusOne(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay()
		g := tr.validate(srv)
		s.ask(g, signedName)
		tr.serve(srv, forge)
		time.Sleep(time.Hour)
		s.ask(g, signedName).is("SERVFAIL").judged(lookup.Bogus)
	})
}

func TestServersADCountsOnlyWithoutValidation(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(func(m *dns.Msg) { m.AuthenticatedData = true })
		off, on := specs(srv), validating(srv)
		off.TrustAD, on.TrustAD = true, true
		a := s.ask(s.f.Configure(tr.opts, off)[0], "www.unsigned.example.")
		if x := srv.queries(""); !a.Authentic || a.Validation != nil || len(x) != 1 || x[0].wantsSignatures() || x[0].CheckingDisabled {
			s.Errorf("got %+v for %v", a.Answer, x)
		}
		s.ask(s.f.Configure(tr.opts, on)[0], "www.unsigned.example.").judged(lookup.Insecure)
	})
}

func TestChangeOfTrustTakesEffectAtOnce(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(forge)
		s.ask(tr.validate(srv), signedName).is("SERVFAIL")
		tr.opts.Trust.Insecure = names("Signed.Example")
		s.ask(tr.validate(srv), signedName).is("203.0.113.66").judged(lookup.Insecure)

		tr.serve(srv)
		tr.opts.Trust.Insecure = nil
		g := tr.validate(srv)
		lease := s.ask(g, signedName).judged(lookup.Secure).Lease
		s.ask(tr.validate(srv), signedName).within(0)

		// A reply that is being judged meanwhile is judged again.
		s.f.Flush()
		dnstest.Equal(s, "leased", lease.Valid(s.f.cache.now()), false)
		tr.opts.Trust.Anchors = dnstest.Must(anchors.Parse("test", ". DS 1 15 2 "+strings.Repeat("00", 32)))
		time.AfterFunc(simRTT*3/2, func() { tr.validate(srv) })
		s.ask(g, signedName).is("SERVFAIL").because(wire.ErrorDNSKEYMissing, "")
	})
}

func TestParallelGroupsEachKeepTheirMode(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		failing := s.server()
		failing.fail(dns.RcodeRefused)
		tr.opts.Route = func(wire.Name) []int { return []int{0, 1} }
		srv := tr.relay(forge)
		p := InParallel(s.f.Configure(tr.opts, specs(failing), validating(srv))...)
		for range 2 {
			s.ask(p, signedName).is("SERVFAIL").judged(lookup.Bogus)
		}
		tr.serve(srv)
		time.Sleep(failureTTL)
		s.ask(p, signedName).judged(lookup.Secure)
		s.ask(p, signedName).judged(lookup.Secure).within(0)
	})
}

func TestBurstOfLookupsLeavesRoomForTheirKeys(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		g := tr.validate(tr.relay())
		concurrently(maxFetches, func(i int) { s.ask(g, fmt.Sprintf("n%d.unsigned.example.", i)).judged(lookup.Insecure) })
	})
}

func TestServerThatBeginsToStripIsSoonFoundOut(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay()
		g := tr.validate(srv)
		s.ask(g, signedName).judged(lookup.Secure)
		tr.serve(srv, strip)
		s.ask(g, "a.signed.example.").is("SERVFAIL")
		time.Sleep(failureTTL + time.Second)
		s.ask(g, "b.signed.example.").because(wire.ErrorRRSIGsMissing, "strips")
	})
}
