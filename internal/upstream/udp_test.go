package upstream

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/transport"
	"dotlocal/tests/lab"
)

// These tests use the kernel's sockets, on the lab's loopback interface.

func loopback(port uint16) Upstreams {
	return only(netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port))
}

func only(addr netip.AddrPort) Upstreams { return Upstreams{Servers: []lookup.Server{{Addr: addr}}} }

func realGroup(t testing.TB, u Upstreams) *Group {
	lab.Require(t)
	f := New(slog.New(slog.DiscardHandler))
	t.Cleanup(f.Close)
	return f.Configure(defaults, u)[0]
}

func listen(t testing.TB, address string) (*net.UDPConn, netip.AddrPort) {
	t.Helper()
	lab.Require(t)
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn, conn.LocalAddr().(*net.UDPAddr).AddrPort()
}

// serveUDP calls handle for one query after another.
func serveUDP(conn *net.UDPConn, handle func(x query, from netip.AddrPort)) {
	buf := make([]byte, 512)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		x := query{Msg: new(dns.Msg), write: func(b []byte) { _, _ = conn.WriteToUDPAddrPort(b, from) }}
		if err != nil || x.Unpack(buf[:n]) != nil {
			return
		}
		handle(x, from)
	}
}

func TestEachQueryHasARandomPortAndID(t *testing.T) {
	t.Parallel()
	const queries = 500
	for _, address := range []string{"127.0.0.1:0", "[::1]:0"} {
		conn, addr := listen(t, address)
		drawn := make(chan [2]int, 2*queries)
		go serveUDP(conn, func(x query, from netip.AddrPort) {
			drawn <- [2]int{int(from.Port()), int(x.Id)}
			x.send(x.reply(dns.RcodeNameError))
		})
		g := realGroup(t, only(addr))
		// Steps between values repeat if they are counted up or come from a pool.
		steps, last := [2]map[int]bool{{}, {}}, [2]int{}
		for i := range queries {
			resolve(t, g, request(numbered(i), wire.TypeA)).is("NXDOMAIN")
			pair := <-drawn
			steps[0][pair[0]-last[0]], steps[1][pair[1]-last[1]], last = true, true, pair
		}
		if len(steps[0]) < queries*9/10 || len(steps[1]) < queries*9/10 {
			t.Errorf("%s: %d different steps between ports and %d between IDs", address, len(steps[0]), len(steps[1]))
		}
	}
}

func TestReplyMustComeFromTheServersAddressAndPort(t *testing.T) {
	t.Parallel()
	conn, addr := listen(t, "127.0.0.1:0")
	otherPort, _ := listen(t, "127.0.0.1:0")
	otherAddress, _ := listen(t, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), addr.Port()).String())
	go serveUDP(conn, func(x query, from netip.AddrPort) {
		for _, stranger := range []*net.UDPConn{otherPort, otherAddress} {
			_, _ = stranger.WriteToUDPAddrPort(lab.Pack(x.reply(0, wwwNew)), from)
		}
		x.send(x.reply(0, wwwOld))
	})
	resolve(t, realGroup(t, only(addr)), request(www, wire.TypeA)).is(oldIP)
}

func TestWhatCameToOnePortIsNotReadOnTheNext(t *testing.T) {
	t.Parallel()
	conn, addr := listen(t, "127.0.0.1:0")
	g := realGroup(t, only(addr))
	go serveUDP(conn, func(x query, _ netip.AddrPort) {
		g.f.mu.Lock() // so that all are queued before one is read
		defer g.f.mu.Unlock()
		for range 3 {
			x.send(x.reply(0, x.name()+" A "+oldIP))
		}
	})
	for i := range 100 {
		resolve(t, g, request(numbered(i), wire.TypeA)).is(oldIP)
	}
	if d := g.f.Status().Drops; d.WrongID != 0 || d.Late == 0 {
		t.Errorf("drops: %+v", d)
	}
}

func TestOwnDelayIsNotBlamedOnTheServer(t *testing.T) {
	t.Parallel()
	conn, addr := listen(t, "127.0.0.1:0")
	g := realGroup(t, only(addr))
	go serveUDP(conn, func(x query, _ netip.AddrPort) {
		// The reply waits unread while the process stands still for a minute.
		g.f.mu.Lock()
		x.send(x.reply(0, wwwOld))
		g.f.epoch = g.f.epoch.Add(-time.Minute)
		g.f.mu.Unlock()
		g.f.tick()
	})
	resolve(t, g, request(www, wire.TypeA)).is(oldIP)
}

func TestKernelsRefusalsAreReported(t *testing.T) {
	t.Parallel()
	for address, problem := range map[string]string{
		"127.0.0.1:1":         "connection refused",
		"192.0.2.1:53":        "network is unreachable",
		"[fe80::1%absent]:53": "interface absent: no such device",
	} {
		g := realGroup(t, only(netip.MustParseAddrPort(address)))
		resolve(t, g, request(www, wire.TypeA)).unreachable(true).because(wire.ErrorNoReachableAuthority, problem)
	}
}

func TestSocketsAreGivenBackAfterABurst(t *testing.T) {
	t.Parallel()
	const burst = 100
	for _, want := range []string{oldIP, "SERVFAIL"} {
		conn, addr := listen(t, "127.0.0.1:0")
		g := realGroup(t, only(addr))
		var held []query
		go serveUDP(conn, func(x query, _ netip.AddrPort) {
			held = append(held, x)
			switch {
			case len(held) < burst:
			case want == "SERVFAIL": // all run out of time in one tick
				g.f.mu.Lock()
				g.f.epoch = g.f.epoch.Add(-time.Minute)
				g.f.mu.Unlock()
			default:
				for _, x := range held {
					x.send(x.reply(0, x.name()+" A "+oldIP))
				}
			}
		})
		concurrently(burst, func(i int) { resolve(t, g, request(numbered(i), wire.TypeA)).is(want) })
		lab.Eventually(t, "no sockets and no timer", func() bool {
			g.f.mu.Lock()
			defer g.f.mu.Unlock()
			return g.f.udp.(*transport.Sockets).Len() == 0 && g.f.wakeAt == never
		})
	}
}

// BenchmarkExchange includes the upstream, which gives every name one address.
func BenchmarkExchange(b *testing.B) {
	conn, addr := listen(b, "127.0.0.1:0")
	go func() {
		buf := make([]byte, 512)
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			const optLen = 11
			buf[2], buf[7], buf[11] = buf[2]|0x80, 1, 0
			record := []byte{0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 192, 0, 2, 1}
			_, _ = conn.WriteToUDPAddrPort(append(buf[:n-optLen], record...), from)
		}
	}()
	g := realGroup(b, only(addr))
	var left atomic.Int64
	left.Store(int64(b.N))
	b.ReportAllocs()
	concurrently(100, func(i int) {
		for req := request(numbered(i), wire.TypeA); left.Add(-1) >= 0; {
			if a := g.Resolve(context.Background(), req); a.Rcode != wire.NoError {
				b.Error(a.Error)
			}
		}
	})
}
