package upstream

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/upstream/transport"
	"dotlocal/tests/lab"
)

func TestRepliesThatDoNotMatchAreDropped(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.handle(func(x query) {
			for _, spoil := range []func(*dns.Msg){
				func(m *dns.Msg) { m.Id++ },
				func(m *dns.Msg) { m.Response = false },
				func(m *dns.Msg) { m.Opcode = dns.OpcodeNotify },
				func(m *dns.Msg) { m.Question[0].Name = "other.example." },
				func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAAAA },
				func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS },
				func(m *dns.Msg) { m.Question = append(m.Question, m.Question[0]) },
				func(m *dns.Msg) { m.Question = nil },
				func(m *dns.Msg) { m.Question, m.Rcode = nil, dns.RcodeNameError },
			} {
				m := x.reply(0, wwwNew)
				spoil(m)
				x.send(m)
			}
			x.write([]byte{1})
			m := srv.lookUp(x)
			m.Question[0].Name = "WWW.example."
			x.send(m)
		})
		s.ask(s.group(srv), www).is(oldIP).within(simRTT)
		dnstest.Equal(s, "drops", s.f.Status().Drops, Drops{Malformed: 3, WrongID: 1, WrongQuestion: 6})
	})
}

func TestQueryCarriesDOAndCDAndEachHasItsOwnAnswer(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.group(srv)
		for i := range 8 {
			req := request(www, wire.TypeA)
			req.DNSSECOK, req.CheckingDisabled = i&1 != 0, i&2 != 0
			dnstest.Equal(s, "cached", resolve(s, g, req).Cached, i >= 4)
			q := srv.queries("")[i%4]
			opt := q.IsEdns0()
			dnstest.Equal(s, "RD, DO, CD, AD", [4]bool{q.RecursionDesired, opt.Do(), q.CheckingDisabled, q.AuthenticatedData},
				[4]bool{true, req.DNSSECOK, req.CheckingDisabled, false})
			dnstest.Equal(s, "size", opt.UDPSize(), 1232)
			dnstest.Equal(s, "options", len(opt.Option), 0)
		}
	})
}

func TestADComesOnlyFromATrustedGroup(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		srv.handle(func(x query) {
			m := x.reply(0, wwwOld)
			m.AuthenticatedData = true
			x.send(m)
		})
		groups := s.f.Configure(defaults, specs(srv), Upstreams{Servers: specs(srv).Servers, TrustAD: true})
		for range 2 {
			dnstest.Equal(s, "untrusted", s.ask(groups[0], www).Authentic, false)
			dnstest.Equal(s, "trusted", s.ask(groups[1], www).Authentic, true)
		}
		dnstest.Equal(s, "asked for AD", srv.queries("")[1].AuthenticatedData, true)
		srv.silence()
		s.suspend(time.Hour)
		dnstest.Equal(s, "stale", s.ask(groups[1], www).is(oldIP).Authentic, false)
	})
}

// bigSet is too much for a datagram.
func bigSet(name string) (records []string) {
	for i := range 100 {
		records = append(records, fmt.Sprintf("%s 100 A 198.51.100.%d", name, i))
	}
	return records
}

func TestTruncatedAnswersComeOverOneTCPConnection(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(slices.Concat(bigSet(numbered(0)), bigSet(numbered(1)), bigSet(numbered(2)))...)
		g := s.group(srv)
		concurrently(2, func(i int) { dnstest.Equal(s, "records", len(s.ask(g, numbered(i)).Answers), 100) })
		dnstest.Equal(s, "cached records", len(s.ask(g, numbered(0)).within(0).Answers), 100)
		dnstest.Equal(s, "connections", srv.connections(), 1)
		time.Sleep(transport.IdleTimeout + ms)
		dnstest.Equal(s, "records", len(s.ask(g, numbered(2)).Answers), 100)
		dnstest.Equal(s, "connections after a rest", srv.connections(), 2)
	})
}

func TestStalledTCPConnectionIsReplaced(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(bigSet(www)...)
		srv.handle(func(x query) {
			if !x.tcp || srv.connections() > 1 {
				srv.answer(x)
			}
		})
		dnstest.Equal(s, "records", len(s.ask(s.group(srv), www).within(2*resendAfter+simRTT).Answers), 100)
	})
}

