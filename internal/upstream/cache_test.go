package upstream

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	www    = "www.example."
	wwwOld = "www.example. 100 A 198.51.100.1"
	wwwNew = "www.example. 100 A 198.51.100.2"
	oldIP  = "198.51.100.1"
	newIP  = "198.51.100.2"
)

func TestAnswersAreCachedInAnyLetterCaseAndAge(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.group(srv)
		first := s.ask(g, "WWW.Example").is(oldIP)
		dnstest.Equal(s, "first is cached", first.Cached, false)
		dnstest.Equal(s, "server", first.Server, srv.spec.Addr)
		time.Sleep(30500 * ms)
		again := s.ask(g, www).is(oldIP).within(0)
		dnstest.Equal(s, "second is cached", again.Cached, true)
		dnstest.Equal(s, "TTL", again.Answers[0].TTL, 70)
		dnstest.Equal(s, "queries", len(srv.queries("")), 1)
	})
}

func TestTimeInSuspendExpiresAnswers(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.group(srv)
		s.ask(g, www)
		srv.set(wwwNew)
		s.suspend(time.Hour)
		s.ask(g, www).is(newIP)
	})
}

func TestHowLongRepliesAreCached(t *testing.T) {
	const alias = "www.example. 500 CNAME cdn.example."
	for name, c := range map[string]struct {
		rcode              int
		answers, authority []string
		seconds            int
	}{
		"lowest TTL":            {0, []string{alias, "cdn.example. 20 A 192.0.2.9"}, nil, 20},
		"TTL 0":                 {0, []string{"www.example. 0 A 192.0.2.9"}, nil, 0},
		"TTL with the top bit":  {0, []string{"www.example. 4000000000 A 192.0.2.9"}, nil, maxTTL},
		"NXDOMAIN, SOA minimum": {3, nil, []string{testSOA}, 60},
		"NODATA, SOA TTL":       {0, nil, []string{"example. 20 SOA a. b. 1 2 3 4 60"}, 20},
		"NODATA after an alias": {0, []string{alias}, []string{testSOA}, 60},
		"NXDOMAIN for a week":   {3, nil, []string{"example. 604800 SOA a. b. 1 2 3 4 604800"}, maxDenialTTL},
		"NXDOMAIN without SOA":  {3, nil, nil, 0},
		"NODATA without SOA":    {0, nil, nil, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server()
				srv.handle(func(x query) {
					m := x.reply(c.rcode, c.answers...)
					m.Ns = lab.Records(c.authority...)
					x.send(m)
				})
				g := s.group(srv)
				dnstest.Equal(s, "rcode", int(s.ask(g, www).Rcode), c.rcode)
				srv.silence()
				if c.seconds > 0 {
					s.suspend(time.Duration(c.seconds)*time.Second - ms)
					a, ok := g.Cached(request(www, wire.TypeA))
					dnstest.Equal(s, "cached in its last moment", ok && int(a.Rcode) == c.rcode, true)
					lowest := min(capTTLs(a.Answers, maxTTL), capTTLs(a.Authority, maxTTL))
					dnstest.Equal(s, "TTL in its last moment", lowest, 1)
					s.suspend(ms)
				}
				_, ok := g.Cached(request(www, wire.TypeA))
				dnstest.Equal(s, "cached afterwards", ok, false)
			})
		})
	}
}

func TestPopularNamesNeverWait(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, "once.example. 100 A 192.0.2.9")
		g := s.group(srv)
		s.ask(g, www)
		s.ask(g, "once.example")
		for range 100 {
			time.Sleep(3 * time.Second)
			s.ask(g, www).is(oldIP).within(0)
		}
		dnstest.Equal(s, "queries for the popular name", len(srv.queries(www)), 4)
		dnstest.Equal(s, "queries for the other", len(srv.queries("once.example.")), 1)
	})
}

// A frontend that repeats an answer under its lease must say what the cache would.
func TestLeaseAgreesWithTheCache(t *testing.T) {
	simulate(t, func(s *sim) {
		g := s.group(s.server("www.example. 20 A 192.0.2.9"))
		random := rand.New(rand.NewPCG(1, 2))
		s.ask(g, www)
		leased, replays := s.ask(g, www), 0
		for range 2000 {
			time.Sleep(time.Duration(random.IntN(8)) * 125 * ms)
			now := s.f.cache.now()
			valid := leased.Lease.Valid(now)
			fresh := s.ask(g, www).within(0)
			if !valid {
				leased = fresh
				continue
			}
			replays++
			aged := leased.Answers[0].TTL - leased.Lease.Age(now)
			dnstest.Equal(s, "replayed TTL", aged, fresh.Answers[0].TTL)
		}
		if replays < 1500 {
			s.Errorf("only %d replays", replays)
		}
	})
}

