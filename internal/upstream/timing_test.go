package upstream

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	second = time.Second
	wikiV6 = "2001:db8::80"
)

func TestWindowsAreGlibcs(t *testing.T) {
	for _, c := range []struct {
		timeout time.Duration
		want    string
	}{{5 * second, "[5s] [5s 5s] [5s 3s 6s] "}, {second, "[1s] [1s 1s] [1s 1s 1s] "}, {30 * second, "[30s] [30s 30s] [30s 20s 40s] "}} {
		got := ""
		for count := 1; count <= 3; count++ {
			var windows []time.Duration
			for rank := range count {
				windows = append(windows, Timing{Timeout: c.timeout}.window(rank, count))
			}
			got += fmt.Sprint(windows, " ")
		}
		dnstest.Equal(t, "windows", got, c.want)
	}
}

func TestLookupWaitsAsLongAsLibcWould(t *testing.T) {
	for _, c := range []struct {
		timing Timing
		budget time.Duration
	}{{Timing{}, 10 * second}, {Timing{Timeout: 15 * second}, 30 * second}, {Timing{second, 1}, second}, {Timing{2 * second, 5}, 10 * second}} {
		t.Run(fmt.Sprint(c.timing), func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server(wwwOld, wikiRecord)
				g := s.timedGroup(c.timing, srv)
				srv.delay(www, c.budget-2*simRTT)
				s.ask(g, www).is(oldIP)
				srv.only(func(x query) bool { return x.name() != wiki })
				s.ask(g, numbered(1))
				s.ask(g, wiki).after(c.budget).within(c.budget+afterLibc).because(wire.ErrorNetwork, "in time").unreachable(false)
				dnstest.Equal(s, "health", s.firstHealth(), "up")
			})
		})
	}
}

func TestSlowLinksWork(t *testing.T) {
	for _, rtt := range []time.Duration{700 * ms, 3500 * ms, 8 * second} {
		t.Run(rtt.String(), func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server(wwwOld, wikiRecord).behind(rtt)
				g := s.group(srv)
				s.ask(g, www).is(oldIP).within(rtt)
				time.Sleep(time.Minute)
				s.ask(g, wiki).is(wikiIP).within(rtt)
				s.ask(g, numbered(1)).is("NXDOMAIN").within(rtt)
			})
		})
	}
}

func TestReplyAfterTheFailureServesTheNextLookup(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.delay(www, 1500*ms)
		g := s.timedGroup(Timing{second, 1}, srv)
		s.ask(g, www).is("SERVFAIL")
		time.Sleep(second)
		s.ask(g, www).is(oldIP).within(0)
	})
}

func TestClientsRetryIsPassedOn(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.silence()
		g := s.group(srv)
		concurrently(2, func(i int) {
			if i == 1 {
				time.Sleep(7 * second)
				srv.revive()
			}
			s.ask(g, www).is(oldIP).within(time.Duration(1-i)*7*second + minTick + simRTT)
		})
	})
}

func TestServerThatFailsGetsLibcsAttempts(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.handle(func(x query) {
			if len(srv.queries(www)) < 4 {
				x.send(x.reply(dns.RcodeServerFailure))
			} else {
				srv.answer(x)
			}
		})
		s.ask(s.timedGroup(Timing{Attempts: 4}, srv), www).is(oldIP).within(4 * simRTT)
	})
}

func TestBackupsDenialWaitsForTheFirstServer(t *testing.T) {
	for _, rtt := range []time.Duration{700 * ms, 4900 * ms} {
		for name, rcode := range map[string]int{"NXDOMAIN": dns.RcodeNameError, "no data": dns.RcodeSuccess} {
			t.Run(fmt.Sprint(name, " ", rtt), func(t *testing.T) {
				simulate(t, func(s *sim) {
					internal, public := s.server(wikiRecord, wwwOld).behind(rtt), s.server()
					public.handle(deny(rcode))
					g := s.group(internal, public)
					s.ask(g, wiki).is(wikiIP).within(rtt)
					s.ask(g, www).is(oldIP).within(rtt)
				})
			})
		}
	}
}