func TestServerWithoutTCPFailsOnlyLargeAnswers(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(bigSet(www)...)
		srv.reject("tcp")
		g := s.group(srv)
		s.ask(g, www).is("SERVFAIL").within(2*simRTT).because(wire.ErrorNetwork, "TCP to 192.0.2.1: connection refused")
		dnstest.Equal(s, "health", s.firstHealth(), "up")
		dnstest.Equal(s, "records with a backup", len(s.ask(s.group(srv, s.server(bigSet(www)...)), www).Answers), 100)
	})
}

func TestReplyCutAmongItsAnswersIsFetchedOverTCP(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, wikiRecord, "two.example. A 192.0.2.1", "two.example. A 192.0.2.2")
		srv.handle(func(x query) {
			m := srv.lookUp(x)
			m.Extra = nil
			b := lab.Pack(m)
			if !x.tcp || x.name() != www {
				b = b[:len(b)-3]
			}
			x.write(b)
		})
		g := s.group(srv)
		s.ask(g, www).is(oldIP).within(3 * simRTT)
		s.ask(g, wiki).is("SERVFAIL").within(3*simRTT).because(wire.ErrorInvalidData, "malformed")
		dnstest.Equal(s, "TTL of what could be read", s.ask(g, "two.example.").is("192.0.2.1").Answers[0].TTL, 0)
	})
}

func TestReplyThatGlibcCanUseIsUsed(t *testing.T) {
	const authorityCount, additionalCount = 9, 11
	shortA := &dns.RFC3597{Hdr: dns.RR_Header{Name: www, Rrtype: dns.TypeA, Class: dns.ClassINET}, Rdata: "0102"}
	for name, spoil := range map[string]func(*dns.Msg) []byte{
		"missing additional records": func(m *dns.Msg) []byte { b := lab.Pack(m); b[additionalCount] += 2; return b },
		"junk for authority":         func(m *dns.Msg) []byte { b := lab.Pack(m); b[authorityCount] = 7; return append(b, 0xff, 0xff) },
		"an address too short":       func(m *dns.Msg) []byte { m.Answer = append([]dns.RR{shortA}, m.Answer...); return lab.Pack(m) },
		"two OPT records":            func(m *dns.Msg) []byte { return lab.Pack(m.SetEdns0(512, false).SetEdns0(512, false)) },
		"no QR":                      func(m *dns.Msg) []byte { m.Response = false; return lab.Pack(m) },
		"TC over TCP too":            func(m *dns.Msg) []byte { m.Truncated = true; return lab.Pack(m) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server(wwwOld)
				srv.handle(func(x query) { x.write(spoil(srv.lookUp(x))) })
				g := s.group(srv)
				s.ask(g, www).is(oldIP).within(resendAfter + simRTT)
				s.ask(g, www).is(oldIP).within(0)
			})
		})
	}
}

func TestClientOverUDPIsToldToUseTCPWhenThatTakesLong(t *testing.T) {
	simulate(t, func(s *sim) {
		const rtt = 1500 * ms
		srv := s.server(bigSet(www)...).behind(rtt)
		g := s.timedGroup(Timing{Timeout: 2 * time.Second, Attempts: 1}, srv)
		req := request(www, wire.TypeA)
		req.Datagram = true
		dnstest.Equal(s, "truncated", resolve(s, g, req).within(rtt).Truncated, true)
		dnstest.Equal(s, "records over TCP", len(s.ask(g, www).within(rtt).Answers), 100)
	})
}

func TestTruncatedRecordsAreBetterThanNoneWithoutTCP(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(bigSet(www)...)
		srv.reject("tcp")
		req := request(www, wire.TypeA)
		req.Datagram = true
		a := resolve(s, s.group(srv), req)
		dnstest.Equal(s, "truncated, with records", a.Truncated && len(a.Answers) > 0, true)
	})
}

