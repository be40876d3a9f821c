package nss

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"dotlocal/tests/lab"
)

const patience = 30 * time.Second

type served struct {
	*Server
	fake
	t    *testing.T
	path string
	stop func()
}

// socketPath is short enough for a Unix socket, which t.TempDir need not be.
func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "nss") //nolint:usetesting // See above.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir + "/run/s"
}

func mustListen(t *testing.T, path string) net.Listener {
	t.Helper()
	ln, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ln.Close() })
	return ln
}

func start(t *testing.T, serve func(*Server, context.Context, net.Listener) error) *served {
	t.Helper()
	s := &served{fake: fake{release: make(chan struct{})}, t: t, path: socketPath(t)}
	s.Server = NewServer(s.fake)
	ln := mustListen(t, s.path)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- serve(s.Server, ctx, ln) }()
	s.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(s.stop)
	return s
}

func (s *served) send(request string) net.Conn {
	s.t.Helper()
	conn, err := net.Dial("unix", s.path)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	_, _ = io.WriteString(conn, request) // The server may have refused already.
	return conn
}

// rest reads until the server hangs up.
func (s *served) rest(conn net.Conn) string {
	s.t.Helper()
	reply, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Fatalf("the server did not hang up after %q", reply)
	}
	return string(reply)
}

func (s *served) ask(request string) string {
	s.t.Helper()
	return s.rest(s.send(request))
}

func (s *served) await(what string, done func() bool) {
	s.t.Helper()
	lab.Eventually(s.t, what, done)
}

func (s *served) awaitWaiting(n int) {
	s.t.Helper()
	s.await("the number of waiting connections", func() bool {
		s.incomplete.mu.Lock()
		defer s.incomplete.mu.Unlock()
		return s.waiting.Held().Count+len(s.incomplete.clients) == n
	})
}

func TestARequestMayArriveInPieces(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	conn := s.send("")
	s.awaitWaiting(1)
	for _, b := range []byte(hostRequest("nas.local")) {
		_, _ = conn.Write([]byte{b})
		time.Sleep(time.Millisecond)
	}
	if got := s.rest(conn); got != nasReply {
		t.Errorf("got %q", got)
	}
}

func TestALookupThatWaitsSaysSoFirst(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	conn := s.send(hostRequest("slow.local"))
	_ = conn.(*net.UnixConn).CloseWrite() // as a shell pipeline does
	first := make([]byte, replyHeader)
	if _, err := io.ReadFull(conn, first); err != nil || string(first) != "\x01\x05\x00\x00" {
		t.Fatalf("got %q, %v", first, err)
	}
	close(s.release)
	if got := s.rest(conn); got != missReply {
		t.Errorf("got %q", got)
	}
}

func TestServesOnASingleProcessor(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	s := start(t, (*Server).Serve)
	late := s.send("")
	s.awaitWaiting(1)
	_, _ = io.WriteString(late, hostRequest("nas.local"))
	if got := s.rest(late) + s.ask(hostRequest("nas.local")); got != nasReply+nasReply {
		t.Errorf("got %q", got)
	}
	s.stop()
}

func TestAnIdleClientIsDropped(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	began := time.Now()
	if got := s.ask("\x01\x01"); got != "" || time.Since(began) < requestTimeout {
		t.Errorf("got %q after %v", got, time.Since(began))
	}
	s.awaitWaiting(0)
}

func TestAnOverlongRequestAndAHangUpLeaveNothingRunning(t *testing.T) {
	t.Parallel()
	for _, serve := range []func(*Server, context.Context, net.Listener) error{(*Server).Serve, (*Server).ServeAvahi} {
		s := start(t, serve)
		conn := s.send("")
		s.awaitWaiting(1)
		_, _ = io.WriteString(conn, strings.Repeat("\x01", 100_000))
		_ = conn.Close()
		s.awaitWaiting(0)
	}
}