func TestBackupsDenialCountsWhenLibcWouldHaveGivenUp(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(), s.server()
		first.silence()
		g := s.group(first, backup)
		s.ask(g, numbered(1)).is("NXDOMAIN").after(timeout).within(timeout + 100*ms)
		s.ask(g, numbered(2)).is("NXDOMAIN").within(minOverdue)
	})
}

func TestLateDenialOfTheBackupWaitsForLibcsSecondAttempt(t *testing.T) {
	simulate(t, func(s *sim) {
		s.ask(s.group(s.server(wikiRecord).behind(9*second), s.server().behind(6*second)), wiki).is(wikiIP)
	})
}

func TestBackupsRecordsStandInOnlyForAServerThatIsOverdue(t *testing.T) {
	simulate(t, func(s *sim) {
		const rtt = 700 * ms
		first, backup := s.server(wikiRecord, wwwNew).behind(rtt), s.server(wwwOld, "n1.example. A 192.0.2.9")
		g := s.group(first, backup)
		s.ask(g, www).is(oldIP).within(300*ms + simRTT) // never heard
		time.Sleep(rtt)
		s.ask(g, www).is(newIP)

		s.f.Flush()
		time.Sleep(time.Minute)
		before := len(backup.queries(""))
		s.ask(g, www).is(newIP)
		dnstest.Equal(s, "queries at the backup", len(backup.queries("")), before)
		first.silence()
		s.ask(g, numbered(1)).is("192.0.2.9").after(2 * rtt).within(2*rtt + simRTT)
	})
}

func TestServerThatIsAlwaysTooLateForLibcDoesNotLead(t *testing.T) {
	simulate(t, func(s *sim) {
		g := s.group(s.server(wwwNew).behind(6*second), s.server(wwwOld).behind(2*second))
		s.ask(g, wiki)
		time.Sleep(time.Minute)
		s.ask(g, www).is(oldIP).within(shortLead + 2*second)
	})
}

func TestAnswerAfterTheFirstServersFailureIsNotKeptForLong(t *testing.T) {
	for name, c := range map[string]struct {
		rcode int
		want  string
	}{"SERVFAIL": {dns.RcodeServerFailure, newIP}, "REFUSED is policy": {dns.RcodeRefused, oldIP}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				first := s.server(wwwNew)
				first.fail(c.rcode)
				g := s.group(first, s.server(wwwOld))
				s.ask(g, www).is(oldIP)
				first.revive()
				time.Sleep(provisionalTTL * second)
				s.ask(g, www).is(c.want)
			})
		})
	}
}

func TestEmptyReplyWithoutRAGoesToTheNextServer(t *testing.T) {
	simulate(t, func(s *sim) {
		lame := s.server()
		lame.handle(func(x query) { x.send(new(dns.Msg).SetReply(x.Msg)) })
		s.ask(s.group(lame, s.server(wwwOld)), www).is(oldIP)
		s.ask(s.group(lame), www).is("NOERROR")
	})
}

func TestFirstLookupAfterAnOutageSucceeds(t *testing.T) {
	for name, c := range map[string]struct {
		before, after, pause time.Duration
		backup               bool
	}{
		"3 s later":              {700 * ms, 700 * ms, 3 * second, false},
		"at once":                {3500 * ms, 3500 * ms, 0, false},
		"on a slower link":       {simRTT, 3500 * ms, 3 * second, false},
		"with a backup's denial": {700 * ms, 700 * ms, 3 * second, true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				servers := []*simServer{s.server(wwwOld, wikiRecord).behind(c.before)}
				if c.backup {
					servers = append(servers, s.server())
				}
				g := s.group(servers...)
				s.ask(g, www).is(oldIP)
				servers[0].silence()
				for i := range 4 {
					s.ask(g, numbered(i))
				}
				dnstest.Equal(s, "health", s.firstHealth(), "dead")
				servers[0].behind(c.after).revive()
				time.Sleep(c.pause)
				s.ask(g, wiki).is(wikiIP)
			})
		})
	}
}