func TestLeaseEndsWithItsAnswer(t *testing.T) {
	for name, end := range map[string]func(*sim, *Group){
		"flush":         func(s *sim, _ *Group) { dnstest.Equal(s, "flushed", s.f.Flush(), 1) },
		"flush of name": func(s *sim, _ *Group) { dnstest.Equal(s, "flushed", s.f.FlushName(wire.MustName("WWW.example")), 1) },
		"new upstreams": func(s *sim, _ *Group) { s.group(s.server()) },
		"no cache":      func(s *sim, g *Group) { s.f.Configure(Options{}, g.spec) },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				g := s.group(s.server(wwwOld))
				s.ask(g, www)
				lease := s.ask(g, www).Lease
				dnstest.Equal(s, "other names flushed", s.f.FlushName(wire.MustName("example")), 0)
				dnstest.Equal(s, "valid before", lease.Valid(s.f.cache.now()), true)
				end(s, g)
				dnstest.Equal(s, "valid after", lease.Valid(s.f.cache.now()), false)
				dnstest.Equal(s, "cache", s.f.Status().Cache.Bytes, 0)
			})
		})
	}
}

func TestStaleAnswersBridgeAnOutage(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.group(srv)
		s.ask(g, www)
		s.ask(g, "gone.example")
		s.suspend(time.Hour)
		srv.silence()
		stale := s.ask(g, www).is(oldIP).within(staleAfter).because(wire.ErrorStaleAnswer, "")
		dnstest.Equal(s, "TTL", stale.Answers[0].TTL, 30)
		dnstest.Equal(s, "leased", stale.Lease.Valid(s.f.cache.now()), false)
		s.ask(g, www).is(oldIP).within(briefChance)
		time.Sleep(timeout)
		s.ask(g, "gone.example").is("NXDOMAIN").within(briefChance).because(wire.ErrorStaleNXDomain, "")

		srv.set(wwwNew)
		srv.revive()
		time.Sleep(time.Minute)
		s.ask(g, www).is(newIP).within(simRTT)

		srv.fail(dns.RcodeServerFailure)
		s.suspend(time.Hour)
		s.ask(g, www).is(newIP).within(2 * simRTT)
		s.ask(g, www).is(newIP).within(0)
		s.suspend(maxStale)
		s.ask(g, www).is("SERVFAIL")
	})
}

func TestStaleAnswersDoNotOverrule(t *testing.T) {
	for name, c := range map[string]struct {
		opts  Options
		reply func(query) *dns.Msg
	}{
		"the option":   {Options{CacheBytes: 1 << 20}, func(x query) *dns.Msg { return x.reply(2) }},
		"a validator":  {defaults, func(x query) *dns.Msg { return withEDE(x.reply(2), dns.ExtendedErrorCodeDNSBogus, "") }},
		"a newer word": {defaults, func(x query) *dns.Msg { return x.reply(3) }},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server(wwwOld)
				g := s.f.Configure(c.opts, specs(srv))[0]
				s.ask(g, www)
				s.suspend(time.Hour)
				srv.handle(func(x query) { x.send(c.reply(x)) })
				dnstest.Equal(s, "answers", len(s.ask(g, www).Answers), 0)
				srv.silence()
				s.ask(g, www).is("SERVFAIL")
			})
		})
	}
}

func TestFloodOfNamesIsBoundedAndSparesThoseInUse(t *testing.T) {
	simulate(t, func(s *sim) {
		const limit = 32 << 10
		g := s.f.Configure(Options{CacheBytes: limit}, specs(s.server(wwwOld)))[0]
		s.ask(g, www)
		s.ask(g, www)
		for i := range 1000 {
			s.ask(g, numbered(i))
		}
		if c := s.f.Status().Cache; c.Bytes > limit || c.Bytes < limit*9/10 || c.Entries+int(c.Evictions) != 1001 {
			s.Errorf("cache: %+v", c)
		}
		s.ask(g, www).is(oldIP).within(0)
		s.ask(g, numbered(999)).within(0)
	})
}

func TestIdenticalQuestionsShareOneQuery(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.delay(www, 400*ms)
		g := s.group(srv)
		ctx, cancel := context.WithTimeout(context.Background(), 50*ms)
		defer cancel()
		start := time.Now()
		dnstest.Equal(s, "the one who left", g.Resolve(ctx, request(www, wire.TypeA)).Rcode, wire.ServFail)
		dnstest.Equal(s, "left after", time.Since(start), 50*ms)
		concurrently(100, func(int) { s.ask(g, "wWw.example").is(oldIP) })
		dnstest.Equal(s, "queries", len(srv.queries("")), 1)
		dnstest.Equal(s, "counts", s.f.Status().Counts, Counts{Misses: 101, Joined: 100})
	})
}

