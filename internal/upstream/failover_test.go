package upstream

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	wiki       = "wiki.lan."
	wikiRecord = "wiki.lan. 100 A 192.0.2.80"
	wikiIP     = "192.0.2.80"
)

func TestBackupIsLeftAloneWhileTheFirstServerAnswers(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(wikiRecord), s.server()
		first.delay(wiki, 900*ms)
		g := s.group(first, backup)
		s.ask(g, wiki).is(wikiIP)
		s.ask(g, www).is("NXDOMAIN")
		dnstest.Equal(s, "queries at the backup", len(backup.queries("")), 0)
	})
}

func TestDeadServerCostsOnlyTheFirstLookup(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(), s.server()
		for i := range 200 {
			backup.records = append(backup.records, &dns.A{Hdr: dns.RR_Header{Name: numbered(i), Rrtype: 1, Class: 1}, A: []byte{192, 0, 2, 9}})
		}
		first.silence()
		g := s.group(first, backup)
		s.ask(g, numbered(0)).is("192.0.2.9").within(300*ms + simRTT)
		for i := 1; i < 200; i++ {
			s.ask(g, numbered(i)).is("192.0.2.9").within(simRTT)
			time.Sleep(40 * ms)
		}
		dnstest.Equal(s, "health", s.firstHealth(), "dead")
		before := len(first.queries(""))
		for i := range 200 {
			s.ask(g, numbered(200+i)).is("NXDOMAIN").within(minOverdue)
			time.Sleep(40 * ms)
		}
		if n := len(first.queries("")) - before; n > 12 {
			s.Errorf("%d probes in 10 s", n)
		}
		time.Sleep(budget)
		probes := len(first.queries(""))
		time.Sleep(time.Hour)
		dnstest.Equal(s, "probes after an idle hour", len(first.queries("")), probes)
	})
}

func TestFailoverIsInOrder(t *testing.T) {
	simulate(t, func(s *sim) {
		servers := []*simServer{s.server(), s.server(), s.server(), s.server(wwwOld), s.server(wwwNew)}
		servers[0].silence()
		servers[1].reject("udp")
		servers[2].fail(dns.RcodeRefused)
		s.ask(s.group(servers...), www).is(oldIP).within(300*ms + 4*simRTT)
		dnstest.Equal(s, "queries at the last", len(servers[4].queries("")), 0)
	})
}

func TestFailBack(t *testing.T) {
	for name, c := range map[string]struct {
		outage, pause time.Duration
		misses        int
	}{
		"asked often after a hiccup":  {0, 100 * ms, 11},
		"asked often after an outage": {time.Minute, 100 * ms, 11},
		"asked once, 5 s later":       {time.Minute, provisionalTTL * time.Second, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				first, backup := s.server(wikiRecord, wwwNew), s.server(wwwOld)
				first.silence()
				g := s.group(first, backup)
				s.ask(g, www).is(oldIP)
				time.Sleep(c.outage)
				denial := s.ask(g, wiki).is("NXDOMAIN")
				dnstest.Equal(s, "TTL of the backup's denial", denial.Authority[0].TTL, provisionalTTL)
				// It is back, but further away than the backup.
				first.delay(wiki, 5*ms)
				misses := 0
				for time.Sleep(c.pause); s.ask(g, wiki).Rcode != wire.NoError && misses <= c.misses; time.Sleep(c.pause) {
					misses++
				}
				if misses > c.misses {
					s.Errorf("still hidden after %d lookups", misses)
				}
				s.ask(g, www).is(newIP)
			})
		})
	}
}

func TestLeaseOnTheBackupsAnswerDoesNotPreventFailBack(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(wwwNew), s.server(wwwOld)
		first.silence()
		g := s.group(first, backup)
		s.ask(g, www)
		lease := s.ask(g, www).Lease
		dnstest.Equal(s, "leased", lease.Valid(s.f.cache.now()), true)
		dnstest.Equal(s, "leased a second later", lease.Valid(s.f.cache.now().Add(time.Second)), false)
	})
}