func TestTCPServersAreNeverAskedOverUDP(t *testing.T) {
	simulate(t, func(s *sim) {
		byScheme, byOption := s.server(wwwOld), s.server(wwwOld)
		byScheme.spec.Protocol = lookup.TCP
		byOption.delay(www, 20*time.Second) // glibc has no timeout over TCP
		groups := s.f.Configure(defaults, specs(byScheme), Upstreams{Servers: specs(byOption).Servers, TCP: true})
		for i, srv := range []*simServer{byScheme, byOption} {
			s.ask(groups[i], www).is(oldIP)
			dnstest.Equal(s, "a datagram", slices.ContainsFunc(srv.queries(""), func(x query) bool { return !x.tcp }), false)
		}
	})
}

func TestUpstreamCannotPlantLocalRecords(t *testing.T) {
	const planted = "printer.LOCAL. A 203.0.113.66"
	for name, c := range map[string]struct {
		ask                            string
		answers, authority, additional []string
		want                           string
	}{
		"beside an ordinary answer": {
			www, []string{planted, wwwOld}, []string{"local. NS ns.example.", "example. NS ns.example."},
			[]string{planted, "ns.example. A 192.0.2.53"}, "www.example. | example. | ns.example.",
		},
		"beside an alias into a unicast zone": {
			www, []string{"www.example. CNAME web.corp.local.", "web.corp.local. A 192.0.2.8", planted},
			[]string{"corp.local. NS dc.corp.local."}, []string{"dc.corp.local. A 192.0.2.9", planted},
			"www.example. web.corp.local. | corp.local. | ",
		},
		"beside a routed zone's own": {
			"web.corp.local.", []string{"web.corp.local. A 192.0.2.8"}, nil,
			[]string{"dc.corp.local. A 192.0.2.9", planted}, "web.corp.local. |  | dc.corp.local.",
		},
		"in a circle of aliases": {
			www, []string{"www.example. CNAME www.example.", wwwOld, planted}, nil, nil, "www.example. www.example. |  | ",
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server()
				srv.handle(func(x query) {
					m := x.reply(0, c.answers...)
					m.Ns, m.Extra = lab.Records(c.authority...), lab.Records(c.additional...)
					x.send(m)
				})
				g := s.group(srv)
				for range 2 {
					a := s.ask(g, c.ask)
					dnstest.Equal(s, "owners", owners(a.Answers)+" | "+owners(a.Authority)+" | "+owners(a.Additional), c.want)
				}
			})
		})
	}
}

func owners(records []wire.Record) string {
	var names []string
	for _, r := range records {
		names = append(names, r.Name.String())
	}
	return strings.Join(names, " ")
}

func FuzzReply(f *testing.F) {
	x := query{Msg: lab.Question(www, dns.TypeA).SetEdns0(1232, true)}
	denial := x.reply(3, "www.example. CNAME nas.local.", "printer.local. A 192.0.2.1")
	denial.Ns = lab.Records(testSOA)
	for _, m := range []*dns.Msg{x.reply(0, wwwOld), denial, withEDE(x.reply(2), 6, "bogus"), x.reply(1)} {
		f.Add(lab.Pack(m))
	}
	f.Fuzz(func(t *testing.T, msg []byte) {
		fw := New(slog.New(slog.DiscardHandler))
		var sent *try
		udp := sendFunc{send: func(t *try) { sent = cmp.Or(sent, t) }}
		defer fw.Close()
		start := time.Now()
		fw.udp, fw.cache.now = udp, func() time.Time { return start }
		g := fw.Configure(defaults, loopback(1))[0]
		req := request(www, wire.TypeA)
		k, w, panics := g.key(&req), newWaiter().(*waiter), guard.Panics()
		g.enter(&k, w)
		fw.mu.Lock()
		if len(msg) >= 2 {
			sent.ID = binary.BigEndian.Uint16(msg)
		}
		sent.OnMessage(msg, fw.now())
		first := w.answer
		fw.mu.Unlock()
		dnstest.Equal(t, "panics", guard.Panics(), panics)
		dnstest.Equal(t, "additional records in .local", hasLocal(first.Additional), false)
		if again, ok := g.Cached(req); ok {
			same := func(a lookup.Answer) string {
				return fmt.Sprint(a.Rcode, a.Answers, a.Authority, a.Additional, a.Error)
			}
			dnstest.Equal(t, "from the cache", same(again), same(first))
		}
	})
}
