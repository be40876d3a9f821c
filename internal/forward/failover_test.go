package forward

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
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
		equal(s, "queries at the backup", len(backup.queries("")), 0)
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
		equal(s, "health", s.health(0), "dead")
		if n := len(first.queries("")); n > 12 {
			s.Errorf("%d probes in 10 s", n)
		}
		time.Sleep(flightLife)
		probes := len(first.queries(""))
		time.Sleep(time.Hour)
		equal(s, "probes after an idle hour", len(first.queries("")), probes)
	})
}

func TestFailoverIsInOrder(t *testing.T) {
	simulate(t, func(s *sim) {
		servers := []*simServer{s.server(), s.server(), s.server(), s.server(wwwOld), s.server(wwwNew)}
		servers[0].silence()
		servers[1].reject("udp")
		servers[2].fail(dns.RcodeRefused)
		s.ask(s.group(servers...), www).is(oldIP).within(300*ms + 3*simRTT)
		equal(s, "queries at the last", len(servers[4].queries("")), 0)
	})
}

func TestFailBack(t *testing.T) {
	for name, c := range map[string]struct {
		outage, pause time.Duration
		misses        int
	}{
		"asked often after a hiccup":  {0, 100 * ms, 11},
		"asked often after an outage": {time.Minute, 100 * ms, 11},
		"asked once, 5 s later":       {time.Minute, provisionalDenialTTL * time.Second, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				first, backup := s.server(wikiRecord, wwwNew), s.server(wwwOld)
				first.silence()
				g := s.group(first, backup)
				s.ask(g, www).is(oldIP)
				time.Sleep(c.outage)
				denial := s.ask(g, wiki).is("NXDOMAIN")
				equal(s, "TTL of the backup's denial", denial.Authority[0].TTL, provisionalDenialTTL)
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
		equal(s, "leased", lease.Valid(s.f.cache.now()), true)
		equal(s, "leased a second later", lease.Valid(s.f.cache.now().Add(time.Second)), false)
	})
}

func TestAllServersDead(t *testing.T) {
	simulate(t, func(s *sim) {
		a, b, outside := s.server(), s.server(wwwOld), s.server(wwwNew)
		a.silence()
		b.silence()
		g := configure(s, s.f, defaults, specs(a, b), specs(outside))[0]
		s.ask(g, www).is("SERVFAIL").within(maxWait).unreachable(true).because(wire.ErrorNoReachableAuthority, "192.0.2.1: no reply")
		time.Sleep(time.Second)
		for i := range 30 {
			s.ask(g, numbered(i)).within(100 * ms).unreachable(true)
		}
		equal(s, "queries outside the group", len(outside.queries("")), 0)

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
		equal(s, "Resolve", Unreachable(g.Resolve(context.Background(), request(www, wire.TypeA))), true)
	})
}

func TestSlowNameDoesNotCondemnItsServer(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.delay(www, 4*time.Second)
		g := s.group(srv)
		s.ask(g, www).is("SERVFAIL").within(maxWait).unreachable(false).because(wire.ErrorNetwork, "in time")
		equal(s, "health", s.health(0), "up")
		// This is libc's second attempt.
		s.ask(g, www).is(oldIP).within(time.Second + simRTT)
	})
}

func TestServerBehindASlowLinkIsUsable(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		srv.handle(func(x exchange) {
			time.Sleep(2500 * ms)
			srv.answer(x)
		})
		g := s.group(srv)
		for i := range 3 {
			s.ask(g, numbered(i)).is("NXDOMAIN")
		}
	})
}

func TestLostQueryIsSentAgain(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.handle(func(x exchange) {
			if x.name() != www || len(srv.queries(www)) > 1 {
				srv.answer(x)
			}
		})
		s.ask(s.group(srv), www).is(oldIP).within(resendEvery + simRTT)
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
		reply  func(exchange) *dns.Msg
		rcode  string
		code   wire.ErrorCode
		text   string
		backup int
	}{
		"SERVFAIL":       {func(x exchange) *dns.Msg { return x.reply(2) }, "SERVFAIL", 0, "192.0.2.1 answered SERVFAIL", 1},
		"REFUSED":        {func(x exchange) *dns.Msg { return x.reply(5) }, "REFUSED", 0, "answered REFUSED", 1},
		"FORMERR":        {func(x exchange) *dns.Msg { return x.reply(1) }, "SERVFAIL", 0, "answered FORMERR", 1},
		"its own EDE 22": {func(x exchange) *dns.Msg { return withEDE(x.reply(2), 22, "at \x1b[2J") }, "SERVFAIL", 22, `at \027[2J`, 1},
		"DNSSEC bogus":   {func(x exchange) *dns.Msg { return withEDE(x.reply(2), 6, "") }, "SERVFAIL", 6, "", 0},
		"blocked":        {func(x exchange) *dns.Msg { return withEDE(x.reply(5), 15, "") }, "REFUSED", 15, "", 0},
		"referral": {func(x exchange) *dns.Msg {
			m := x.reply(0, ". NS a.root.example.")
			m.Answer, m.Ns, m.RecursionAvailable = nil, m.Answer, false
			return m
		}, "SERVFAIL", 0, "does not recurse", 1},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				first, backup := s.server(), s.server()
				first.handle(func(x exchange) { x.send(c.reply(x)) })
				backup.fail(dns.RcodeServerFailure)
				s.ask(s.group(first, backup), www).is(c.rcode).because(c.code, c.text).unreachable(false).within(3 * simRTT)
				equal(s, "queries at the backup", len(backup.queries("")), c.backup)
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
		s.ask(g, numbered(2)).is("SERVFAIL").within(simRTT)
	})
}

