package querier

import (
	"context"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/linktest"
)

var lampLookup = mdns.Lookup{Name: wire.MustName("lamp.local"), Type: wire.TypeA}

// serviceSim is a Service on two links of a simulated network.
type serviceSim struct {
	*Service
	t       *testing.T
	network linktest.Network
	host    *linktest.Host
	sentC   chan inet.Datagram
}

func simulateService(t *testing.T, scenario func(*serviceSim)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &serviceSim{t: t, sentC: make(chan inet.Datagram, 100)}
		s.network.Tap = func(d inet.Datagram) { s.sentC <- d }
		s.host = s.network.NewHost(linktest.Interface(1, "192.0.2.1/24"), linktest.Interface(2, "198.51.100.1/24"))
		s.Service = NewOn(s.host, mdns.Options{Timeout: time.Second, QueryRate: 20})
		scenario(s)
		s.Close()
		dnstest.Lines(t, "sockets after Close", s.host.Sockets())
	})
}

func (s *serviceSim) failOnLink1(failing linktest.Op, err error) {
	s.host.SetFault(func(op linktest.Op, index int, _ inet.Families) error {
		if op == failing && index == 1 {
			return err
		}
		return nil
	})
}

func (s *serviceSim) start(ctx context.Context) <-chan mdns.Result {
	resultC := make(chan mdns.Result, 1)
	go func() { resultC <- s.Lookup(ctx, lampLookup) }()
	synctest.Wait()
	return resultC
}

// answer sends the lamp's address on a link.
func (s *serviceSim) answer(index int, to netip.AddrPort, ttl string) {
	m := wire.Message{Header: wire.Header{Flags: wire.QR | wire.AA}, Answers: dnstest.Records("lamp.local. " + ttl + " A 192.0.2.9")}
	d := inet.Datagram{Link: index, Source: netip.MustParseAddrPort("192.0.2.9:5353"), Dest: to.Addr(), Data: m.Pack(nil, mdns.MaxPacket)}
	s.network.Deliver(to.Port(), d)
	synctest.Wait()
}

func TestServiceSharesOneQueryAmongItsWaiters(t *testing.T) {
	simulateService(t, func(s *serviceSim) {
		s.SetLinks(s.host.Interfaces)
		impatient, cancel := context.WithCancel(s.t.Context())
		first, second, third := s.start(impatient), s.start(s.t.Context()), s.start(s.t.Context())
		cancel()
		dnstest.Equal(s.t, "the one that left", (<-first).Outcome, mdns.Busy)
		s.answer(1, mdns.Group(inet.IPv4), "120")
		dnstest.Equal(s.t, "the others", []mdns.Outcome{(<-second).Outcome, (<-third).Outcome}, []mdns.Outcome{mdns.Answered, mdns.Answered})
		dnstest.Equal(s.t, "queries, one for each link", len(s.sentC), 2)
		dnstest.Equal(s.t, "waiters left", len(s.waiting), 0)
	})
}

func TestServiceMissesAtTheDeadlineAndThenIsSilent(t *testing.T) {
	simulateService(t, func(s *serviceSim) {
		s.SetLinks(s.host.Interfaces)
		began := time.Now()
		dnstest.Equal(s.t, "outcome", s.Lookup(s.t.Context(), lampLookup).Outcome, mdns.Miss)
		dnstest.Equal(s.t, "wait", time.Since(began), time.Second)
		sent := len(s.sentC)
		time.Sleep(time.Hour)
		dnstest.Equal(s.t, "queries", len(s.sentC), sent)
	})
}

func TestServiceFallsBackToOneShotWhileThePortIsHeld(t *testing.T) {
	simulateService(t, func(s *serviceSim) {
		s.failOnLink1(linktest.Join, unix.EADDRINUSE)
		s.SetLinks(s.host.Interfaces[:1])
		dnstest.Equal(s.t, "mode", s.Status().Links[0].IPv4, ModeOneShot)
		resultC := s.start(s.t.Context())
		s.answer(1, (<-s.sentC).Source, "10")
		dnstest.Equal(s.t, "outcome", (<-resultC).Outcome, mdns.Answered)
		dnstest.Lines(s.t, "sockets", s.host.Sockets(), "0.0.0.0:0")
		time.Sleep(2 * unicastWindow)
		dnstest.Lines(s.t, "sockets when no reply is awaited", s.host.Sockets())

		s.host.SetFault(nil)
		s.SetLinks(s.host.Interfaces[:1])
		dnstest.Equal(s.t, "mode when the port is free", s.Status().Links[0].IPv4, ModeFull)
	})
}

func TestOneShotServiceJoinsNoGroup(t *testing.T) {
	simulateService(t, func(s *serviceSim) {
		s.oneShot = true
		s.SetLinks(s.host.Interfaces)
		dnstest.Lines(s.t, "sockets", s.host.Sockets())
		resultC := s.start(s.t.Context())
		dnstest.Lines(s.t, "sockets while asking", s.host.Sockets(), "0.0.0.0:0")
		dnstest.Equal(s.t, "outcome", (<-resultC).Outcome, mdns.Miss)
	})
}

func TestServiceGoesOnBesideABadLink(t *testing.T) {
	for op, want := range map[linktest.Op]LinkStatus{
		linktest.Join: {IPv4: ModeOff},
		linktest.Send: {IPv4: ModeFull, SendErrors: 1},
	} {
		simulateService(t, func(s *serviceSim) {
			s.failOnLink1(op, unix.ENOBUFS)
			s.SetLinks(s.host.Interfaces)
			resultC := s.start(s.t.Context())
			s.answer((<-s.sentC).Link, mdns.Group(inet.IPv4), "120")
			dnstest.Equal(s.t, "answered on link", (<-resultC).Records[0].Link, 2)
			bad := s.Status().Links[0]
			if bad.IPv4 != want.IPv4 || bad.SendErrors != want.SendErrors || bad.LastError != unix.ENOBUFS.Error() {
				s.t.Errorf("operation %d fails, and the status is %+v", op, bad)
			}
		})
	}
}

func TestServiceReportsExpiryToAWatcherUntilItStops(t *testing.T) {
	simulateService(t, func(s *serviceSim) {
		s.SetLinks(s.host.Interfaces)
		eventC := make(chan mdns.Event, 10)
		stop := dnstest.Must(s.Watch(mdns.Watch{Name: lampLookup.Name, Type: wire.TypeA}, func(e mdns.Event) { eventC <- e }))
		began := time.Now()
		s.answer(1, mdns.Group(inet.IPv4), "10")
		dnstest.Equal(s.t, "changes", []mdns.Change{(<-eventC).Change, (<-eventC).Change}, []mdns.Change{mdns.Added, mdns.Removed})
		dnstest.Equal(s.t, "removed after", time.Since(began), 10*time.Second)
		stop()
		s.answer(1, mdns.Group(inet.IPv4), "10")
		dnstest.Equal(s.t, "events after stop", len(eventC), 0)
	})
}

func TestServiceAddsNoAllocationToACachedLookup(t *testing.T) {
	simulateService(t, func(s *serviceSim) {
		s.SetLinks(s.host.Interfaces)
		s.answer(1, mdns.Group(inet.IPv4), "120")
		time.Sleep(time.Second)
		if result, _ := s.Cached(lampLookup); result.Outcome != mdns.Answered {
			s.t.Fatal("not cached")
		}
		bare := testing.AllocsPerRun(100, func() { s.querier.Cached(time.Now(), lampLookup) })
		dnstest.Equal(s.t, "allocations", testing.AllocsPerRun(100, func() { s.Cached(lampLookup) }), bare)
	})
}
