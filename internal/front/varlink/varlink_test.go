package varlink

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/api"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// rig is a server whose method Wait tells of its start and of its end.
type rig struct {
	*testing.T
	server *Server
	path   string
	stop   func()
	waitC  chan string
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{T: t, server: NewServer("1.0"), path: "/run/" + t.Name(), waitC: make(chan string, 2)}
	ln, err := net.Listen("unix", r.path)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	doneC := make(chan struct{})
	r.stop = func() {
		cancel()
		<-doneC
	}
	t.Cleanup(r.stop)
	go func() {
		defer close(doneC)
		r.server.Serve(ctx, ln, Interface{Name: "org.example", Description: "interface org.example", Methods: r.methods()})
	}()
	return r
}

func (r *rig) methods() map[string]Method {
	return map[string]Method{
		"Later": nil,
		"Panic": func(context.Context, *Call) (Object, error) { panic("on purpose") },
		"Break": func(context.Context, *Call) (Object, error) { return nil, errors.New("unnamed") },
		"Who": func(ctx context.Context, c *Call) (Object, error) {
			return Object{"uid": api.Caller(ctx), "me": int(c.PID) == os.Getpid()}, nil
		},
		"Add": func(_ context.Context, c *Call) (Object, error) {
			var a, b uint8
			err := c.Args(Object{"a": &a, "b": &b}, "a")
			return Object{"sum": a + b}, err
		},
		"Twice": func(_ context.Context, c *Call) (Object, error) { return nil, c.Notify(nil) },
		"Wait": func(ctx context.Context, _ *Call) (Object, error) {
			r.waitC <- "started"
			<-ctx.Done()
			r.waitC <- "ended"
			return nil, &Error{Name: "org.example.Canceled"}
		},
	}
}

// send returns a connection on which text was sent, with NUL for each newline.
func (r *rig) send(text string) *net.UnixConn {
	r.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: r.path})
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(lab.Patience))
	_, _ = io.WriteString(conn, strings.ReplaceAll(text, "\n", "\x00")) // the server may have hung up
	return conn
}

// exchange returns all replies to text, from a client that then stops writing.
func (r *rig) exchange(text string) string {
	conn := r.send(text)
	_ = conn.CloseWrite()
	replies, _ := io.ReadAll(conn)
	return strings.ReplaceAll(string(replies), "\x00", "\n")
}

func TestCalls(t *testing.T) {
	r := newRig(t)
	const add, three = `{"method":"org.example.Add","parameters":{"a":1,"b":2}}` + "\n", `{"parameters":{"sum":3}}` + "\n"
	invalid := func(name string) string {
		return `{"error":"org.varlink.service.InvalidParameter","parameters":{"parameter":"` + name + `"}}`
	}
	for call, want := range map[string]string{
		`{"method":"org.example.Who"}`:                                `{"parameters":{"me":true,"uid":0}}`,
		`{"method":"org.example.Who","parameters":null}`:              `{"parameters":{"me":true,"uid":0}}`,
		`{"method":"org.example.Add","parameters":{"a":1,"b":null}}`:  `{"parameters":{"sum":1}}`,
		`{"method":"org.example.Add","parameters":{"a":null}}`:        invalid("a"),
		`{"method":"org.example.Add","parameters":{"a":256}}`:         invalid("a"),
		`{"method":"org.example.Add","parameters":{"a":1,"b":"two"}}`: invalid("b"),
		`{"method":"org.example.Add","parameters":{"a":1,"c":1}}`:     invalid("c"),
		`{"method":"org.example.Twice","more":true}`:                  `{"parameters":{},"continues":true}` + "\n" + `{"parameters":{}}`,
		`{"method":"org.example.Later"}`:                              `{"error":"org.varlink.service.MethodNotImplemented","parameters":{"method":"org.example.Later"}}`,
		`{"method":"org.example.Never"}`:                              `{"error":"org.varlink.service.MethodNotFound","parameters":{"method":"org.example.Never"}}`,
		`{"method":"Add"}`:                                            `{"error":"org.varlink.service.InterfaceNotFound","parameters":{"interface":""}}`,

		`{"method":"org.varlink.service.GetInterfaceDescription","parameters":{"interface":"org.example"}}`: `{"parameters":{"description":"interface org.example"}}`,
	} {
		if got := r.exchange(call + "\n" + add); got != want+"\n"+three {
			t.Errorf("%s:\n got %s\nwant %s", call, got, want)
		}
	}
	if got := r.exchange(`{"method":"org.example.Who","oneway":true}` + "\n" + add); got != three {
		t.Errorf("after a call that wants no reply: %s", got)
	}
	for _, last := range []string{
		``, `[]`, `{`, `{}`, `{"method":1}`, `{"method":"org.example.Add","parameters":[]}`, "{\"method\":\"\xff\"}",
		`{"method":"org.example.Panic"}`, `{"method":"org.example.Break"}`, `{"method":"` + strings.Repeat("x", maxMessage) + `"}`,
	} {
		if got := r.exchange(add + last + "\n" + add); got != three {
			t.Errorf("%.40q was not the last: %s", last, got)
		}
	}
}

func TestAHangUpEndsTheCall(t *testing.T) {
	r := newRig(t)
	conn := r.send(`{"method":"org.example.Wait"}` + "\n")
	<-r.waitC
	_ = conn.CloseWrite()
	r.exchange(`{"method":"org.example.Who"}` + "\n")
	if len(r.waitC) > 0 {
		t.Fatal("a client that only stopped writing lost its call")
	}
	_ = conn.Close()
	<-r.waitC
	lab.Eventually(t, "the quota", func() bool { return r.server.connections.Held().Count == 0 })
}

func TestAStopHangsUpWithoutAnError(t *testing.T) {
	r := newRig(t)
	conn := r.send(`{"method":"org.example.Wait"}` + "\n")
	<-r.waitC
	r.stop()
	if got, _ := io.ReadAll(conn); len(got) > 0 {
		t.Errorf("got %q", got)
	}
}

func TestAClientPastItsQuotaIsHungUpOn(t *testing.T) {
	r := newRig(t)
	const who = `{"method":"org.example.Who"}` + "\n"
	allButOne := connectionLimits.Root
	allButOne.Count--
	r.server.connections.Account(0).Take(allButOne)
	last := r.send(who)
	if _, err := bufio.NewReader(last).ReadString(0); err != nil {
		t.Fatal(err)
	}
	if got := r.exchange(who); got != "" {
		t.Errorf("got %s", got)
	}
	_ = last.Close()
	lab.Eventually(t, "a place", func() bool { return r.exchange(who) != "" })
}
