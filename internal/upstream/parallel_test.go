package upstream

import (
	"context"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

// links gives each server a group of its own, on links 1, 2 and so on.
func (s *sim) links(servers ...*simServer) lookup.Resolver {
	var all []Upstreams
	for i, srv := range servers {
		all = append(all, Upstreams{Servers: []lookup.Server{srv.spec}, Link: 1 + i})
	}
	return InParallel(s.f.Configure(defaults, all...)...)
}

func TestFirstRecordsWinAndStay(t *testing.T) {
	simulate(t, func(s *sim) {
		slow, quick := s.server(www+" 1000 A "+oldIP).behind(80*ms), s.server(www+" 100 A "+newIP)
		p := s.links(slow, quick)
		first := s.ask(p, www).is(newIP).within(simRTT)
		dnstest.Equal(s, "link", first.Link, 2)
		time.Sleep(time.Second)
		dnstest.Equal(s, "the other was asked", len(slow.queries(www)), 1)
		for range 60 { // across renewals, which make the winner's entry the younger
			time.Sleep(4 * time.Second)
			again := s.ask(p, www).is(newIP).within(0)
			dnstest.Equal(s, "link from the cache", again.Link, 2)
		}
	})
}

func TestDenialWaitsForTheOtherLinks(t *testing.T) {
	const otherType = www + " 100 TXT x"
	for name, c := range map[string]struct {
		lan   []string
		vpn   func(*simServer)
		want  string
		limit time.Duration
	}{
		"a slow VPN has the name":  {nil, func(v *simServer) { v.behind(2 * time.Second) }, oldIP, 2 * time.Second},
		"the VPN has the type":     {[]string{otherType}, func(v *simServer) { v.behind(300 * ms) }, oldIP, 300 * ms},
		"neither has the name":     {nil, func(v *simServer) { v.behind(200 * ms).set() }, "NXDOMAIN", 400 * ms},
		"the VPN has another type": {nil, func(v *simServer) { v.behind(200 * ms).set(otherType) }, "NOERROR", 400 * ms},
		"the VPN fails":            {nil, func(v *simServer) { v.fail(dns.RcodeRefused) }, "NXDOMAIN", 100 * ms},
		"no name, a silent VPN":    {nil, (*simServer).silence, "NXDOMAIN", timeout - ms},
		"no type, a silent VPN":    {[]string{otherType}, (*simServer).silence, "NOERROR", recordsGrace},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(s *sim) {
				vpn := s.server(wwwOld)
				c.vpn(vpn)
				s.ask(s.links(s.server(c.lan...), vpn), www).is(c.want).within(c.limit)
			})
		})
	}
}

func TestDeadLinkCostsLittleAndHidesNothing(t *testing.T) {
	simulate(t, func(s *sim) {
		lan, vpn := s.server(), s.server(wwwOld)
		vpn.silence()
		p := s.links(lan, vpn)
		s.ask(p, wiki).is("NXDOMAIN")
		time.Sleep(time.Minute)
		miss := s.ask(p, www).is("NXDOMAIN").within(briefChance + minTick)
		dnstest.Equal(s, "TTL", miss.Authority[0].TTL, provisionalTTL)
		vpn.revive()
		time.Sleep(2 * time.Second)
		s.ask(p, www).is(oldIP)
	})
}

func TestDenialOfAllLinksIsLeasedUntilTheFirstEnds(t *testing.T) {
	simulate(t, func(s *sim) {
		groups := s.f.Configure(defaults, specs(s.server()), specs(s.server()))
		s.ask(groups[1], www)
		time.Sleep(20 * time.Second)
		p := InParallel(groups...)
		s.ask(p, www).is("NXDOMAIN")
		both, older := s.ask(p, www).is("NXDOMAIN").within(0), s.ask(groups[1], www)
		dnstest.Equal(s, "leased", both.Lease.Valid(time.Now()), true)
		dnstest.Equal(s, "until", both.Lease.Until, older.Lease.Until)
	})
}

func TestStaleRecordsOfALostLinkBeatADenial(t *testing.T) {
	simulate(t, func(s *sim) {
		vpn := s.server(wwwOld)
		p := s.links(s.server(), vpn)
		s.ask(p, www).is(oldIP)
		s.suspend(time.Hour)
		vpn.silence()
		s.ask(p, www).is(oldIP).because(wire.ErrorStaleAnswer, "")
	})
}

func TestParallelIsUnreachableOnlyIfEveryLinkIs(t *testing.T) {
	simulate(t, func(s *sim) {
		a, b := s.server(), s.server()
		a.refuse["udp"] = syscall.ECONNREFUSED
		b.fail(dns.RcodeServerFailure)
		p := s.links(a, b)
		s.ask(p, www).is("SERVFAIL").unreachable(false)
		b.silence()
		ctx, cancel := context.WithTimeout(s.Context(), time.Second)
		defer cancel()
		dnstest.Equal(s, "canceled", p.Resolve(ctx, request(wiki, wire.TypeA)).Error, errCanceled.Error)
		s.ask(p, numbered(1)).unreachable(true)
		dnstest.Equal(s, "no servers", NoServers(s.ask(InParallel(), www).Answer), true)
	})
}

func TestRequestCanRefuseTheCacheOrAStaleAnswer(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.group(srv)
		s.ask(g, www).is(oldIP)
		srv.set(www + " 100 A " + newIP)
		req := request(www, wire.TypeA)
		req.NoCache = true
		resolve(s, g, req).is(newIP)
		s.suspend(time.Hour)
		srv.fail(dns.RcodeServerFailure)
		s.ask(g, www).is(newIP)
		req.NoCache, req.NoStale = false, true
		resolve(s, g, req).is("SERVFAIL")
	})
}

func TestOpportunisticTLSTakesAnyCertificateAndThenTheClear(t *testing.T) {
	simulate(t, func(s *sim) {
		secured, plain := s.server(wwwOld), s.server(wwwOld)
		secured.spec.Protocol, secured.spec.TLSName = lookup.TLS, "other.example"
		u := specs(secured, plain)
		u.Opportunistic = true
		g := s.f.Configure(defaults, u)[0]
		dnstest.Equal(s, "encrypted", s.ask(g, www).is(oldIP).Encrypted, true)
		dnstest.Equal(s, "asked in the clear", len(plain.queries("")), 0)
		secured.locked(func() { secured.refuse["tcp"] = syscall.ECONNREFUSED })
		s.f.NetworkChanged()
		dnstest.Equal(s, "encrypted without port 853", s.ask(g, wiki).is("NXDOMAIN").within(100*ms).Encrypted, false)
	})
}

func TestOnlyServersElsewhereAreTiedToTheLink(t *testing.T) {
	simulate(t, func(s *sim) {
		here, there := s.server(), s.server()
		u := specs(here, there)
		u.Link, u.Local = 7, []netip.Addr{here.spec.Addr.Addr()}
		other := u
		other.Link = 8
		groups := s.f.Configure(defaults, u, other)
		dnstest.Equal(s, "links", [3]int{groups[0].servers[0].to.Link, groups[0].servers[1].to.Link, groups[1].servers[1].to.Link}, [3]int{0, 7, 8})
	})
}
