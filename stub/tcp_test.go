package stub

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"testing"
	"testing/iotest"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/tests/lab"
)

func framed(msg []byte) []byte { return append(be.AppendUint16(nil, uint16(len(msg))), msg...) }

func (c client) writeRaw(data []byte) {
	c.t.Helper()
	if _, err := c.Conn.Conn.Write(data); err != nil {
		c.t.Fatal(err)
	}
}

func (c client) expectClosed() {
	c.t.Helper()
	if n, err := io.Copy(io.Discard, c.Conn.Conn); n > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("want the connection closed; read %d bytes (%v)", n, err)
	}
}

func awaitConnections(t *testing.T, s *Server, n int) {
	t.Helper()
	lab.Eventually(t, "the number of connections", func() bool { return s.Stats().Connections == n })
}

func TestPipelinedRepliesComeAsTheyAreReady(t *testing.T) {
	t.Parallel()
	r := newResolver()
	_, addr := serve(t, r)
	c := dial(t, "tcp", addr)
	c.writeRaw(append(framed(lab.Pack(question("held.local"))), framed(lab.Pack(question("a.example")))...))
	c.expect("a.example", dns.RcodeSuccess)
	c.resolve("brief.example")

	if err := c.Conn.Conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	close(r.release)
	c.expect("held.local", dns.RcodeSuccess)
	c.expectClosed()
}

func TestReplyIsNotHeldBackByAPartialQuery(t *testing.T) {
	t.Parallel()
	_, addr := serve(t, newResolver())
	c, second := dial(t, "tcp", addr), framed(lab.Pack(question("b.example")))
	c.writeRaw(append(framed(lab.Pack(question("a.example"))), second[:5]...))
	c.expect("a.example", dns.RcodeSuccess)
	for _, b := range second[5:] {
		c.writeRaw([]byte{b})
	}
	c.expect("b.example", dns.RcodeSuccess)
}

func TestLongPipelineIsThrottledNotDropped(t *testing.T) {
	t.Parallel()
	r := newResolver()
	s, addr := serve(t, r)
	c, unanswered := dial(t, "tcp", addr), map[string]bool{}
	for i := range 3 * maxPipelined {
		name := fmt.Sprint("held", i, ".example.")
		c.send(question(name))
		unanswered[name] = true
	}
	awaitWaiting(t, s, maxPipelined)
	close(r.release)
	for range 3 * maxPipelined {
		if m := c.receive(); m.Rcode == dns.RcodeSuccess {
			delete(unanswered, m.Question[0].Name)
		}
	}
	if len(unanswered) > 0 {
		t.Errorf("no answer for %v", unanswered)
	}
}

func TestIdleAndTricklingClientsAreClosed(t *testing.T) {
	t.Parallel()
	s, addr := New(newResolver(), Options{}), freeAddr()
	s.conns.idleTimeout = 100 * time.Millisecond
	start(t, s, addr)
	dial(t, "tcp", addr).expectClosed()

	trickle := dial(t, "tcp", addr).Conn.Conn
	lab.Eventually(t, "the trickle is cut off", func() bool {
		_, err := trickle.Write([]byte{0xff})
		return err != nil
	})
}

func TestWhatIsNotAQueryEndsTheConnection(t *testing.T) {
	t.Parallel()
	_, addr := serve(t, newResolver())
	for _, msg := range [][]byte{{}, lab.Pack(question("a", func(m *dns.Msg) { m.Response = true }))} {
		c := dial(t, "tcp", addr)
		c.writeRaw(framed(msg))
		c.expectClosed()
	}
}

func TestIdleHoardersLockNobodyOut(t *testing.T) {
	t.Parallel()
	r := newResolver()
	s, addr := serve(t, r)
	busy, regular := dial(t, "tcp", addr), dial(t, "tcp", addr)
	busy.send(question("held.local"))
	awaitWaiting(t, s, 1)
	for i := range 3 * maxConns {
		dial(t, "tcp", addr)
		if i%16 == 0 {
			dial(t, "tcp", addr).resolve("a.example")
			regular.resolve("a.example")
		}
	}
	close(r.release)
	busy.expect("held.local", dns.RcodeSuccess)
	if stats := s.Stats(); stats.Connections > maxConns || stats.Evicted < 2*maxConns {
		t.Errorf("%d connections, %d evicted", stats.Connections, stats.Evicted)
	}
}

func largeReplies() (*Server, []byte) {
	s := New(answering(lookup.Answer{Answers: addresses(example, 3000)}), Options{})
	return s, bytes.Repeat(framed(lab.Pack(question("held.example"))), maxPipelined)
}

func TestClientThatDoesNotReadIsClosed(t *testing.T) {
	t.Parallel()
	s, _ := largeReplies()
	s.conns.writeTimeout, s.conns.idleTimeout = 100*time.Millisecond, time.Hour
	addr := freeAddr()
	start(t, s, addr)
	dial(t, "tcp", addr).writeRaw(bytes.Repeat(framed(lab.Pack(question("www.example"))), 1000))
	lab.Eventually(t, "the connection is closed", func() bool { return s.Stats().TCP > 0 && s.Stats().Connections == 0 })
}

func TestUnreadRepliesAreBounded(t *testing.T) {
	t.Parallel()
	s, pipeline := largeReplies()
	s.conns.writeTimeout, s.conns.idleTimeout = time.Hour, time.Hour
	release, addr := make(chan struct{}), freeAddr()
	s.resolver.(*fakeResolver).release = release
	start(t, s, addr)
	for range 3 {
		dial(t, "tcp", addr).writeRaw(pipeline)
	}
	awaitWaiting(t, s, 3*maxPipelined)
	close(release)
	lab.Eventually(t, "the worst are evicted", func() bool {
		stats := s.Stats()
		return stats.Waiting == 0 && stats.Evicted > 0 && s.conns.backlog.Load() <= maxBacklog
	})
	dial(t, "tcp", addr).resolve("www.example")
	halt(s)
	awaitConnections(t, s, 0)
	if left := s.conns.backlog.Load(); left != 0 {
		t.Errorf("%d bytes are still accounted for", left)
	}
}

func FuzzReadMessage(f *testing.F) {
	f.Add(append(framed(clientQuery("dig")), framed(clientQuery("Go"))...))
	f.Add(append(framed(make([]byte, maxStreamQuery+1)), 0, 0, 0))
	f.Fuzz(func(t *testing.T, stream []byte) {
		r := bufio.NewReaderSize(iotest.HalfReader(bytes.NewReader(stream)), wire.PrefixLen+maxStreamQuery)
		for {
			msg, err := wire.NextFrame(r)
			if len(stream) < wire.PrefixLen || len(stream) < wire.PrefixLen+int(be.Uint16(stream)) {
				if err == nil {
					t.Fatalf("read %x from %x", msg, stream)
				}
				return
			}
			want := stream[wire.PrefixLen:][:be.Uint16(stream)]
			stream = stream[wire.PrefixLen+len(want):]
			if len(want) > maxStreamQuery {
				want = want[:wire.HeaderLen]
			}
			if err != nil || !bytes.Equal(msg, want) {
				t.Fatalf("read %x (%v), want %x", msg, err, want)
			}
		}
	})
}
