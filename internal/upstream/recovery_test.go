package upstream

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestStrippingServerFailsUntilItStops(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(strip)
		g := tr.validate(srv)
		for _, name := range []string{signedName, "www.unsigned.example."} {
			s.ask(g, name).is("SERVFAIL").because(wire.ErrorRRSIGsMissing, "192.0.2.1 strips")
		}
		dnstest.Equal(s, "stripping", s.f.ValidationStatus().Stripping, []StrippingServer{{Server: srv.spec}})
		tr.serve(srv)
		time.Sleep(failureTTL)
		s.ask(g, signedName).judged(lookup.Secure)
		dnstest.Equal(s, "stripping", len(s.f.ValidationStatus().Stripping), 0)
	})
}

func TestServerWithoutEDNSCountsAsStripping(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(func(m *dns.Msg) {
			if m.IsEdns0() != nil {
				m.Rcode, m.Answer, m.Ns, m.Extra = dns.RcodeFormatError, nil, nil, nil
			}
		})
		s.ask(tr.validate(srv), signedName).is("SERVFAIL").because(wire.ErrorRRSIGsMissing, "strips")
	})
}

func TestDowngradeIsOnlyForAServerThatStripsAll(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		srv := tr.relay(about(dns.TypeA, strip))
		u := specs(srv)
		u.Validation = AllowDowngrade
		g := s.f.Configure(tr.opts, u)[0]
		s.ask(g, signedName).is("SERVFAIL").because(wire.ErrorRRSIGsMissing, signedName)
		tr.serve(srv, strip)
		time.Sleep(strippingKnownFor)
		for range 2 {
			a := s.ask(g, signedName).is("192.0.2.80").judged(lookup.Indeterminate).because(wire.ErrorIndeterminate, "downgrade")
			dnstest.Equal(s, "TTL", a.Answers[0].TTL, excusedTTL)
		}
		dnstest.Equal(s, "stripping", s.f.ValidationStatus().Stripping, []StrippingServer{{Server: srv.spec, Downgraded: true}})
	})
}

func TestClockThatWasNeverSet(t *testing.T) {
	for name, behind := range map[string]time.Duration{"1970": 30 * 365 * day, "last week": 7 * day} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				tr := s.tree("forged.signed.example. A 192.0.2.1")
				tr.clockOff.Store(int64(-behind))
				srv := tr.relay()
				g, public := tr.split("lan.", s.server("ntp.lan. A 10.0.0.123"), srv)
				s.ask(g, "ntp.lan.").is("10.0.0.123")
				s.ask(public, "www.unsigned.example.").is("192.0.2.81").judged(lookup.Indeterminate)
				s.ask(public, signedName).is("192.0.2.80").judged(lookup.Indeterminate).because(wire.ErrorIndeterminate, "clock")
				dnstest.Equal(s, "behind by", s.f.ValidationStatus().ClockBehind.Round(time.Minute), behind-time.Hour)

				tr.serve(srv, forge)
				s.ask(public, "forged.signed.example.").is("SERVFAIL").because(wire.ErrorBogus, "")
				tr.serve(srv)

				tr.clockOff.Store(0)
				dnstest.Equal(s, "behind by", s.f.ValidationStatus().ClockBehind, 0)
				s.ask(public, "absent.signed.example.").judged(lookup.Secure)
				time.Sleep(excusedTTL * time.Second)
				s.ask(public, signedName).judged(lookup.Secure)
			})
		})
	}
}

func TestUnsetClockDoesNotExcuseAnExpiredSignature(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		tr.clockOff.Store(int64(-365 * day))
		key := tr.zones["signed.example."]
		key.from, key.until = time.Now().Add(-40*day), time.Now().Add(-30*day)
		s.ask(tr.validate(tr.relay()), signedName).is("SERVFAIL").because(wire.ErrorSignatureExpired, "")
	})
}

func TestOnlyTheAnchorCanProveTheClockBehind(t *testing.T) {
	postdate := func(m *dns.Msg) {
		forged := dns.Copy(m.Answer[1]).(*dns.RRSIG)
		forged.Inception, forged.Expiration = forged.Inception+1e7, forged.Expiration+1e7
		m.Answer = append(m.Answer, forged)
	}
	simulate(t, func(s *sim) {
		tr := s.tree()
		key := tr.zones["signed.example."]
		key.from, key.until = time.Now().Add(30*day), time.Now().Add(40*day)
		s.ask(tr.validate(tr.relay(about(dns.TypeSOA, postdate))), signedName).is("SERVFAIL").because(wire.ErrorSignatureNotYetValid, "")
		dnstest.Equal(s, "behind by", s.f.ValidationStatus().ClockBehind, 0)
	})
}

// Old data, repeated, looks the same.
func TestClockThatIsAheadExcusesNothing(t *testing.T) {
	simulate(t, func(s *sim) {
		tr := s.tree()
		tr.clockOff.Store(int64(365 * day))
		g := tr.validate(tr.relay())
		s.ask(g, signedName).is("SERVFAIL").because(wire.ErrorSignatureExpired, "")
		dnstest.Equal(s, "reported", s.f.ValidationStatus().AnchorExpired, true)
		tr.clockOff.Store(0)
		time.Sleep(failureTTL)
		s.ask(g, signedName).judged(lookup.Secure)
		dnstest.Equal(s, "reported", s.f.ValidationStatus().AnchorExpired, false)
	})
}
