package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

var (
	serverAddr  = Destination{Addr: netip.MustParseAddrPort("192.0.2.1:53")}
	certificate = dnstest.NewCertificate("dns.example")
)

// owner stands where the forwarder does.
type owner struct {
	mu sync.Mutex
	Env
	// events has a line for each reply or error.
	events chan string
}

func newOwner() *owner {
	o, start := &owner{events: make(chan string, 16)}, time.Now().Add(-time.Second)
	o.Lock, o.Now = &o.mu, func() Instant { return time.Since(start) }
	return o
}

// pipeTo makes each connection end at serve.
func (o *owner) pipeTo(t *testing.T, serve func(net.Conn)) {
	o.Dial = func(context.Context, Destination) (net.Conn, error) {
		near, far := net.Pipe()
		go func() {
			serve(far)
			_ = far.Close()
		}()
		return near, nil
	}
	t.Cleanup(func() {
		o.locked(o.CloseConnections)
		o.Workers.Wait()
	})
}

func (o *owner) locked(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f()
}

type receiver struct {
	Query
	owner *owner
	via   Transport
	text  string
}

// ask sends a header with id, followed by text.
func (o *owner) ask(via Transport, id uint16, text string) {
	r := &receiver{owner: o, via: via, text: text}
	r.Receiver, r.ID = r, id
	msg := append(wire.NewBuilder(nil, wire.Header{ID: id}, nil, wire.MaxMessage).Finish(), text...)
	o.locked(func() {
		if err := via.Send(&r.Query, msg); err != nil {
			r.OnError(err, 0)
		}
	})
}

func (r *receiver) OnMessage(msg []byte, _ Instant) { r.end(string(msg[wire.HeaderLen:])) }
func (r *receiver) OnError(err error, _ Instant)    { r.end(err.Error()) }

func (r *receiver) end(outcome string) {
	r.via.Release(&r.Query)
	r.owner.events <- r.text + ": " + outcome
}

func (o *owner) next(count int) (events []string) {
	for range count {
		events = append(events, <-o.events)
	}
	return events
}

func readFrames(conn net.Conn, count int) (frames [][]byte) {
	for range count {
		if msg, err := wire.ReadFrame(conn, nil, 0, wire.MaxMessage); err == nil {
			frames = append(frames, wire.AppendFrame(nil, msg))
		}
	}
	return frames
}

// echo returns each of count queries, the last first.
func echo(conn net.Conn, count int) {
	for _, frame := range slices.Backward(readFrames(conn, count)) {
		_, _ = conn.Write(frame)
	}
}

func TestRepliesFindTheirQueriesInAnyOrderThoughIDsCollide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOwner()
		o.pipeTo(t, func(conn net.Conn) { echo(conn, 3) })
		tcp := NewTCP(&o.Env, serverAddr)
		for _, text := range []string{"a", "b", "c"} {
			o.ask(tcp, 7, text)
		}
		dnstest.Lines(t, "events", o.next(3), "c: c", "b: b", "a: a")
	})
}

func TestOneFruitlessConnectionIsForgivenAndTwoAreNot(t *testing.T) {
	for fruitless, want := range []string{"a: a", "a: a", "a: the server closed the connection"} {
		synctest.Test(t, func(t *testing.T) {
			o, connections := newOwner(), 0
			o.pipeTo(t, func(conn net.Conn) {
				connections++
				if connections > fruitless {
					echo(conn, 1)
				} else {
					readFrames(conn, 1)
				}
			})
			o.ask(NewTCP(&o.Env, serverAddr), 1, "a")
			dnstest.Lines(t, fmt.Sprint("after ", fruitless), o.next(1), want)
		})
	}
}

func TestAConnectionIsKeptForTheIdleTimeoutOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, closed := newOwner(), make(chan time.Time)
		o.pipeTo(t, func(conn net.Conn) {
			echo(conn, 1)
			readFrames(conn, 1)
			closed <- time.Now()
		})
		tcp, start := NewTCP(&o.Env, serverAddr), time.Now()
		o.ask(tcp, 1, "a")
		o.next(1)
		o.locked(func() { dnstest.Equal(t, "handshakes while connected", tcp.Handshakes(), 0) })
		dnstest.Equal(t, "idle time", (<-closed).Sub(start), IdleTimeout)
		o.locked(func() { dnstest.Equal(t, "handshakes afterwards", tcp.Handshakes(), 2) })
	})
}

