package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/guard"
)

const (
	// A large request has room for all the records of a sleep proxy.
	maxRequest, maxLargeRequest = 64 << 10, 16 << 20
	// Connections at once: of one user, of all users but root, and of root.
	maxPerUser, maxUnprivileged, maxRoot = 32, 128, 256
	// ioTimeout is how long a client may take to send its request, or to read a reply.
	ioTimeout = 5 * time.Second
)

var oneConnection = quota.Cost{Count: 1}

type handler struct {
	root, daemonGroup, large bool
	run                      func(ctx context.Context, args json.RawMessage, send func(json.RawMessage) error) error
}

// Server serves the commands on a socket.
type Server struct {
	handlers    map[string]handler
	connections *quota.Quota
}

func newServer() *Server {
	return &Server{handlers: map[string]handler{}, connections: quota.New(quota.Limits{
		PerUser: quota.Cost{Count: maxPerUser}, Total: quota.Cost{Count: maxUnprivileged}, Root: quota.Cost{Count: maxRoot},
	})}
}

// handle serves a command that has one reply.
func (c Command[Args, Reply]) handle(s *Server, run func(context.Context, Args) (Reply, error)) {
	c.handleStream(s, func(ctx context.Context, args Args, send func(Reply) error) error {
		reply, err := run(ctx, args)
		if err != nil {
			return err
		}
		return send(reply)
	})
}

// handleStream serves a command that has any number of replies. ctx ends when
// the client hangs up or the daemon stops. send fails if the client does not
// read in time; it is for one goroutine.
func (c Command[Args, Reply]) handleStream(s *Server, run func(ctx context.Context, args Args, send func(Reply) error) error) {
	s.handlers[c.Name] = handler{c.Root, c.DaemonGroup, c.large, func(ctx context.Context, raw json.RawMessage, send func(json.RawMessage) error) error {
		var args Args
		if err := json.Unmarshal(raw, &args); err != nil && raw != nil {
			return fmt.Errorf("bad arguments: %w", err)
		}
		return run(ctx, args, func(reply Reply) error {
			data, err := json.Marshal(reply)
			if err != nil {
				return err
			}
			return send(data)
		})
	}}
}

// Serve answers on ln until ctx ends. Then it closes ln and awaits its connections.
func (s *Server) Serve(ctx context.Context, ln net.Listener) {
	var conns sync.WaitGroup
	defer conns.Wait()
	accept.Loop(ctx, ln, func(conn net.Conn) {
		from, err := accept.PeerOf(conn)
		account := s.connections.Account(from.UID)
		if err != nil || !account.Take(oneConnection) {
			_ = write(conn, response{Error: "too many connections to the daemon"})
			_ = conn.Close()
			return
		}
		conns.Go(func() {
			defer account.Return(oneConnection)
			s.serve(ctx, conn, from)
		})
	})
}

func (s *Server) serve(daemonCtx context.Context, conn net.Conn, from accept.Peer) {
	ctx, cancel := context.WithCancel(api.WithCaller(daemonCtx, from.UID))
	var hangUp sync.WaitGroup
	defer hangUp.Wait()
	defer conn.Close()
	defer cancel()
	defer context.AfterFunc(daemonCtx, func() { _ = conn.Close() })()

	_ = conn.SetReadDeadline(time.Now().Add(ioTimeout))
	h, args, err := s.readRequest(conn, from)
	if err == nil {
		_ = conn.SetReadDeadline(time.Time{})
		hangUp.Go(func() {
			_, _ = conn.Read(make([]byte, 1))
			cancel()
		})
		err = errors.New("the command failed inside the daemon; see its log")
		guard.Run("control command", func() {
			err = h.run(ctx, args, func(data json.RawMessage) error { return write(conn, response{Data: data}) })
		})
	}
	if daemonCtx.Err() != nil {
		return // the client learns from the hang-up that the daemon has gone
	}
	last := response{Done: true}
	if err != nil {
		last = response{Error: err.Error(), Denied: errors.Is(err, ErrDenied)}
	}
	_ = write(conn, last)
}

// readLine goes past maxRequest only for a command that needs it, which it knows by the
// start that Command gives to a request.
func (s *Server) readLine(r io.Reader, from accept.Peer) ([]byte, error) {
	limit := maxRequest
	line, err := bufio.NewReader(io.LimitReader(r, maxRequest)).ReadBytes('\n')
	for name, h := range s.handlers {
		if err == nil || !h.large || !bytes.HasPrefix(line, fmt.Appendf(nil, `{"version":%d,"command":%q,`, version, name)) {
			continue
		}
		if !mayRun(from, h) {
			return nil, ErrDenied
		}
		limit = maxLargeRequest
		line, err = bufio.NewReader(io.MultiReader(bytes.NewReader(line), io.LimitReader(r, int64(limit-len(line))))).ReadBytes('\n')
	}
	if err != nil {
		return nil, fmt.Errorf("a request is one line of at most %d bytes, sent within %s", limit, ioTimeout)
	}
	return line, nil
}

func (s *Server) readRequest(r io.Reader, from accept.Peer) (handler, json.RawMessage, error) {
	line, err := s.readLine(r, from)
	if err != nil {
		return handler{}, nil, err
	}
	var req request
	if err := json.Unmarshal(line, &req); err != nil {
		return handler{}, nil, fmt.Errorf("bad request: %w", err)
	}
	h, ok := s.handlers[req.Command]
	switch {
	case req.Version != version:
		return h, nil, fmt.Errorf("the daemon speaks version %d of the control protocol, not %d; restart it", version, req.Version)
	case !ok:
		return h, nil, fmt.Errorf("the daemon does not know the command %.40q; restart it if it was upgraded", req.Command)
	case !mayRun(from, h):
		return h, nil, ErrDenied
	}
	return h, req.Args, nil
}

func write(conn net.Conn, r response) error {
	_ = conn.SetWriteDeadline(time.Now().Add(ioTimeout))
	return json.NewEncoder(conn).Encode(r)
}