func TestLoopEndsInPromptFailure(t *testing.T) {
	longest := strings.Repeat(strings.Repeat("x", 62)+".", 4) + "y."
	for name, build := range map[string]func(*sim, *simServer, *Group){
		"through a foreign forwarder": func(_ *sim, srv *simServer, g *Group) { srv.forwardTo(g) },
		"through another of ours": func(s *sim, srv *simServer, g *Group) {
			us := s.server()
			us.forwardTo(g)
			srv.forwardTo(configure(s, s.newForwarder(), defaults, specs(us))[0])
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server()
				g := s.group(srv)
				build(s, srv, g)
				s.ask(g, www).is("SERVFAIL").within(600*ms).because(wire.ErrorOther, "loop").unreachable(false)
				s.ask(g, www).is("SERVFAIL").within(0)
				s.ask(g, longest).is("SERVFAIL").within(2 * simRTT)
				equal(s, "problem", s.f.Status().Groups[0].Servers[0].Problem, "forwarding loop")
				time.Sleep(time.Minute)
				if n := len(srv.queries("")); n > 12 {
					s.Errorf("%d queries went round", n)
				}

				srv.set(wwwOld)
				srv.revive()
				s.ask(g, www).is(oldIP)
				time.Sleep(time.Second)
				equal(s, "problem once mended", s.f.Status().Groups[0].Servers[0].Problem, "")
			})
		})
	}
}

func TestLoopingServerYieldsToTheNext(t *testing.T) {
	simulate(t, func(s *sim) {
		looping, sound := s.server(), s.server(wwwOld, wikiRecord)
		g := s.group(looping, sound)
		looping.forwardTo(g)
		s.ask(g, www).is(oldIP).within(200 * ms)
		s.ask(g, wiki).is(wikiIP).within(2 * simRTT)
	})
}

func TestOthersCanariesAreOrdinaryNames(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		name := s.newForwarder().canaryLabel("0123456789abcdef") + ".example."
		s.ask(s.group(srv), name)
		equal(s, "queries", len(srv.queries(name)), 1)
	})
}

func TestStuckGroupCannotShutOutAnother(t *testing.T) {
	simulate(t, func(s *sim) {
		stuck := s.server()
		stuck.silence()
		groups := configure(s, s.f, defaults, specs(stuck), specs(s.server(wwwOld)))
		var refused atomic.Int32
		concurrently(maxFlights+11, func(i int) {
			if i == 0 {
				time.Sleep(jostleAfter)
				equal(s, "flights", s.f.Status().InFlight, maxFlights)
				s.ask(groups[1], www).is(oldIP).within(simRTT)
			} else if s.ask(groups[0], numbered(i)).is("SERVFAIL").took == 0 {
				refused.Add(1)
			}
		})
		equal(s, "refused at once", refused.Load(), 10)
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

type panickyUDP struct{ datagrams }

func (u panickyUDP) send(t *try, msg []byte) error {
	if t.question.Name.First() == "boom" {
		panic("boom")
	}
	return u.datagrams.send(t, msg)
}

func TestPanicEndsOnlyItsLookup(t *testing.T) {
	simulate(t, func(s *sim) {
		s.f.udp = panickyUDP{s.f.udp}
		g := s.group(s.server(wwwOld))
		s.ask(g, "boom.example").within(0).because(wire.ErrorOther, "internal")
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
				servers[i].handle(func(x exchange) { misbehave(servers[i], random, x) })
			}
			g := s.group(servers...)
			concurrently(200, func(i int) {
				time.Sleep(time.Duration(i*i%199) * 100 * ms)
				if i%50 == 0 {
					s.f.NetworkChanged()
				}
				r := s.ask(g, numbered(i%15)).within(maxWait + minTick)
				if r.Rcode == wire.NoError {
					equal(s, "name", r.Answers[0].Name.String(), numbered(i%15))
				} else if r.Error == nil || r.Source == lookup.FromLocal && strings.Contains(r.Error.Text, "internal") {
					s.Errorf("seed %d: %v with %+v", seed, r.Rcode, r.Error)
				}
			})
		})
	}
}

func misbehave(srv *simServer, random *rand.Rand, x exchange) {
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