func TestServerThatDropsSomeQuestionsIsNotDead(t *testing.T) {
	for name, answers := range map[string]func(query) bool{
		"only A":             query.isA,
		"only A, of its own": func(x query) bool { return x.isA() && (x.name() == wiki || x.name() == www) },
	} {
		for count := 1; count <= 2; count++ {
			t.Run(fmt.Sprint(name, count), func(t *testing.T) {
				simulate(t, func(s *sim) {
					router := s.server(wikiRecord, wwwOld).behind(400 * ms)
					router.only(answers)
					g := s.group([]*simServer{router, s.server()}[:count]...)
					resolve(s, g, request(www, wire.TypeHTTPS))
					dnstest.Equal(s, "health", s.firstHealth(), "up")
					s.ask(g, wiki).is(wikiIP).within(400*ms + resendAfter)
				})
			})
		}
	}
}

func TestDeadFirstServerDoesNotDelayAHostWithOneFamily(t *testing.T) {
	simulate(t, func(s *sim) {
		first := s.server()
		first.silence()
		a, aaaa := s.askBoth(s.group(first, s.server("www.example. 0 A "+oldIP)), www)
		a.is(oldIP).within(300*ms + simRTT)
		aaaa.is("NOERROR").within(300*ms + 2*simRTT + minTick)
	})
}

func TestPairStaysWithTheServerThatAnswersHalfOfIt(t *testing.T) {
	simulate(t, func(s *sim) {
		first := s.server(wikiRecord)
		first.handle(func(x query) {
			if x.isA() {
				time.Sleep(100 * ms)
				first.answer(x)
			} else {
				x.send(x.reply(dns.RcodeServerFailure))
			}
		})
		g := s.group(first, s.server("wiki.lan. 100 AAAA "+wikiV6))
		for range 2 { // the second time A is cached
			a, aaaa := s.askBoth(g, wiki)
			a.is(wikiIP)
			aaaa.is("SERVFAIL").within(150 * ms)
			time.Sleep(second)
		}
		// A client that wants AAAA alone asks again at once.
		req := request(wiki, wire.TypeAAAA)
		req.Datagram = true
		resolve(s, g, req).is("SERVFAIL")
		resolve(s, g, req).is(wikiV6)
	})
}

func TestSecondHalfOfAPairHasTwoWindows(t *testing.T) {
	simulate(t, func(s *sim) {
		first := s.server(wikiRecord, "wiki.lan. 100 AAAA "+wikiV6)
		first.handle(func(x query) {
			if x.Question[0].Qtype == dns.TypeAAAA {
				time.Sleep(9 * second)
			}
			first.answer(x)
		})
		_, aaaa := s.askBoth(s.timedGroup(Timing{Attempts: 1}, first, s.server()), wiki)
		aaaa.is(wikiV6)
	})
}

func TestServerThatIgnoresAAAAIsWaitedForOnce(t *testing.T) {
	simulate(t, func(s *sim) {
		router := s.server(wikiRecord, wwwOld)
		router.only(query.isA)
		g := s.group(router)
		_, aaaa := s.askBoth(g, wiki)
		aaaa.is("SERVFAIL").after(budget).within(budget + simRTT)
		_, aaaa = s.askBoth(g, www)
		aaaa.is("SERVFAIL").within(lastChance)
	})
}

func TestASlowNameDoesNotProlongTheWaitForAnotherNamesAAAA(t *testing.T) {
	simulate(t, func(s *sim) {
		router := s.server(wikiRecord, wwwOld)
		router.handle(func(x query) {
			switch {
			case x.isA() && x.name() == numbered(0):
				time.AfterFunc(4*second, func() { router.answer(x) })
			case x.isA() && x.name() != wellKnown.String():
				router.answer(x)
			}
		})
		g := s.timedGroup(Timing{Timeout: second, Attempts: 5}, router)
		s.ask(g, numbered(0)).is("NXDOMAIN").after(4 * second)
		_, aaaa := s.askBoth(g, wiki)
		aaaa.is("SERVFAIL").after(3 * second).within(3*second + 2*simRTT)
		_, aaaa = s.askBoth(g, www)
		aaaa.is("SERVFAIL").within(lastChance)
	})
}