func TestWaitingLookupsAreBoundedAndHoldUpNoCachedOne(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	var conns []net.Conn
	for len(conns) < maxWaitingPerUser-1 {
		conns = append(conns, s.send(hostRequest("slow.local")))
		s.awaitWaiting(len(conns))
	}
	if got := s.ask(hostRequest("nas.local")); got != nasReply {
		t.Errorf("cached: got %q", got)
	}
	s.awaitWaiting(len(conns))
	conns = append(conns, s.send(hostRequest("slow.local")))
	s.awaitWaiting(maxWaitingPerUser)
	if got := s.ask(hostRequest("slow.local")); got != tryAgainFrame || s.Stats().Refused != 1 {
		t.Errorf("past the bound: got %q, %+v", got, s.Stats())
	}
	late := s.send("")
	s.awaitWaiting(maxWaitingPerUser + 1)
	_, _ = io.WriteString(late, hostRequest("nas.local"))
	if got := s.rest(late); got != nasReply {
		t.Errorf("cached, asked after the accept: got %q", got)
	}
	close(s.release)
	for _, conn := range conns {
		if got := s.rest(conn); got != waitFrame+missReply {
			t.Fatalf("got %q", got)
		}
	}
	s.awaitWaiting(0)
}

func TestSilentClientsMakeWayForNewOnes(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	for range maxIncompletePerUser + 1 {
		s.send("\x01")
	}
	newest := s.send("")
	s.await("two evictions", func() bool { return s.Stats().Refused == 2 })
	_, _ = io.WriteString(newest, hostRequest("nas.local"))
	if got := s.rest(newest); got != nasReply {
		t.Errorf("got %q", got)
	}
}

func TestGreedyUsersLeaveRoomForOthers(t *testing.T) {
	t.Parallel()
	q, taken := NewServer(nil).waiting, map[uint32]int{}
	fill := func(uid uint32) (n int) {
		for q.Account(uid).Take(oneLookup) {
			taken[uid]++
			n++
		}
		return n
	}
	for uid, want := range []int{256, 256, 256, 8, 8} {
		if got := fill(uint32(uid)); got != want {
			t.Errorf("user %d got %d places, want %d", uid, got, want)
		}
	}
	for uid := range uint32(1000) {
		fill(uid)
	}
	if held := q.Held().Count; held != maxWaiting {
		t.Errorf("%d places in all", held)
	}
	for uid, n := range taken {
		for range n {
			q.Account(uid).Return(oneLookup)
		}
	}
	if held := q.Held().Count; held != 0 {
		t.Errorf("%d left over", held)
	}
}

func TestAPanicEndsOnlyItsRequest(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	for name, want := range map[string]string{"panic.local": "", "late-panic.local": waitFrame, "nas.local": nasReply} {
		if got := s.ask(hostRequest(name)); got != want {
			t.Errorf("%s: got %q", name, got)
		}
	}
	s.awaitWaiting(0)
}

func TestShutdownIsNotReportedAsAMiss(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	idle, slow := s.send(""), s.send(hostRequest("slow.local"))
	s.awaitWaiting(2)
	s.await("the request", func() bool { return s.Stats().Requests == 1 })
	s.stop()
	if got := s.rest(idle) + s.rest(slow); got != waitFrame {
		t.Errorf("got %q", got)
	}
	if _, err := os.Lstat(s.path); err == nil {
		t.Error("the socket is still there")
	}
}

func TestListenOpensTheSocketToEveryUser(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	mustListen(t, path)
	for path, want := range map[string]os.FileMode{path: 0o666, filepath.Dir(path): 0o755} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
}

func TestListenReplacesOnlyADeadSocket(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	first := mustListen(t, path)
	if _, err := Listen(path); !errors.Is(err, ErrInUse) {
		t.Errorf("over a live socket: %v", err)
	}
	_ = first.(*pathListener).UnixListener.Close() // as when killed
	_ = mustListen(t, path).Close()

	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(path); err == nil || !strings.Contains(err.Error(), "not a socket") {
		t.Errorf("over a file: %v", err)
	}
}

func TestCloseSparesASuccessorsSocket(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	ours := mustListen(t, path)
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	mustListen(t, path)
	_ = ours.Close()
	if _, err := os.Lstat(path); err != nil {
		t.Error(err)
	}
}