func TestUnchangedGroupKeepsItsCacheAndLookups(t *testing.T) {
	simulate(t, func(s *sim) {
		a, b, c := s.server(wwwOld), s.server(wwwOld), s.server(wwwNew)
		before := s.f.Configure(defaults, specs(a), specs(b))
		s.ask(before[0], www)
		s.ask(before[1], www)
		var after []*Group
		concurrently(3, func(i int) {
			if i < 2 {
				s.ask(before[i], "other.example").is("NXDOMAIN")
				return
			}
			time.Sleep(simRTT / 2)
			after = s.f.Configure(defaults, specs(c), specs(a), specs(a))
		})
		dnstest.Equal(s, "same handles", after[1] == before[0] && after[2] == before[0], true)
		dnstest.Equal(s, "entries", s.f.Status().Cache.Entries, 2)
		s.ask(after[1], www).is(oldIP).within(0)
		s.ask(after[0], www).is(newIP)
	})
}

func TestDumpAndStatus(t *testing.T) {
	simulate(t, func(s *sim) {
		g := s.group(s.server(wwwOld))
		s.ask(g, www)
		s.ask(g, `a\027[2J.example`)
		s.suspend(70 * time.Second)
		var dump []string
		for _, e := range s.f.Dump() {
			dump = append(dump, fmt.Sprint(e.Name, e.Type, " ", e.Rcode, " ", e.Server, e.TTL, e.Stale, e.Answers))
		}
		dnstest.Equal(s, "dump", strings.Join(dump, "\n"), `a\027[2j.example. A NXDOMAIN 192.0.2.1 0 true []
www.example. A NOERROR 192.0.2.1 30 false [www.example. 30 A 198.51.100.1]`)
		dnstest.Equal(s, "status", s.f.Status().Groups[0].Servers[0],
			ServerStatus{Server: g.servers[0].Server, Health: "up", RTTMillis: 10, EDNS: true, Queries: 3, Replies: 3})
	})
}

func TestHealthyServerIsNeverPassedOverForAStaleAnswer(t *testing.T) {
	for name, slowDown := range map[string]func(*simServer){
		"a slow link":   func(srv *simServer) { srv.behind(700 * ms) },
		"a slower link": func(srv *simServer) { srv.behind(1200 * ms) },
		"a slow name":   func(srv *simServer) { srv.delay(www, 7*time.Second) },
		"a slow name, A only": func(srv *simServer) {
			srv.handle(func(x query) {
				if x.name() == www {
					time.Sleep(4 * time.Second)
				}
				if x.isA() {
					srv.answer(x)
				}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				srv := s.server("www.example. 1 A " + oldIP)
				g := s.group(srv)
				s.ask(g, www).is(oldIP)
				srv.set(wwwNew)
				slowDown(srv)
				time.Sleep(2 * time.Second)
				s.ask(g, www).is(newIP)
			})
		})
	}
}

func TestStaleAnswerComesBeforeTheClientGivesUpOnAStuckName(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.group(srv)
		s.ask(g, www)
		s.suspend(time.Hour)
		srv.only(func(x query) bool { return x.name() != www })
		s.ask(g, www).is(oldIP).after(2*timeout - afterLibc).within(2*timeout - afterLibc)
		time.Sleep(time.Second)
		s.ask(g, www).is(oldIP).within(0)
	})
}

func TestFailuresAreCachedForAMoment(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld, wikiRecord)
		srv.fail(dns.RcodeServerFailure)
		g := s.group(srv)
		s.ask(g, www).is("SERVFAIL")
		srv.revive()
		time.Sleep(failureTTL - ms)
		s.ask(g, www).is("SERVFAIL").within(0).because(wire.ErrorOther, "answered SERVFAIL")
		dnstest.Equal(s, "queries", len(srv.queries(www)), defaultAttempts)
		time.Sleep(ms)
		s.ask(g, www).is(oldIP)

		srv.fail(dns.RcodeRefused)
		s.ask(g, wiki).is("REFUSED")
		srv.revive()
		s.f.NetworkChanged()
		s.ask(g, wiki).is(wikiIP)
	})
}

func TestCachedAddressesTakeTurns(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		srv.handle(func(x query) {
			x.send(x.reply(0, "www.example. 9 CNAME a.example.", "a.example. 9 A 192.0.2.1", "a.example. 9 A 192.0.2.2", "a.example. 9 A 192.0.2.3"))
		})
		g := s.group(srv)
		for range 2 {
			s.ask(g, www).is("a.example. 192.0.2.1 192.0.2.2 192.0.2.3")
			s.ask(g, www).is("a.example. 192.0.2.2 192.0.2.3 192.0.2.1")
			s.ask(g, www).is("a.example. 192.0.2.3 192.0.2.1 192.0.2.2")
		}
	})
}