func TestAllServersDead(t *testing.T) {
	simulate(t, func(s *sim) {
		a, b, outside := s.server(), s.server(wwwOld), s.server(wwwNew)
		a.silence()
		b.silence()
		g := s.f.Configure(defaults, specs(a, b), specs(outside))[0]
		s.ask(g, www).is("SERVFAIL").after(4*timeout).within(4*timeout+afterLibc).unreachable(true).because(wire.ErrorNoReachableAuthority, "192.0.2.1: no reply")
		time.Sleep(time.Second)
		for i := range 30 {
			s.ask(g, numbered(i)).within(lastChance).unreachable(true)
		}
		dnstest.Equal(s, "queries outside the group", len(outside.queries("")), 0)

		time.Sleep(time.Minute)
		b.delay(www, 700*ms)
		s.ask(g, www).is(oldIP)
	})
}

func TestRefusalByTheNetworkFailsAtOnce(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		srv.reject("udp")
		s.ask(s.group(srv), www).within(simRTT).unreachable(true).because(wire.ErrorNoReachableAuthority, "connection refused")
	})
}

func TestEmptyGroupFailsAtOnce(t *testing.T) {
	simulate(t, func(s *sim) {
		g := s.group()
		s.ask(g, www).within(0).unreachable(true).because(wire.ErrorNoReachableAuthority, "configured")
		dnstest.Equal(s, "Resolve", Unreachable(g.Resolve(context.Background(), request(www, wire.TypeA))), true)
	})
}

func TestLostQueryIsSentAgain(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.handle(func(x query) {
			if x.name() != www || len(srv.queries(www)) > 1 {
				srv.answer(x)
			}
		})
		s.ask(s.group(srv), www).is(oldIP).within(resendAfter + simRTT)
	})
}

func TestNetworkChangeGivesDeadServersAnotherChance(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(wikiRecord), s.server()
		first.reject("udp")
		g := s.group(first, backup)
		s.ask(g, numbered(1))
		s.ask(g, numbered(2)) // uses up this second's probe
		first.locked(func() { clear(first.refuse) })
		s.f.NetworkChanged()
		s.ask(g, wiki).is(wikiIP)
	})
}

func TestUpstreamFailuresArePassedOn(t *testing.T) {
	for name, c := range map[string]struct {
		reply func(query) *dns.Msg
		rcode string
		code  wire.ErrorCode
		text  string
	}{
		"SERVFAIL":       {func(x query) *dns.Msg { return x.reply(2) }, "SERVFAIL", 0, "192.0.2.1 answered SERVFAIL"},
		"REFUSED":        {func(x query) *dns.Msg { return x.reply(5) }, "REFUSED", 0, "answered REFUSED"},
		"FORMERR":        {func(x query) *dns.Msg { return x.reply(1) }, "SERVFAIL", 0, "answered FORMERR"},
		"its own EDE 22": {func(x query) *dns.Msg { return withEDE(x.reply(2), 22, "at \x1b[2J") }, "SERVFAIL", 22, `at \027[2J`},
		"DNSSEC bogus":   {func(x query) *dns.Msg { return withEDE(x.reply(2), 6, "") }, "SERVFAIL", 6, ""},
		"blocked":        {func(x query) *dns.Msg { return withEDE(x.reply(5), 15, "") }, "REFUSED", 15, ""},
		"referral": {func(x query) *dns.Msg {
			m := x.reply(0, ". NS a.root.example.")
			m.Answer, m.Ns, m.RecursionAvailable = nil, m.Answer, false
			return m
		}, "SERVFAIL", 0, "does not recurse"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				first, backup := s.server(), s.server()
				first.handle(func(x query) { x.send(c.reply(x)) })
				backup.fail(dns.RcodeServerFailure)
				s.ask(s.group(first, backup), www).is(c.rcode).because(c.code, c.text).unreachable(false).within(5 * simRTT)
				backup.set(wwwOld)
				backup.revive()
				time.Sleep(failureTTL)
				s.ask(s.group(first, backup), www).is(oldIP).within(3 * simRTT)
			})
		})
	}
}

func TestFailureDoesNotWaitForADeadBackup(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(), s.server()
		first.fail(dns.RcodeServerFailure)
		backup.silence()
		g := s.group(first, backup)
		s.ask(g, numbered(1)).is("SERVFAIL").unreachable(false)
		time.Sleep(time.Second)
		s.ask(g, numbered(2)).is("SERVFAIL").within(2*simRTT + minOverdue)
	})
}