func TestRotatingServersAreEquals(t *testing.T) {
	simulate(t, func(s *sim) {
		a, b := s.server(), s.server()
		g := s.f.Configure(defaults, Upstreams{Servers: specs(a, b).Servers, Rotate: true})[0]
		for i := range 200 {
			s.ask(g, numbered(i))
		}
		dnstest.Equal(s, "both are used", min(len(a.queries("")), len(b.queries(""))) > 50, true)
		a.behind(4 * second)
		for i := range 20 {
			s.ask(g, numbered(200+i)).within(shortLead + 2*simRTT)
		}
	})
}

func TestFailFastLookupDoesNotWaitForASilentServer(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld).behind(700 * ms)
		g := s.group(srv)
		ask := func(name string) seen {
			req := request(name, wire.TypeA)
			req.FailFast = true
			return resolve(s, g, req)
		}
		ask(www).is(oldIP)
		quiet := s.server()
		quiet.silence()
		g = s.group(quiet)
		ask(www).unreachable(true).within(900 * ms)
		ask(wiki).unreachable(true).within(briefChance)
	})
}

func TestPairThatFailsAsOneIsAskedAgainAsOne(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wikiRecord, "wiki.lan. 100 AAAA "+wikiV6).behind(400 * ms)
		g := s.timedGroup(Timing{Attempts: 3}, srv)
		s.ask(g, www)
		recovery := time.Now().Add(second)
		srv.handle(func(x query) {
			if x.isA() {
				time.Sleep(ms)
			}
			if time.Now().Before(recovery) {
				x.send(x.reply(dns.RcodeServerFailure))
			} else {
				srv.answer(x)
			}
		})
		a, aaaa := s.askBoth(g, wiki)
		a.is(wikiIP)
		aaaa.is(wikiV6)
	})
}

func TestFailureOfAAAAWaitsOnlyForTheSameServersWordOnA(t *testing.T) {
	simulate(t, func(s *sim) {
		const slow = 2 * second
		first, backup := s.server(wikiRecord), s.server()
		first.handle(func(x query) {
			if x.name() == wiki {
				time.Sleep(slow)
			}
			if x.Question[0].Qtype == dns.TypeAAAA {
				x.send(x.reply(dns.RcodeNotImplemented))
			} else {
				first.answer(x)
			}
		})
		backup.silence()
		g := s.timedGroup(Timing{Attempts: 5}, first, backup)
		_, aaaa := s.askBoth(g, wiki)
		aaaa.within(slow + second)
		_, aaaa = s.askBoth(g, numbered(1)) // as in a search list
		aaaa.within(3 * simRTT)
	})
}

func TestSlowPairWithShortTimeouts(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wikiRecord, "wiki.lan. 100 AAAA "+wikiV6).behind(3500 * ms)
		srv.handle(func(x query) {
			if x.isA() {
				time.Sleep(100 * ms)
			}
			srv.answer(x)
		})
		a, aaaa := s.askBoth(s.timedGroup(Timing{second, 5}, srv), wiki)
		a.is(wikiIP)
		aaaa.is(wikiV6)
	})
}

func TestSecondHalfOfAPairSkipsTheServerThatFailedTheFirst(t *testing.T) {
	simulate(t, func(s *sim) {
		first := s.server().behind(200 * ms)
		first.fail(dns.RcodeServerFailure)
		g := s.group(first, s.server(wikiRecord, "wiki.lan. 100 AAAA "+wikiV6))
		s.ask(g, www)
		s.ask(g, wiki).is(wikiIP)
		resolve(s, g, request(wiki, wire.TypeAAAA)).is(wikiV6).within(simRTT)
	})
}
