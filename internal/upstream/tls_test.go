package upstream

import (
	"crypto/tls"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

var testCertificate = dnstest.NewCertificate("dns.example", "192.0.2.1")

func (srv *simServer) wrap(conn net.Conn) net.Conn {
	if !srv.spec.Encrypted() {
		return conn
	}
	return tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{testCertificate.TLS}})
}

// trusting returns options under which testCertificate is valid.
func trusting() Options {
	opts := defaults
	opts.Authorities = testCertificate.Pool()
	return opts
}

func (s *sim) tlsGroup(srv *simServer, name string) *Group {
	srv.spec.Protocol, srv.spec.TLSName = lookup.TLS, name
	return s.f.Configure(trusting(), specs(srv))[0]
}

func TestTLSQueriesArePaddedAndShareAConnection(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.delay(www, 200*ms)
		g := s.tlsGroup(srv, "dns.example")
		concurrently(50, func(i int) {
			if i == 0 {
				s.ask(g, www).is(oldIP)
				return
			}
			time.Sleep(ms)
			s.ask(g, strings.Repeat("x", i)+"."+strings.Repeat("y", 60)).is("NXDOMAIN").within(simRTT)
		})
		dnstest.Equal(s, "connections", srv.connections(), 1)
		for _, x := range srv.queries("") {
			dnstest.Equal(s, "over TLS and padded", x.tcp && x.Len()%paddingBlock == 0, true)
		}
	})
}

func TestTLSCertificateMustNameTheServer(t *testing.T) {
	simulate(t, func(s *sim) {
		byAddress, wrongName, wrongAddress := s.server(wwwOld), s.server(wwwOld), s.server(wwwOld)
		s.ask(s.tlsGroup(byAddress, ""), www).is(oldIP)
		s.ask(s.tlsGroup(wrongName, "other.example"), www).because(wire.ErrorNoReachableAuthority, "not other.example")
		s.ask(s.tlsGroup(wrongAddress, ""), www).because(wire.ErrorNoReachableAuthority, "not 192.0.2.3")
		dnstest.Equal(s, "queries without trust", len(wrongName.queries(""))+len(wrongAddress.queries("")), 0)

		// Without the CA file, neither the connection nor its answers are kept.
		s.ask(s.tlsGroup(byAddress, ""), www).is(oldIP)
		s.ask(s.group(byAddress), www).because(wire.ErrorNoReachableAuthority, "certificate")
	})
}

func TestQueriesSurviveAConnectionThatIsClosed(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server()
		var one sync.Mutex
		srv.handle(func(x query) {
			if one.TryLock() {
				srv.answer(x)
				x.hangUp()
				time.Sleep(ms)
				one.Unlock()
			}
		})
		g := s.tlsGroup(srv, "")
		concurrently(5, func(i int) { s.ask(g, numbered(i)).is("NXDOMAIN").within(100 * ms) })
	})
}

func TestOneFruitlessConnectionIsForgiven(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		srv.handle(func(x query) {
			if srv.connections() == 2 && x.name() == www {
				srv.answer(x)
			}
			x.hangUp()
		})
		g := s.tlsGroup(srv, "")
		s.ask(g, www).is(oldIP).within(2 * simRTT)
		time.Sleep(ms)
		s.ask(g, wiki).within(2*simRTT).because(wire.ErrorNoReachableAuthority, "closed the connection")
	})
}

func TestConnectionThatANATForgotIsReplaced(t *testing.T) {
	simulate(t, func(s *sim) {
		srv := s.server(wwwOld)
		g := s.tlsGroup(srv, "")
		s.ask(g, wiki)
		srv.handle(func(x query) {
			if srv.connections() > 1 {
				srv.answer(x)
			}
		})
		s.ask(g, www).is(oldIP).within(resendAfter + simRTT)
		s.f.NetworkChanged()
		s.ask(g, numbered(1)).within(simRTT)
		dnstest.Equal(s, "connections", srv.connections(), 3)
	})
}

func TestFailBackToATLSServerTakesANewConnection(t *testing.T) {
	simulate(t, func(s *sim) {
		first, backup := s.server(wikiRecord), s.server()
		first.spec.Protocol = lookup.TLS
		g := s.f.Configure(trusting(), specs(first, backup))[0]
		s.ask(g, numbered(1))
		first.handle(func(x query) {
			if first.connections() > 1 {
				first.answer(x)
			}
		})
		s.ask(g, numbered(2)).is("NXDOMAIN").within(timeout)
		s.ask(g, wiki).is(wikiIP)
	})
}