func TestStuckGroupCannotShutOutAnother(t *testing.T) {
	simulate(t, func(s *sim) {
		stuck := s.server()
		stuck.silence()
		groups := s.f.Configure(defaults, specs(stuck), specs(s.server(wwwOld)))
		var refused atomic.Int32
		concurrently(maxFetches+11, func(i int) {
			if i == 0 {
				time.Sleep(jostleAfter)
				dnstest.Equal(s, "fetches", s.f.Status().InFlight, maxFetches)
				s.ask(groups[1], www).is(oldIP).within(simRTT)
			} else if s.ask(groups[0], numbered(i)).is("SERVFAIL").took == 0 {
				refused.Add(1)
			}
		})
		dnstest.Equal(s, "refused at once", refused.Load(), 10)
	})
}

func TestCloseEndsLookups(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		srv.silence()
		g := s.group(srv)
		time.AfterFunc(50*ms, s.f.Close)
		s.ask(g, www).within(50*ms).because(wire.ErrorNotReady, "")
		s.ask(g, www).within(0).because(wire.ErrorNotReady, "")
	})
}

func TestPanicEndsOnlyItsLookup(t *testing.T) {
	simulate(t, func(s *sim) {
		g := s.group(s.server(wwwOld))
		sound := g.servers[0].usual
		g.servers[0].usual = sendFunc{send: func(*try) { panic("boom") }}
		s.ask(g, "boom.example").within(0).because(wire.ErrorOther, "internal")
		g.servers[0].usual = sound
		s.ask(g, www).is(oldIP)
	})
}

// Whatever the servers do, a lookup ends in time, with the truth or a reason.
func TestRandomlyBehavingServers(t *testing.T) {
	t.Parallel()
	for seed := range uint64(20) {
		bubble(t, func(s *sim) {
			servers := make([]*simServer, 1+seed%3)
			for i := range servers {
				random := rand.New(rand.NewPCG(seed, uint64(i)))
				servers[i] = s.server()
				servers[i].handle(func(x query) { misbehave(servers[i], random, x) })
			}
			g := s.group(servers...)
			concurrently(200, func(i int) {
				time.Sleep(time.Duration(i*i%199) * 100 * ms)
				if i%50 == 0 {
					s.f.NetworkChanged()
				}
				r := s.ask(g, numbered(i%15)).within(3*budget + streamPatience)
				if r.Rcode == wire.NoError {
					dnstest.Equal(s, "name", r.Answers[0].Name.String(), numbered(i%15))
				} else if r.Error == nil || r.Source == lookup.FromLocal && strings.Contains(r.Error.Text, "internal") {
					s.Errorf("seed %d: %v with %+v", seed, r.Rcode, r.Error)
				}
			})
		})
	}
}

func misbehave(srv *simServer, random *rand.Rand, x query) {
	var kind, delay int
	srv.locked(func() { kind, delay = random.IntN(10), random.IntN(12) })
	time.Sleep(ms << delay)
	m := x.reply(0, x.name()+" 1 A 192.0.2.9")
	switch kind {
	case 0, 1, 2:
		if x.tcp {
			x.hangUp()
		}
		return
	case 3:
		m = x.reply(dns.RcodeServerFailure)
	case 4:
		m = x.reply(dns.RcodeFormatError)
	case 5:
		m.Truncated = true
	case 6:
		b, _ := m.Pack()
		x.write(b[:len(b)-3])
		return
	}
	x.send(m)
	x.send(m)
}

func TestADenialThatLibcWouldHaveLostWaitsForASlowFirstServer(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server("in.example. A 192.0.2.80").behind(7600*ms), s.server()
		g := s.group(first, backup)
		s.ask(g, "none.example.").is("NXDOMAIN")
		time.Sleep(time.Minute)
		s.ask(g, "other.example.").is("NXDOMAIN").within(timeout)
		var asked atomic.Int32
		backup.only(func(x query) bool { return x.name() != "in.example." || asked.Add(1) > 1 })
		s.ask(g, "in.example.").is("192.0.2.80")
	})
}
