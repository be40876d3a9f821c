// Package varlink serves the varlink protocol on Unix sockets: JSON objects, each
// ended by a NUL byte, and one call at a time on a connection.
package varlink

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/guard"
)

const (
	// maxMessage holds any call about a name, however that is escaped.
	maxMessage = 8 << 10
	// usualMessage is the size of a connection's buffer at first.
	usualMessage = 512
	// writeTimeout is how long a client may take to read a reply.
	writeTimeout = 5 * time.Second
	// idleTimeout is how long it may take to send a call. Known clients connect for each.
	idleTimeout = 30 * time.Second
)

var (
	connectionLimits = quota.Limits{
		PerUser: quota.Cost{Count: 256}, Total: quota.Cost{Count: 512}, Root: quota.Cost{Count: 256},
		Reserved: quota.Cost{Count: 128}, Modest: quota.Cost{Count: 8},
		Yields: true,
	}
	oneConnection = quota.Cost{Count: 1}
)

// Interface is what a socket serves, besides org.varlink.service.
type Interface struct {
	Name string
	// Description is in varlink's interface definition language.
	Description string
	// Methods has nil for one that belongs to the interface, but is not implemented.
	Methods map[string]Method
}

// Server serves any number of sockets, within one bound on connections.
type Server struct {
	version     string
	connections *quota.Quota
}

// NewServer returns a server that tells clients the given version.
func NewServer(version string) *Server {
	return &Server{version: version, connections: quota.New(connectionLimits)}
}

// Serve answers on ln until ctx ends or ln is closed, and awaits its connections. A
// client past its quota, or caught by the end of ctx, is hung up on: nss-resolve then
// turns to the next source, which after any error it would not.
func (s *Server) Serve(ctx context.Context, ln net.Listener, iface Interface) {
	interfaces := []Interface{iface, s.serviceInterface(iface)}
	var conns sync.WaitGroup
	defer conns.Wait()
	accept.Loop(ctx, ln, func(conn net.Conn) {
		unixConn, peer, err := identify(conn)
		if err != nil || !s.connections.Account(peer.Uid).Take(oneConnection) {
			_ = conn.Close()
			return
		}
		conns.Go(func() {
			defer s.connections.Account(peer.Uid).Return(oneConnection)
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			defer guard.Recover(iface.Name)
			serve(api.WithCaller(ctx, peer.Uid), unixConn, peer, interfaces)
		})
	})
}

func identify(conn net.Conn) (unixConn *net.UnixConn, peer *unix.Ucred, err error) {
	unixConn, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, nil, errors.ErrUnsupported
	}
	err = accept.Control(unixConn, func(fd int) (err error) {
		peer, err = unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		return err
	})
	return unixConn, peer, err
}

// serve returns at the first message that is no call.
func serve(ctx context.Context, conn *net.UnixConn, peer *unix.Ucred, interfaces []Interface) {
	messages := bufio.NewScanner(conn)
	messages.Buffer(make([]byte, usualMessage), maxMessage)
	messages.Split(splitAtNUL)
	for conn.SetReadDeadline(time.Now().Add(idleTimeout)) == nil && messages.Scan() {
		_ = conn.SetReadDeadline(time.Time{}) // a call may last
		var request struct {
			Method       string
			Parameters   map[string]json.RawMessage
			More, Oneway bool
		}
		// The decoder would mend bad UTF-8, and so look up another name.
		if !utf8.Valid(messages.Bytes()) || json.Unmarshal(messages.Bytes(), &request) != nil || request.Method == "" {
			return
		}
		c := &Call{
			Method: request.Method, More: request.More, UID: peer.Uid, PID: uint32(peer.Pid),
			parameters: request.Parameters, oneway: request.Oneway, conn: conn,
		}
		parameters, err := dispatch(ctx, conn, c, interfaces)
		answer := reply{Parameters: parameters}
		if refusal, ok := errors.AsType[*Error](err); ok {
			answer, err = reply{Error: refusal.Name, Parameters: refusal.Parameters}, nil
		}
		if err != nil || ctx.Err() != nil || c.send(answer) != nil {
			return
		}
	}
}

func splitAtNUL(data []byte, _ bool) (advance int, token []byte, err error) {
	if end := bytes.IndexByte(data, 0); end >= 0 {
		return end + 1, data[:end], nil
	}
	return 0, nil, nil
}

func dispatch(ctx context.Context, conn *net.UnixConn, c *Call, interfaces []Interface) (Object, error) {
	dot := strings.LastIndexByte(c.Method, '.')
	name, member := c.Method[:max(dot, 0)], c.Method[dot+1:]
	for _, iface := range interfaces {
		switch method, known := iface.Methods[member]; {
		case iface.Name != name:
		case !known:
			return nil, &Error{Name: MethodNotFound, Parameters: Object{"method": c.Method}}
		case method == nil:
			return nil, &Error{Name: MethodNotImplemented, Parameters: Object{"method": c.Method}}
		case c.oneway: // its client need not stay
			return method(ctx, c)
		default:
			ctx, stop := untilHangUp(ctx, conn)
			defer stop()
			return method(ctx, c)
		}
	}
	return nil, &Error{Name: InterfaceNotFound, Parameters: Object{"interface": name}}
}

// untilHangUp returns a context that ends when the client closes its end. One that
// only stops writing still gets its reply. Nothing else may read conn before stop.
func untilHangUp(ctx context.Context, conn *net.UnixConn) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	if raw, err := conn.SyscallConn(); err == nil {
		watching.Go(func() {
			defer cancel()
			_ = raw.Read(func(fd uintptr) bool {
				polled := []unix.PollFd{{Fd: int32(fd)}}
				_, _ = unix.Poll(polled, 0)
				return polled[0].Revents&unix.POLLHUP != 0
			})
		})
	}
	return ctx, func() {
		_ = conn.SetReadDeadline(time.Unix(1, 0))
		watching.Wait()
		cancel()
	}
}
