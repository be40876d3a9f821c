package llq

import (
	"crypto/rand"
	"crypto/sha256"
	"sync"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/wake"
)

// Server serves Long-Lived Queries on its caller's sockets. It is safe for
// concurrent use.
type Server struct {
	now          func() time.Time
	wakeC, stopC chan struct{}
	running      sync.WaitGroup

	mu      sync.Mutex
	machine *machine // nil after Close
	alarm   clock.Alarm
}

// NewServer starts a server that tells the time by now.
func NewServer(now func() time.Time) *Server {
	s := &Server{now: now, wakeC: make(chan struct{}, 1), stopC: make(chan struct{})}
	secret := make([]byte, sha256.Size)
	_, _ = rand.Read(secret) // it never fails
	s.machine = newMachine(now(), secret, dns.Id, func() { wake.Send(s.wakeC) })
	s.running.Go(func() {
		for {
			select {
			case <-s.stopC:
				return
			case <-s.wakeC:
				s.do((*machine).advance)
			}
		}
	})
	return s
}

func (s *Server) do(step func(*machine, time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m, now := s.machine, s.now(); m != nil {
		guard.Run("Long-Lived Query", func() { step(m, now) })
		s.alarm.Set(now, m.next, s.ring)
	}
}

func (s *Server) ring() {
	s.do(func(m *machine, now time.Time) {
		s.alarm.Rang()
		m.advance(now)
	})
}

// Receive handles a datagram that came to source's listener, and keeps none of it.
// If it returns false, the datagram is for the ordinary DNS server.
func (s *Server) Receive(datagram []byte, source Source, from Peer) (handled bool) {
	if msg, ok := parse(datagram); ok {
		s.do(func(m *machine, now time.Time) { handled = m.receive(now, &msg, source, from) })
	}
	return handled
}

// Reopen is for when the sources have changed what they serve. Clients get the
// differences as events, and the queries that are no longer served end.
func (s *Server) Reopen() {
	s.do(func(m *machine, now time.Time) {
		m.advance(now)
		m.reopen(now)
	})
}

// Stats returns the present figures.
func (s *Server) Stats() (stats Stats) {
	s.do(func(m *machine, _ time.Time) {
		stats = m.stats
		stats.Queries = len(m.byID)
	})
	return stats
}

// Close ends every query. It must be called once.
func (s *Server) Close() {
	s.do(func(m *machine, now time.Time) {
		for _, q := range m.byID {
			m.end(now, q)
		}
		s.machine, m.next = nil, time.Time{}
	})
	close(s.stopC)
	s.running.Wait()
}
