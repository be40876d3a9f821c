package push

import (
	"context"
	"crypto/tls"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

// The bounds of a Server. A session costs two goroutines and TLS's buffers.
const (
	maxSessions = 256
	// maxClientSessions allows for several machines behind one address.
	maxClientSessions = 32
	// maxSessionSubscriptions follows the SRV, TXT, A and AAAA of 500 services.
	maxSessionSubscriptions = 2048
	maxSubscriptions        = 16384
	// Ordinary queries that wait, in one session and in all.
	maxSessionQueries, maxQueries = 16, 128
)

// After a Retry Delay, clients come back within this span, spread over it
// (RFC 8490 section 6.6.1.1).
const minReconnect, reconnectSpread = time.Second, 2 * time.Second

// Source holds the records that one listener serves.
type Source interface {
	// Allows reports whether a client may connect.
	Allows(client netip.Addr) bool
	// Subscribe opens a feed, or returns why not. changed must be called after
	// each change to the feed's records; it does not block.
	Subscribe(client netip.Addr, q wire.Question, changed func()) (Feed, wire.Rcode)
	// Reconfirm takes a client's doubt about a record.
	Reconfirm(client netip.Addr, r wire.Record)
	// Reply answers a message that is not DSO, or returns nil. If ctx has ended,
	// it does not wait.
	Reply(ctx context.Context, client netip.Addr, msg []byte) []byte
}

// Feed is the set of records that answers a subscription. A session pulls it when
// it is able to send, so a slow subscriber has no queue.
type Feed interface {
	// Records returns the present set, which nobody may change. It may be called
	// during and after Close.
	Records() []wire.Record
	Close()
}

// Stats are a Server's state, and its counts since it was made.
type Stats struct {
	Sessions      int `json:"sessions"`
	Subscriptions int `json:"subscriptions"`
	// Refused counts connections and subscriptions that met a bound.
	Refused uint64 `json:"refused"`
	// Dropped counts sessions that were aborted: for breaking the protocol, for
	// silence, or for not reading.
	Dropped uint64 `json:"dropped"`
}

// Server serves sessions. The zero value is ready, and safe for concurrent use.
type Server struct {
	subscriptions, queries gauge
	refused, dropped       atomic.Uint64
	running                sync.WaitGroup

	mu       sync.Mutex
	sessions map[*session]bool
	stopped  bool
}

// gauge counts what is in use, up to a limit.
type gauge struct{ atomic.Int64 }

func (g *gauge) take(limit int64) bool {
	if g.Add(1) > limit {
		g.release()
		return false
	}
	return true
}

func (g *gauge) release() { g.Add(-1) }

// Serve accepts TCP connections until ln is closed.
func (s *Server) Serve(ln net.Listener, config *tls.Config, source Source) {
	accept.Loop(context.Background(), ln, func(raw net.Conn) {
		remote, _ := raw.RemoteAddr().(*net.TCPAddr)
		s.ServeConn(tls.Server(raw, config), remote.AddrPort().Addr().Unmap(), source)
	})
}

// ServeConn starts a session on an encrypted stream, or aborts the stream.
func (s *Server) ServeConn(stream net.Conn, client netip.Addr, source Source) {
	conn := dso.NewConn(stream)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped || !source.Allows(client) {
		conn.Abort()
		return
	}
	if !s.makeRoomLocked(client) {
		s.refused.Add(1)
		conn.Abort()
		return
	}
	if s.sessions == nil {
		s.sessions = map[*session]bool{}
	}
	session := newSession(s, conn, client, source)
	s.sessions[session] = true
	s.running.Go(func() {
		session.run()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.sessions, session)
	})
}

// makeRoomLocked gives up the session that has been idle longest, if it must.
func (s *Server) makeRoomLocked(client netip.Addr) bool {
	own := 0
	for session := range s.sessions {
		if session.client == client {
			own++
		}
	}
	if own < maxClientSessions && len(s.sessions) < maxSessions {
		return true
	}
	var victim *session
	var oldest time.Time
	for session := range s.sessions {
		since, idle := session.idleSince()
		if idle && (own < maxClientSessions || session.client == client) && (victim == nil || since.Before(oldest)) {
			victim, oldest = session, since
		}
	}
	if victim != nil {
		delete(s.sessions, victim)
		victim.conn.Abort()
	}
	return victim != nil
}

// Shutdown asks every client to leave and come back shortly, and aborts the
// sessions that are left when ctx ends. The caller closes the listeners.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	s.stopped = true
	for session := range s.sessions {
		defer context.AfterFunc(ctx, session.conn.Abort)()
		s.running.Go(func() { session.sendRetryDelay(minReconnect + rand.N(reconnectSpread)) })
	}
	s.mu.Unlock()
	s.running.Wait()
}

// Stats returns the present figures.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Stats{len(s.sessions), int(s.subscriptions.Load()), s.refused.Load(), s.dropped.Load()}
}
