package accept

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

// pipeListener accepts what is sent to it. nil stands for a shortage of descriptors.
type pipeListener struct {
	net.Listener

	conns chan net.Conn
	once  sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	switch conn, open := <-l.conns; {
	case !open:
		return nil, net.ErrClosed
	case conn == nil:
		return nil, unix.EMFILE
	default:
		return conn, nil
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.conns) })
	return nil
}

func (l *pipeListener) dial() net.Conn {
	client, server := net.Pipe()
	l.conns <- server
	synctest.Wait()
	return client
}

func isServed(conn net.Conn) bool {
	_, err := conn.Write([]byte{0})
	return err == nil
}

func TestServeOutlastsErrorsKeepsItsLimitAndEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		a, b, limit := &pipeListener{conns: make(chan net.Conn)}, &pipeListener{conns: make(chan net.Conn)}, make(Limit, 2)
		var servers sync.WaitGroup
		for _, ln := range []net.Listener{a, b} {
			servers.Go(func() { Serve(ctx, ln, limit, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) }) })
		}
		start := time.Now()
		a.conns <- nil
		first, second, third := a.dial(), b.dial(), a.dial()
		if waited := time.Since(start); waited != pause {
			t.Errorf("paused %v after an error", waited)
		}
		if !isServed(first) || !isServed(second) || isServed(third) {
			t.Error("two connections are to be served, and the third closed")
		}
		first.Close()
		synctest.Wait()
		if !isServed(b.dial()) {
			t.Error("a closed connection still counts")
		}
		cancel()
		servers.Wait()
		if isServed(second) || len(limit) > 0 {
			t.Error("a connection outlived the context")
		}
	})
}

func TestFreeBindTakesAnAbsentAddressWithItsOptions(t *testing.T) {
	lab.Require(t)
	config := FreeBind{Options: []Option{{unix.SOL_TCP, unix.TCP_USER_TIMEOUT, 1234}}}
	for _, text := range []string{"192.0.2.1:53", "[2001:db8::1]:53", "0.0.0.0:54", "[::]:54"} {
		addr := netip.MustParseAddrPort(text)
		udp, err := config.ListenUDP(t.Context(), addr)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { udp.Close() })
		tcp, err := config.ListenTCP(t.Context(), addr)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { tcp.Close() })
		var got int
		err = Control(tcp.(*net.TCPListener), func(fd int) (err error) {
			got, err = unix.GetsockoptInt(fd, unix.SOL_TCP, unix.TCP_USER_TIMEOUT)
			return err
		})
		if got != 1234 {
			t.Errorf("%v: the option is %d: %v", addr, got, err)
		}
	}
}

func TestPeerOf(t *testing.T) {
	lab.Require(t)
	ln, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	conn, err := net.Dial("unix", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	if p, err := PeerOf(conn); err != nil || int(p.UID) != os.Geteuid() || int(p.GID) != os.Getegid() {
		t.Errorf("got %v, %v", p, err)
	}
	// Without an error, the zero that comes back would pass for root.
	conn.Close()
	if _, err := PeerOf(conn); !errors.Is(err, net.ErrClosed) {
		t.Errorf("closed: %v", err)
	}
	pipe, _ := net.Pipe()
	if _, err := PeerOf(pipe); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("no socket: %v", err)
	}
}
