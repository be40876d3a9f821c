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
	"dotlocal/internal/dns/lookup"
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
	resolver lookup.HostResolver
	silent   silentClients
	waiting  *quota.Quota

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
func NewServer(resolver lookup.HostResolver) *Server {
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
	d := &door{Server: s, protocol: proto}
	ctx, cancel := context.WithCancel(ctx)
	defer d.connections.Wait()
	defer cancel()
	err := acceptEach(ctx, ln, func(conn socket) {
		if handedOver := d.greet(ctx, conn); !handedOver {
			conn.close()
		}
	})
	if err != nil {
		return fmt.Errorf("serve %s: %w", ln.Addr(), err)
	}
	return nil
}

// A door is a Server at one listener. A request that can be answered from the
// cache is served in the accept loop; only a connection that must wait gets a
// goroutine.
type door struct {
	*Server
	protocol
	connections sync.WaitGroup

	// The accept loop's buffers.
	in  [maxRequest]byte
	out []byte
}

// greet answers a new connection, or hands it over to a goroutine.
func (d *door) greet(ctx context.Context, conn socket) (handedOver bool) {
	defer guard.Recover("nss")
	n, open := conn.receive(d.in[:])
	if !open {
		return false
	}
	req, complete := d.parse(d.in[:n])
	if complete {
		var done bool
		if d.out, done = d.appendReadyReply(d.out[:0], req); done {
			conn.send(d.out)
			return false
		}
	}

	uid, err := conn.peerUser()
	if err != nil || complete && !d.admit(conn, uid) {
		return false
	}
	if complete {
		d.connections.Go(func() {
			defer conn.close()
			d.awaitAnswer(ctx, conn, uid, req)
		})
		return true
	}
	client := silentClient{uid, os.NewFile(uintptr(conn), "nss client")}
	_ = client.file.SetReadDeadline(time.Now().Add(requestTimeout)) // a non-blocking socket takes one
	if d.silent.add(client) {
		d.refused.Add(1)
	}
	begun := append(make([]byte, 0, maxRequest), d.in[:n]...)
	d.connections.Go(func() { d.awaitRequest(ctx, conn, client, begun) })
	return true
}

// admit gives a lookup a place to wait in, or tells the client that there is none.
func (d *door) admit(conn socket, uid uint32) bool {
	if d.waiting.Account(uid).Take(oneLookup) {
		return true
	}
	d.refused.Add(1)
	conn.send([]byte(d.busy))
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
func (d *door) awaitRequest(ctx context.Context, conn socket, client silentClient, in []byte) {
	defer guard.Recover("nss")
	defer client.file.Close()
	req, complete := d.readRequest(ctx, client, in)
	if !complete {
		return
	}
	if reply, done := d.appendReadyReply(nil, req); done {
		conn.send(reply)
	} else if d.admit(conn, client.uid) {
		d.awaitAnswer(ctx, conn, client.uid, req)
	}
}

func (d *door) readRequest(ctx context.Context, client silentClient, in []byte) (req request, complete bool) {
	defer d.silent.remove(client)
	defer context.AfterFunc(ctx, func() { interrupt(client.file) })()
	for ; !complete; req, complete = d.parse(in) {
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
func (d *door) awaitAnswer(ctx context.Context, conn socket, uid uint32, req request) {
	defer guard.Recover("nss")
	defer d.waiting.Account(uid).Return(oneLookup)
	conn.send([]byte(d.wait))
	host := req.resolve(ctx, d.resolver)
	// A lookup cut short by shutdown is no miss; silence means "unavailable".
	if ctx.Err() == nil {
		conn.send(req.appendReply(nil, host))
	}
}
