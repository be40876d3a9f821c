// Package bus keeps a name on the D-Bus system bus, for the fronts that are served there.
//
// godbus encodes messages, and decodes all but the simplest. Its connection is not used, since it runs
// each call in a new goroutine without order or bound, lets a signal overtake a
// reply, and closes on a message that it cannot decode, which any user can send.
//
// Here one client's calls are handled one at a time, in the order sent. Replies and
// signals leave in the order in which they were given.
package bus

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"time"

	"dotlocal/internal/base/filewatch"
	"dotlocal/internal/base/wake"
)

const (
	systemSocket = "/run/dbus/system_bus_socket"
	// A bus that refuses is tried again, since nothing tells when its policy changes.
	minRetry = 100 * time.Millisecond
	maxRetry = 10 * time.Second
)

// Options say what to serve.
type Options struct {
	// Name is the well-known name to own.
	Name string
	// Open returns the objects for a new connection, before the name is requested.
	// What it starts must end with [Conn.Context].
	Open func(*Conn) Objects
	// Mismatch, if set, chooses the error for a call that fits no method, given the
	// usual one. It lets a front fail as the program that it replaces does.
	Mismatch func(*Call, *Error) *Error
	// Socket is the bus's path, or "" for the system bus.
	Socket string
}

// Phase is how far a Server has come.
type Phase string

// The phases.
const (
	Connecting Phase = "connecting"
	// NoBus: nothing listens on the socket, or the connection broke.
	NoBus Phase = "no_bus"
	// Denied: the bus's policy forbids the connection or the name.
	Denied Phase = "denied"
	// Taken: another program has the name. It becomes ours when that one lets go.
	Taken Phase = "taken"
	Owned Phase = "owned"
)

// State describes a Server.
type State struct {
	Phase Phase
	// Err is the cause of NoBus or Denied.
	Err error
	// OwnerPID is the process that has a Taken name, if the bus has told.
	OwnerPID int
	// Clients counts the connections that have called and not left.
	Clients int
	// Refused counts, on this connection, the calls past a limit and the clients
	// dropped for not reading.
	Refused uint64
}

// Server owns a name whenever there is a bus.
type Server struct {
	opts   Options
	cancel func()
	done   chan struct{}
	retryC chan struct{}

	mu    sync.Mutex
	state State
	conn  *Conn // nil between connections
}

// Start serves in the background until Close or the end of ctx. The bus applies its
// policy to the user who connects, so call it after giving up root.
func Start(ctx context.Context, opts Options) *Server {
	if opts.Socket == "" {
		opts.Socket = socketIn(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"))
	}
	s := &Server{opts: opts, done: make(chan struct{}), retryC: make(chan struct{}, 1), state: State{Phase: Connecting}}
	ctx, s.cancel = context.WithCancel(ctx)
	go s.run(ctx)
	return s
}

// socketIn returns the first path in a list of D-Bus addresses, or the usual one.
func socketIn(addresses string) string {
	for address := range strings.SplitSeq(addresses, ";") {
		keys, isUnix := strings.CutPrefix(address, "unix:")
		for key := range strings.SplitSeq(keys, ",") {
			escaped, isPath := strings.CutPrefix(key, "path=")
			if path, err := url.PathUnescape(escaped); isUnix && isPath && err == nil {
				return path
			}
		}
	}
	return systemSocket
}

// Close gives up the name, ends every client, and waits for what they started.
func (s *Server) Close() {
	s.cancel()
	<-s.done
}

// Retry ends the wait after a failure, as a reload should.
func (s *Server) Retry() { wake.Send(s.retryC) }

// State returns the present state.
func (s *Server) State() State {
	s.mu.Lock()
	state, conn := s.state, s.conn
	s.mu.Unlock()
	if conn != nil {
		state.Clients, state.Refused = conn.clientCount(), conn.refused.Load()
		if state.Phase == Taken {
			state.OwnerPID = int(conn.ownerPID.Load())
		}
	}
	return state
}

func (s *Server) run(ctx context.Context) {
	defer close(s.done)
	for delay := minRetry; ; delay = min(2*delay, maxRetry) {
		began := time.Now()
		err := s.serve(ctx)
		if ctx.Err() != nil {
			return
		}
		if time.Since(began) > maxRetry {
			delay = minRetry
		}
		phase := NoBus
		if errors.Is(err, fs.ErrPermission) || IsError(err, AccessDenied) {
			phase = Denied
		}
		s.enter(phase, err)
		if s.await(ctx, delay) {
			delay = minRetry / 2
		}
	}
}

// serve lasts as long as one connection, and returns why that ended.
func (s *Server) serve(ctx context.Context) error {
	conn, err := dial(ctx, &s.opts, func(phase Phase) { s.enter(phase, nil) })
	if err != nil {
		return err
	}
	s.setConn(conn)
	defer s.setConn(nil)
	if err := conn.requestName(); err != nil {
		conn.cannotOwn(err)
	}
	err = conn.wait()
	if !conn.greeted {
		if _, unknown := user.LookupId(strconv.Itoa(os.Geteuid())); unknown != nil {
			return fmt.Errorf("the bus takes no user without an account, such as %d; add the user dotlocal and restart: %w", os.Geteuid(), fs.ErrPermission)
		}
	}
	return err
}

func (s *Server) setConn(conn *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conn = conn
}

// await returns when another try is due, and reports whether there is news to
// justify it. A machine without a bus keeps no timer.
func (s *Server) await(ctx context.Context, delay time.Duration) bool {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel()
	timerC := time.After(delay)
	if watcher, err := filewatch.New(s.opts.Socket); err == nil {
		watching.Go(func() { _ = watcher.Run(ctx, s.Retry) })
		if _, err := os.Stat(s.opts.Socket); errors.Is(err, fs.ErrNotExist) {
			timerC = nil
		}
	}
	select {
	case <-s.retryC:
		return true
	case <-timerC:
	case <-ctx.Done():
	}
	return false
}

// enter logs only a change of phase, as a failure repeats with each try.
func (s *Server) enter(phase Phase, err error) {
	s.mu.Lock()
	was := s.state.Phase
	s.state = State{Phase: phase, Err: err}
	s.mu.Unlock()
	if phase == was {
		return
	}
	log := slog.With("name", s.opts.Name)
	switch phase {
	case Owned:
		log.Info("serving on the system bus")
	case Taken:
		log.Warn("another program has the bus name; waiting until it stops")
	case Denied:
		log.Warn("the system bus refuses us; \"dotlocal doctor\" says what to do", "error", err)
	case NoBus:
		log.Info("no system bus; waiting for it", "error", err)
	case Connecting:
	}
}
