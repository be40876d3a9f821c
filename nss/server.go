package nss

import (
	"context"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/guard"
)

// requestTimeout is how long a client has to send its whole request.
const requestTimeout = 3 * time.Second

// A protocol is what differs between our socket and Avahi's.
type protocol struct {
	// parse reports a request complete by maxRequest bytes at the latest.
	parse func([]byte) (req request, complete bool)
	// busy refuses a connection, and wait says that the reply will take time.
	busy, wait string
}

// Server answers lookups on Unix sockets. Its bounds hold for all of them
// together.
type Server struct {
	resolver   HostResolver
	incomplete incompleteRequests
	waiting    *quota.Quota

	requests, refused atomic.Uint64
}

// Stats counts what a Server has done since it was made.
type Stats struct {
	// Requests counts whole requests, well-formed or not.
	Requests uint64
	// Refused counts connections turned away or dropped at a bound.
	Refused uint64
}

// NewServer returns a server that answers from resolver.
func NewServer(resolver HostResolver) *Server {
	return &Server{resolver: resolver, waiting: quota.New(waitingLimits)}
}

// Stats returns the counters.
func (s *Server) Stats() Stats { return Stats{Requests: s.requests.Load(), Refused: s.refused.Load()} }

// Serve speaks the modules' protocol on ln, a Unix stream socket, until ctx
// ends. Then it awaits its connections and returns nil. It takes ln over, and
// closes it.
func (s *Server) Serve(ctx context.Context, ln net.Listener) error {
	return s.serve(ctx, ln, nativeProtocol)
}

// ServeAvahi is Serve for Avahi's simple protocol.
func (s *Server) ServeAvahi(ctx context.Context, ln net.Listener) error {
	return s.serve(ctx, ln, avahiProtocol)
}

func (s *Server) serve(ctx context.Context, ln net.Listener, proto protocol) error {
	e := &endpoint{Server: s, protocol: proto}
	ctx, cancel := context.WithCancel(ctx)
	defer e.connections.Wait()
	defer cancel()
	err := acceptEach(ctx, ln, func(conn socket) {
		if handedOver := e.handleNew(ctx, conn); !handedOver {
			conn.close()
		}
	})
	if err != nil {
		return fmt.Errorf("serve %s: %w", ln.Addr(), err)
	}
	return nil
}

// An endpoint is a Server at one listener. A request that can be answered from the
// cache is served in the accept loop; only a connection that must wait gets a
// goroutine.
type endpoint struct {
	*Server
	protocol
	connections sync.WaitGroup

	// The accept loop's buffers.
	in  [maxRequest]byte
	out []byte
}

// handleNew answers a new connection, or hands it over to a goroutine.
func (e *endpoint) handleNew(ctx context.Context, conn socket) (handedOver bool) {
	defer guard.Recover("nss")
	n, open := conn.receive(e.in[:])
	if !open {
		return false
	}
	req, complete := e.parse(e.in[:n])
	if complete {
		var done bool
		e.out, done = e.appendReadyReply(e.out[:0], req)
		if done {
			conn.send(e.out)
			return false
		}
	}

	uid, err := conn.peerUser()
	if err != nil || complete && !e.admit(conn, uid) {
		return false
	}
	if complete {
		e.connections.Go(func() {
			defer conn.close()
			e.awaitAnswer(ctx, conn, uid, req)
		})
		return true
	}
	client := incompleteRequest{uid, os.NewFile(uintptr(conn), "nss client")}
	_ = client.file.SetReadDeadline(time.Now().Add(requestTimeout)) // a non-blocking socket takes one
	if e.incomplete.add(client) {
		e.refused.Add(1)
	}
	begun := append(make([]byte, 0, maxRequest), e.in[:n]...)
	e.connections.Go(func() { e.awaitRequest(ctx, conn, client, begun) })
	return true
}

// admit gives a lookup a place to wait in, or tells the client that there is none.
func (e *endpoint) admit(conn socket, uid uint32) bool {
	if e.waiting.Account(uid).Take(oneLookup) {
		return true
	}
	e.refused.Add(1)
	conn.send([]byte(e.busy))
	return false
}

// appendReadyReply counts a request, and answers it if that takes no waiting.
func (s *Server) appendReadyReply(b []byte, req request) (reply []byte, done bool) {
	s.requests.Add(1)
	if req.fixedReply != "" {
		return append(b, req.fixedReply...), true
	}
	if !req.reverse() {
		if host, ok := s.resolver.CachedHost(req.host()); ok {
			return req.appendReply(b, host), true
		}
	}
	return b, false
}

// awaitRequest reads the rest of a request into in, answers, and closes conn.
func (e *endpoint) awaitRequest(ctx context.Context, conn socket, client incompleteRequest, in []byte) {
	defer guard.Recover("nss")
	defer client.file.Close()
	req, complete := e.readRequest(ctx, client, in)
	if !complete {
		return
	}
	if reply, done := e.appendReadyReply(nil, req); done {
		conn.send(reply)
	} else if e.admit(conn, client.uid) {
		e.awaitAnswer(ctx, conn, client.uid, req)
	}
}

func (e *endpoint) readRequest(ctx context.Context, client incompleteRequest, in []byte) (req request, complete bool) {
	defer e.incomplete.remove(client)
	defer context.AfterFunc(ctx, func() { interrupt(client.file) })()
	for ; !complete; req, complete = e.parse(in) {
		n, err := client.file.Read(in[len(in):cap(in)])
		if err != nil {
			break
		}
		in = in[:len(in)+n]
	}
	return req, complete
}

// awaitAnswer serves a lookup that was admitted. It goes on when the client
// hangs up, so that hanging up does not buy a user more lookups at once.
func (e *endpoint) awaitAnswer(ctx context.Context, conn socket, uid uint32, req request) {
	defer guard.Recover("nss")
	defer e.waiting.Account(uid).Return(oneLookup)
	conn.send([]byte(e.wait))
	host := req.resolve(ctx, e.resolver)
	// A lookup cut short by shutdown is no miss; silence means "unavailable".
	if ctx.Err() == nil {
		conn.send(req.appendReply(nil, host))
	}
}
