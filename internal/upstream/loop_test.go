package upstream

import (
	"strings"
	"sync"
	"testing"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestLoopEndsInPromptFailure(t *testing.T) {
	longest := strings.Repeat(strings.Repeat("x", 62)+".", 4) + "y."
	for name, build := range map[string]func(*sim, *simServer, *Group){
		"through a foreign forwarder": func(_ *sim, srv *simServer, g *Group) { srv.forwardTo(g) },
		"through another of ours": func(s *sim, srv *simServer, g *Group) {
			us := s.server()
			us.forwardTo(g)
			srv.forwardTo(s.newForwarder().Configure(defaults, specs(us))[0])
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
				dnstest.Equal(s, "problem", s.f.Status().Groups[0].Servers[0].Problem, "forwarding loop")
				time.Sleep(time.Minute)
				if n := len(srv.queries("")); n > 12 {
					s.Errorf("%d queries went round", n)
				}

				srv.set(wwwOld)
				srv.revive()
				s.ask(g, www).is(oldIP)
				time.Sleep(time.Second)
				dnstest.Equal(s, "problem once mended", s.f.Status().Groups[0].Servers[0].Problem, "")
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
		dnstest.Equal(s, "sent upstream", len(srv.queries(name)) > 0, true)
	})
}

// inFront makes srv a resolver that has its own records, and passes other names
// to g. One that merges sends no question on while the same is under way.
func (srv *simServer) inFront(g *Group, merges bool) {
	var underWay sync.Map
	srv.handle(func(x query) {
		if strings.HasSuffix(x.name(), ".lan.") {
			srv.answer(x)
			return
		}
		if _, merged := underWay.LoadOrStore(x.Question[0], true); merged && merges {
			return
		}
		defer underWay.Delete(x.Question[0])
		x.relayTo(g)
	})
}

func TestWhatComesBackGoesToTheServersBehind(t *testing.T) {
	for name, merges := range map[string]bool{"it passes every query on": false, "it merges queries": true} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				front, router := s.server(wikiRecord).behind(ms), s.server(wwwOld, "n1.example. A 192.0.2.9")
				g := s.f.Configure(defaults, Upstreams{Servers: specs(front).Servers, Behind: specs(router).Servers})[0]
				front.inFront(g, merges)
				s.ask(g, www).is(oldIP).within(300*ms + 2*simRTT)
				s.ask(g, wiki).is(wikiIP).within(ms)
				s.ask(g, numbered(1)).is("192.0.2.9").within(ms + simRTT)
				s.ask(g, numbered(2)).is("NXDOMAIN").within(ms + 2*simRTT)
				dnstest.Equal(s, "its own names seen behind it", len(router.queries(wiki)), 0)
				dnstest.Equal(s, "problem", s.f.Status().Groups[0].Servers[0].Problem, "")
			})
		})
	}
}

func TestServersBehindNeverStandInForSlowOrDeadOnes(t *testing.T) {
	simulate(t, func(s *sim) {
		tunnel, lan := s.server(wwwOld), s.server(wwwNew, wikiRecord)
		g := s.f.Configure(defaults, Upstreams{Servers: specs(tunnel).Servers, Behind: specs(lan).Servers})[0]
		tunnel.delay(www, 3*time.Second)
		concurrently(2, func(int) { s.ask(g, www).is(oldIP) })
		tunnel.silence()
		concurrently(2, func(int) { s.ask(g, wiki).unreachable(true) })
		dnstest.Equal(s, "queries behind", len(lan.queries("")), 0)
	})
}
