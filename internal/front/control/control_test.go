package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/base/accept"
	"dotlocal/internal/host/privilege"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

var (
	double = Command[int, int]{Name: "double"}
	whoAmI = Command[None, uint32]{Name: "whoami"}
	count  = Command[None, int]{Name: "count", Root: true}
)

// serve runs a server with those commands. countEndedC closes when count returns.
func serve(t *testing.T) (stop func(), countEndedC chan struct{}) {
	lab.Require(t)
	if err := os.MkdirAll(filepath.Dir(SocketPath), 0o755); err != nil {
		t.Fatal(err)
	}
	ln, err := net.Listen("unix", SocketPath)
	if err != nil {
		t.Fatal(err)
	}
	s, countEndedC := newServer(), make(chan struct{})
	double.handle(s, func(_ context.Context, n int) (int, error) { return 2 * n * n / n, nil })
	whoAmI.handle(s, func(ctx context.Context, _ None) (uint32, error) { return api.Caller(ctx), nil })
	count.handleStream(s, func(ctx context.Context, _ None, send func(int) error) error {
		defer close(countEndedC)
		err := errors.Join(send(1), send(2))
		<-ctx.Done()
		return err
	})
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { s.Serve(ctx, ln) })
	stop = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(stop)
	return stop, countEndedC
}

func TestPanicEndsOnlyItsCommand(t *testing.T) {
	serve(t)
	if _, err := double.Call(t.Context(), 0); err == nil || !strings.Contains(err.Error(), "inside the daemon") {
		t.Errorf("division by zero: %v", err)
	}
	if got, err := double.Call(t.Context(), 21); got != 42 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
}

func TestACommandKnowsItsCaller(t *testing.T) {
	serve(t)
	if uid, err := whoAmI.Call(t.Context(), None{}); int(uid) != os.Geteuid() || err != nil {
		t.Errorf("got %d, %v", uid, err)
	}
}

func TestHangingUpCancelsAStream(t *testing.T) {
	_, endedC := serve(t)
	if err := count.Stream(t.Context(), None{}, func(int) error { return io.EOF }); !errors.Is(err, io.EOF) {
		t.Error(err)
	}
	<-endedC
}

func TestStoppedDaemonIsToldApart(t *testing.T) {
	stop, _ := serve(t)
	during := count.Stream(t.Context(), None{}, func(int) error {
		stop()
		return nil
	})
	if _, after := double.Call(t.Context(), 1); !errors.Is(during, ErrNoDaemon) || !errors.Is(after, ErrNoDaemon) {
		t.Errorf("during a command: %v; afterwards: %v", during, after)
	}
}

func TestBadRequestsAreRefusedWithTheReason(t *testing.T) {
	s := newServer()
	count.handle(s, func(context.Context, None) (int, error) { return 0, nil })
	for line, want := range map[string]string{
		`{"version":1,"command":"count"}`: "needs root", `{"version":2,"command":"count"}`: "version 1",
		`{"version":1,"command":"other"}`: "does not know", "count": "bad request", strings.Repeat(" ", maxRequest): "at most",
	} {
		if _, _, err := s.readRequest(strings.NewReader(line+"\n"), accept.Peer{UID: 1000, GID: 1000}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: %v, want %q", line, err, want)
		}
	}
}

func TestOnlyRootAndTheDaemonsGroupMayBeASleepProxy(t *testing.T) {
	s := newServer()
	count.handle(s, func(context.Context, None) (int, error) { return 0, nil })
	SleepHold.handle(s, func(context.Context, api.SleepHoldArgs) (api.SleepHoldReply, error) { return api.SleepHoldReply{}, nil })
	root, proxy, user := accept.Peer{}, accept.Peer{UID: 61000, GID: uint32(privilege.DaemonUser().GID)}, accept.Peer{UID: 1000, GID: 1000}
	for _, c := range []struct {
		from    accept.Peer
		command string
		size    int
		want    string
	}{
		{root, "sleep-hold", 1 << 20, "<nil>"},
		{proxy, "sleep-hold", 1 << 20, "<nil>"},
		{proxy, "sleep-hold", maxLargeRequest, "at most 16777216 bytes"},
		{proxy, "count", 0, "needs root"},
		{root, "count", 1 << 20, "at most 65536 bytes"},
		{user, "sleep-hold", 0, "needs root"},
		{user, "sleep-hold", 1 << 20, "needs root"},
	} {
		line, _ := json.Marshal(request{version, c.command, fmt.Appendf(nil, "%q", strings.Repeat(" ", c.size))})
		if _, _, err := s.readRequest(strings.NewReader(string(line)+"\n"), c.from); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func TestOtherUsersCannotCrowdOutRoot(t *testing.T) {
	s, admitted := newServer(), map[uint32]int{}
	for _, uid := range []uint32{1, 2, 3, 4, 5, 0} {
		for s.connections.Account(uid).Take(oneConnection) {
			admitted[uid]++
		}
	}
	s.connections.Account(1).Return(oneConnection)
	if admitted[1] != maxPerUser || admitted[5] != 0 || admitted[0] != maxRoot || !s.connections.Account(5).Take(oneConnection) {
		t.Errorf("admitted %v", admitted)
	}
}

func FuzzReadRequest(f *testing.F) {
	f.Add(`{"version":1,"command":"count","args":{}}` + "\n")
	s := newServer()
	count.handle(s, func(context.Context, None) (int, error) { return 0, nil })
	f.Fuzz(func(t *testing.T, text string) {
		if _, _, err := s.readRequest(strings.NewReader(text), accept.Peer{UID: 1000, GID: 1000}); err == nil {
			t.Error("an ordinary user got a command that needs root")
		}
	})
}
