package upstream

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// onEDNS makes f the server's reaction to queries with EDNS.
func (srv *simServer) onEDNS(f func(query)) {
	srv.handle(func(x query) {
		if x.IsEdns0() != nil {
			f(x)
		} else {
			srv.answer(x)
		}
	})
}

// deny is a denial as sound as a resolver's.
func deny(rcode int) func(query) {
	return func(x query) {
		m := x.reply(rcode)
		m.Ns = lab.Records(testSOA)
		x.send(m)
	}
}

var ednsFaults = map[string]func(query){
	"FORMERR":      func(x query) { m := x.reply(1); m.Extra = nil; x.send(m) },
	"echoed OPT":   func(x query) { x.send(x.reply(1)) },
	"bare FORMERR": func(x query) { x.send(new(dns.Msg).SetRcodeFormatError(x.Msg)) },
	"NOTIMP":       func(x query) { m := x.reply(4); m.Extra = nil; x.send(m) },
	"BADVERS":      func(x query) { x.send(x.reply(dns.RcodeBadVers)) },
	"SERVFAIL":     func(x query) { x.send(x.reply(2)) },
	"REFUSED":      func(x query) { x.send(x.reply(5)) },
	"NXDOMAIN":     deny(dns.RcodeNameError),
	"no data":      deny(dns.RcodeSuccess),
	"silence":      func(query) {},
	"sections swapped": func(x query) {
		m := x.reply(0, wwwOld)
		m.Answer, m.Extra = m.Extra, m.Answer
		x.send(m)
	},
	"cut short": func(x query) { x.write(lab.Pack(x.reply(0, wwwOld))[:40]) },
	"TC for everything": func(x query) {
		m := x.reply(0)
		m.Truncated = true
		x.send(m)
	},
}

func TestServerThatMishandlesEDNSIsAskedWithout(t *testing.T) {
	for name, fault := range ednsFaults {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server(wwwOld, wikiRecord)
				srv.reject("tcp")
				srv.onEDNS(fault)
				g := s.group(srv)
				s.ask(g, www).is(oldIP).within(resendAfter + simRTT)
				s.ask(g, wiki).is(wikiIP).within(simRTT)
				srv.revive()
				time.Sleep(plainFor)
				s.ask(g, numbered(2))
				dnstest.Equal(s, "EDNS is tried again", srv.queries(numbered(2))[0].IsEdns0() != nil, true)
			})
		})
	}
}

func TestGoodRepliesDoNotSettleEDNS(t *testing.T) {
	for name, fault := range ednsFaults {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv, backup := s.server(wwwOld, wikiRecord), s.server()
				srv.reject("tcp")
				g := s.group(srv, backup)
				s.ask(g, wiki).is(wikiIP)
				srv.onEDNS(fault)
				s.ask(g, www).is(oldIP).within(resendAfter + simRTT)
			})
		})
	}
}

func TestMissingNameDoesNotVouchForAPortal(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.onEDNS(deny(dns.RcodeNameError))
		g := s.group(srv)
		s.ask(g, numbered(1)).is("NXDOMAIN")
		s.ask(g, www).is(oldIP)
	})
}

func TestDenialsOfASoundServerAreRecheckedOnlyNowAndThen(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, wikiRecord)
		g := s.group(srv)
		s.ask(g, www)
		for i := range 100 {
			s.ask(g, numbered(i))
		}
		dnstest.Equal(s, "queries", len(srv.queries("")), 1+100+1)

		// A name that had records is always worth a second query.
		s.suspend(time.Hour)
		srv.onEDNS(deny(dns.RcodeNameError))
		s.ask(g, www).is(oldIP)
	})
}

func TestProofOfEDNSLapses(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, wikiRecord)
		g := s.group(srv)
		s.ask(g, www)
		s.ask(g, numbered(1))
		srv.onEDNS(deny(dns.RcodeNameError))
		time.Sleep(proofFor)
		s.ask(g, wiki).is(wikiIP)
	})
}

func TestRunOfDenialsIsNotDoubled(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		g := s.group(srv)
		for i := range 100 {
			s.ask(g, numbered(i))
		}
		dnstest.Equal(s, "queries", len(srv.queries("")), 100+maxRechecks)
	})
}

func TestPathThatDropsLargeDatagrams(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(append(bigSet(www)[:40], wikiRecord)...)
		srv.only(func(x query) bool { return x.tcp || x.IsEdns0() == nil || x.name() != www })
		g := s.group(srv)
		s.ask(g, wiki).is(wikiIP)
		dnstest.Equal(s, "records", len(s.ask(g, www).within(resendAfter+2*simRTT).Answers), 40)
	})
}

func TestSlowLinkIsAskedOnceAndStillGetsLargeAnswersWithoutTCP(t *testing.T) {
	simulate(t, func(s *sim) {
		const rtt = 700 * ms
		srv := s.server(append(bigSet(www)[:40], wikiRecord)...).behind(rtt)
		srv.reject("tcp")
		g := s.group(srv)
		s.ask(g, wiki)
		s.ask(g, numbered(1)).is("NXDOMAIN").within(rtt)
		dnstest.Equal(s, "queries", len(srv.queries(numbered(1))), 1)
		dnstest.Equal(s, "records", len(s.ask(g, www).within(2*rtt).Answers), 40)
	})
}

func TestOneLostQueryDoesNotEndEDNS(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, wikiRecord)
		srv.only(func(x query) bool { return x.name() != www || len(srv.queries(www)) > 1 })
		g := s.group(srv)
		s.ask(g, wiki)
		s.ask(g, www).is(oldIP)
		time.Sleep(brieflyPlainFor)
		dnstest.Equal(s, "EDNS", s.f.Status().Groups[0].Servers[0].EDNS, true)
	})
}

func TestRecheckedDenialKeepsItsDNSSECRecords(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		srv.onEDNS(func(x query) {
			m := srv.lookUp(x)
			m.Ns = append(m.Ns, lab.Records("example. 60 NSEC z.example. A")...)
			x.send(m)
		})
		req := request(www, wire.TypeA)
		req.DNSSECOK = true
		dnstest.Equal(s, "authority records", len(resolve(s, s.group(srv), req).is("NXDOMAIN").Authority), 2)
	})
}

func TestReasonForAFailureIsLearntOnASlowLinkToo(t *testing.T) {
	simulate(t, func(s *sim) {
		const rtt = 400 * ms
		srv := s.server(wwwOld).behind(rtt)
		g := s.group(srv)
		s.ask(g, www)
		s.suspend(time.Hour)
		srv.handle(func(x query) {
			m := x.reply(dns.RcodeServerFailure)
			if x.IsEdns0() != nil {
				withEDE(m, dns.ExtendedErrorCodeDNSBogus, "")
			}
			x.send(m)
		})
		s.ask(g, www).is("SERVFAIL").because(wire.ErrorCode(dns.ExtendedErrorCodeDNSBogus), "").within(2 * rtt)
	})
}

func TestOPTAmongSeveralAnswersCostsNone(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, wwwNew)
		srv.onEDNS(func(x query) {
			m := srv.lookUp(x)
			m.Answer, m.Extra = []dns.RR{m.IsEdns0(), m.Answer[0]}, m.Answer[1:]
			x.send(m)
		})
		s.ask(s.group(srv), www).is(oldIP + " " + newIP)
	})
}