func TestTLSSendsNoQueryToAServerOfAnotherName(t *testing.T) {
	for name, want := range map[string]string{"dns.example": "a: a", "other.example": "not other.example", "": "192.0.2.1"} {
		synctest.Test(t, func(t *testing.T) {
			o := newOwner()
			o.pipeTo(t, func(conn net.Conn) {
				// A pipe has no buffer, so an alert or a ticket would block its sender.
				_ = conn.SetDeadline(time.Now().Add(time.Second))
				echo(tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{certificate.TLS}, SessionTicketsDisabled: true}), 1)
			})
			o.ask(NewTLS(&o.Env, serverAddr, name, certificate.Pool()), 1, "a")
			dnstest.Contains(t, o.next(1)[0], want)
		})
	}
}

func TestUDPCarriesAReplyOrTheKernelsRefusal(t *testing.T) {
	lab.Require(t)
	server := dnstest.Must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	o := newOwner()
	sockets := NewSockets(&o.Env)
	udp := sockets.UDP(Destination{Addr: server.LocalAddr().(*net.UDPAddr).AddrPort()})

	o.ask(udp, 1, "a")
	buf := make([]byte, 512)
	n, from, err := server.ReadFromUDPAddrPort(buf)
	if err != nil {
		t.Fatal(err)
	}
	dnstest.Must(server.WriteToUDPAddrPort(buf[:n], from))
	dnstest.Lines(t, "from a server", o.next(1), "a: a")

	_ = server.Close()
	o.ask(udp, 2, "b")
	dnstest.Lines(t, "from a closed port", o.next(1), "b: connection refused")

	var stop func()
	o.locked(func() { stop = sockets.Shutdown() })
	stop()
	o.Workers.Wait()
	dnstest.Equal(t, "sockets left", sockets.Len(), 0)
}

func TestASlowConnectionIsTakenBackOnlyIfItWasBypassed(t *testing.T) {
	for _, c := range []struct {
		moved       bool
		connections int32
	}{{false, 1}, {true, 2}} {
		synctest.Test(t, func(t *testing.T) {
			o := newOwner()
			var connections atomic.Int32
			o.pipeTo(t, func(conn net.Conn) {
				connections.Add(1)
				time.Sleep(3 * time.Second)
				echo(conn, 1)
				echo(conn, 1)
			})
			tcp := NewTCP(&o.Env, serverAddr)
			o.ask(tcp, 1, "a")
			o.locked(tcp.Bypass)
			if c.moved {
				o.locked(tcp.Reconnect)
			}
			o.next(1)
			o.ask(tcp, 2, "b")
			dnstest.Lines(t, "events", o.next(1), "b: b")
			dnstest.Equal(t, "connections", connections.Load(), c.connections)
		})
	}
}

func TestASlowHandshakeIsKeptForTheNextQuery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOwner()
		var connections atomic.Int32
		o.pipeTo(t, func(conn net.Conn) {
			connections.Add(1)
			time.Sleep(8 * time.Second)
			secured := tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{certificate.TLS}, SessionTicketsDisabled: true})
			readFrames(secured, 1)
			echo(secured, 1)
		})
		via, first := NewTLS(&o.Env, serverAddr, "dns.example", certificate.Pool()), &receiver{owner: o}
		first.Receiver = first
		o.locked(func() {
			dnstest.Equal(t, "sending", via.Send(&first.Query, make([]byte, wire.HeaderLen)), nil)
			via.Bypass()
		})
		time.Sleep(10 * time.Second)
		o.locked(func() { via.Release(&first.Query) })
		o.ask(via, 2, "b")
		time.Sleep(time.Second)
		dnstest.Equal(t, "connections", connections.Load(), 1)
		dnstest.Lines(t, "events", o.next(1), "b: b")
	})
}
