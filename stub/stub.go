// Package stub serves unicast DNS, over UDP and TCP, in front of a resolver.
//
// A query takes the first of three paths that can answer it: the cache of packed
// replies, the resolver's cache, or a goroutine that waits for the resolver.
// Only the last leaves the goroutine that read the query.
package stub

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// lastRepliesWait is how long a shutdown that has run out of time lets the
// SERVFAIL replies to its abandoned queries leave.
const lastRepliesWait = 100 * time.Millisecond

// Options are what stays the same for the life of a Server.
type Options struct {
	// Authoritative makes a server for zones of its own: replies have no RA,
	// and loopback clients are subject to Config.Allow like any others.
	Authoritative bool
	// Inherited are bound sockets, as from socket activation. One whose address
	// is in Config.Listen is used in place of a new one. They stay the caller's,
	// who must keep them open while it may call Configure.
	Inherited []*os.File
	// Intercept, if not nil, is offered each UDP datagram of an allowed client, and
	// reports whether it has dealt with it. It must not wait, or keep msg.
	Intercept func(msg []byte, from ReturnPath) bool
}

// Config is what may change while a Server runs.
type Config struct {
	// Listen has the addresses to serve, each over UDP and TCP. They need not
	// exist yet. [::] stands for IPv6 alone.
	Listen []netip.AddrPort
	// Allow has the clients to serve, besides those on loopback. If it is empty,
	// they are the loopback, private and link-local ranges.
	Allow []netip.Prefix
}

// Server answers DNS queries. Its methods may be called concurrently.
type Server struct {
	resolver Resolver
	options  Options
	allow    atomic.Pointer[[]netip.Prefix]
	replies  replyCache
	pending  pendingTable
	conns    connTable
	count    counters
	running  sync.WaitGroup // socket readers and connections, with their queries

	mu        sync.Mutex
	listeners []*listener
	retired   []*udpSocket // no longer read, but bound until their replies are sent
	stopped   bool
}

// New returns a server that listens nowhere until Configure says where.
func New(resolver Resolver, options Options) *Server {
	s := &Server{resolver: resolver, options: options}
	s.allow.Store(new([]netip.Prefix))
	s.conns.idleTimeout, s.conns.writeTimeout = idleTimeout, writeTimeout
	return s
}

// Configure makes c the configuration, and returns once its sockets are bound.
// Listeners that stay are not disturbed, and those that go answer what they have
// received. On an error nothing changes.
func (s *Server) Configure(c Config) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return errors.New("the DNS server has shut down")
	}

	var next, added []*listener
	for _, addr := range c.Listen {
		addr = netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
		same := func(l *listener) bool { return l.addr == addr }
		if slices.ContainsFunc(next, same) {
			continue
		}
		if i := slices.IndexFunc(s.listeners, same); i >= 0 {
			next = append(next, s.listeners[i])
			continue
		}
		l, err := s.listen(addr, added)
		if err != nil {
			for _, l := range added {
				l.discard()
			}
			return err
		}
		next, added = append(next, l), append(added, l)
	}

	allow := slices.Clone(c.Allow)
	s.allow.Store(&allow)
	for _, l := range added {
		s.running.Go(l.udp.serve)
		s.running.Go(l.tcp.serve)
	}
	s.keepOnlyLocked(next)
	return nil
}

func (s *Server) keepOnlyLocked(next []*listener) {
	for _, l := range s.listeners {
		if !slices.Contains(next, l) {
			l.udp.stop()
			l.tcp.stop()
			s.retired = append(s.retired, l.udp)
		}
	}
	s.listeners = next
}

// release closes a retired socket. The lock keeps Configure from meeting it half
// closed, when it still holds its port but can no longer be told to share it.
func (s *Server) release(u *udpSocket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = u.conn.Close()
	s.retired = slices.DeleteFunc(s.retired, func(o *udpSocket) bool { return o == u })
}

// Shutdown stops listening and returns when every query that was read has its
// reply. Those still waiting when ctx ends get SERVFAIL. What is queued on an
// inherited socket stays there for the next process.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	s.stopped = true
	s.keepOnlyLocked(nil)
	s.mu.Unlock()

	done := make(chan struct{})
	go func() {
		s.running.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
	s.pending.close()
	select {
	case <-done:
	case <-time.After(lastRepliesWait):
		s.conns.closeAll()
		<-done
	}
}

// Reply answers one query that came over an encrypted stream of the caller's,
// such as DNS over TLS. Neither message has a length prefix. It waits for the
// resolver if need be, and returns nil when no reply is due.
func (s *Server) Reply(ctx context.Context, client netip.Addr, msg []byte) []byte {
	s.count.encrypted.Add(1)
	reply, q := s.answerNow(nil, msg, origin{client.Unmap(), overTLS}, time.Time{})
	if q == nil {
		return reply
	}
	if !s.pending.add(ctx, q) {
		return s.lateReply(nil, q, &overloaded)
	}
	answer := s.await(q)
	return s.lateReply(nil, q, &answer)
}

// Allows reports whether client may ask.
func (s *Server) Allows(client netip.Addr) bool {
	client = client.Unmap()
	if client.IsLoopback() && !s.options.Authoritative {
		return true
	}
	allow := *s.allow.Load()
	if len(allow) == 0 {
		return client.IsLoopback() || client.IsPrivate() || client.IsLinkLocalUnicast()
	}
	client = client.WithZone("")
	return slices.ContainsFunc(allow, func(p netip.Prefix) bool { return p.Contains(client) })
}
