package stub

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// load asks addr from several clients, cached and waiting names in turn, until
// the function it returns is called. Every query must be answered.
func load(t *testing.T, addr netip.AddrPort, over ...string) (answered *atomic.Int64, stop func()) {
	answered = new(atomic.Int64)
	var stopped atomic.Bool
	var clients sync.WaitGroup
	for _, protocol := range slices.Repeat(over, 2) {
		clients.Go(func() {
			c := dns.Client{Net: protocol, Timeout: lab.Patience}
			for i := 0; i < 20_000 && !stopped.Load(); i++ {
				m, _, err := c.Exchange(question([]string{"a.example", "brief.example"}[i%2]), addr.String())
				if err != nil || len(m.Answer) != 1 {
					t.Errorf("%s query %d: %v\n%v", protocol, i, err, m)
					return
				}
				answered.Add(1)
			}
		})
	}
	return answered, func() {
		stopped.Store(true)
		clients.Wait()
	}
}

func awaitProgress(t *testing.T, answered *atomic.Int64) {
	t.Helper()
	before := answered.Load()
	lab.Eventually(t, "more answers", func() bool { return answered.Load() > before+4 || t.Failed() })
}

func TestThousandReloadsLoseNoQuery(t *testing.T) {
	t.Parallel()
	s, addr := serve(t, newResolver())
	extra := []netip.AddrPort{freeAddr(), onPort("0.0.0.0", addr), onPort("::", addr)}
	answered, stop := load(t, addr, protocols...)
	defer stop()
	for i := range 1000 {
		configure(t, s, Config{
			Listen: []netip.AddrPort{extra[i%len(extra)], addr},
			Allow:  []netip.Prefix{netip.PrefixFrom(netip.MustParseAddr("10.0.0.0"), 8+i%8)},
		})
		if i%20 == 0 {
			awaitProgress(t, answered)
		}
	}
}

func TestRemovedListenerFinishesAndCanComeBack(t *testing.T) {
	t.Parallel()
	for _, next := range []string{"127.0.0.1", "0.0.0.0"} {
		r := newResolver()
		s, addr := serve(t, r)
		var waiting []client
		for range 3 {
			for _, protocol := range protocols {
				dial(t, protocol, addr).resolve("a.example")
				c := dial(t, protocol, addr)
				c.send(question("held.local"))
				waiting = append(waiting, c)
			}
			awaitWaiting(t, s, len(waiting))
			configure(t, s, Config{})
			for _, protocol := range protocols {
				if _, _, err := (&dns.Client{Net: protocol}).Exchange(question("a"), addr.String()); !errors.Is(err, syscall.ECONNREFUSED) {
					t.Errorf("%s with no listener: %v", protocol, err)
				}
			}
			configure(t, s, Config{Listen: []netip.AddrPort{onPort(next, addr)}})
		}
		close(r.release)
		for _, c := range waiting {
			c.expect("held.local", dns.RcodeSuccess)
		}
	}
}

// Not parallel: until its exec, a child of the lab holds other tests' closed sockets.
func TestWildcardRepliesFromTheAddressAsked(t *testing.T) {
	lan := lab.NewLink(t, lab.DualStack)
	server, laptop := lab.NewHost(t, "server", lan), lab.NewHost(t, "laptop", lan)
	server.NICs[0].AddAddr(netip.MustParsePrefix("192.0.2.77/24"))
	server.NICs[0].AddAddr(netip.MustParsePrefix("2001:db8:1::77/64"))
	s := New(newResolver(), Options{})
	t.Cleanup(func() { halt(s) })
	if err := server.Do(func() error {
		return s.Configure(Config{
			Listen: []netip.AddrPort{netip.MustParseAddrPort("0.0.0.0:53"), netip.MustParseAddrPort("[::]:53")},
			Allow:  []netip.Prefix{lan.V4, lan.V6, netip.MustParsePrefix("fe80::/10")},
		})
	}); err != nil {
		t.Fatal(err)
	}
	linkLocal := fmt.Sprintf("%v%%%d", server.NICs[0].LinkLocal, laptop.NICs[0].Index)
	for _, ip := range []string{server.V4().String(), "192.0.2.77", server.V6().String(), "2001:db8:1::77", linkLocal} {
		conn, err := laptop.Dial("udp", net.JoinHostPort(ip, "53")) // it accepts no other source
		if err != nil {
			t.Fatal(err)
		}
		c := newClient(t, conn)
		c.resolve("a.example")
		c.resolve("brief.example")
	}
}

func TestTakenPortNamesItsOwnerAndChangesNothing(t *testing.T) {
	t.Parallel()
	s, addr := serve(t, newResolver())
	taken, free := freeAddr(), freeAddr()
	other, err := net.Listen("tcp4", onPort("0.0.0.0", taken).String())
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()

	err = s.Configure(Config{Listen: []netip.AddrPort{free, taken}})
	want := fmt.Sprintf("(pid %d) holds 0.0.0.0:%d", os.Getpid(), taken.Port())
	if !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), want) {
		t.Errorf("error %q lacks %q", err, want)
	}
	dial(t, "udp", addr).resolve("a.example")
	other.Close()
	start(t, New(newResolver(), Options{}), free, taken)
}

func TestSecondServerCannotShareThePort(t *testing.T) {
	t.Parallel()
	addr := freeAddr()
	both := []netip.AddrPort{addr, onPort("0.0.0.0", addr)}
	start(t, New(newResolver(), Options{}), both...)
	if err := New(newResolver(), Options{}).Configure(Config{Listen: both}); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("got %v", err)
	}
}

func TestShutdownFinishesQueriesInFlight(t *testing.T) {
	t.Parallel()
	r := newResolver()
	s, addr := serve(t, r)
	udp, tcp := dial(t, "udp", addr), dial(t, "tcp", addr)
	udp.send(question("held.local"))
	tcp.send(question("held.local"))
	awaitWaiting(t, s, 2)

	var shutdown sync.WaitGroup
	shutdown.Go(func() { s.Shutdown(context.Background()) })
	lab.Eventually(t, "listening stops", func() bool { return len(s.Stats().Listening) == 0 })
	close(r.release)
	udp.expect("held.local", dns.RcodeSuccess)
	tcp.expect("held.local", dns.RcodeSuccess)
	shutdown.Wait()
	if s.Configure(Config{Listen: []netip.AddrPort{addr}}) == nil {
		t.Error("the server can be configured after it has shut down")
	}
	start(t, New(r, Options{}), addr)
}

func TestShutdownOutOfTimeFailsWhatWaits(t *testing.T) {
	t.Parallel()
	s, addr := serve(t, newResolver())
	c := dial(t, "udp", addr)
	c.send(question("held.local", withEDNS(1232)))
	awaitWaiting(t, s, 1)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	s.Shutdown(ctx)
	c.expect("held.local", dns.RcodeServerFailure)
}

// activated returns sockets as a service manager passes them.
func activated(t *testing.T, addr netip.AddrPort) (files []*os.File) {
	lab.Require(t)
	udp, udpErr := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	tcp, tcpErr := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	if err := errors.Join(udpErr, tcpErr); err != nil {
		t.Fatal(err)
	}
	defer udp.Close()
	defer tcp.Close()
	for _, file := range []func() (*os.File, error){tcp.File, udp.File} {
		f, err := file()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { f.Close() })
		files = append(files, f)
	}
	return files
}

func TestRestartUnderSocketActivationDropsNothing(t *testing.T) {
	t.Parallel()
	addr := freeAddr()
	options := Options{Inherited: slices.Concat([]*os.File{os.Stderr}, activated(t, freeAddr()), activated(t, addr))}
	s := New(newResolver(), options)
	answered, stop := load(t, addr, protocols...)
	defer stop()
	for range 30 {
		s.Shutdown(context.Background())
		s = New(newResolver(), options)
		start(t, s, addr)
		awaitProgress(t, answered)
	}
}

func TestInheritedDualStackSocketServesIPv4(t *testing.T) {
	t.Parallel()
	addr := onPort("::", freeAddr())
	start(t, New(newResolver(), Options{Inherited: activated(t, addr)}), addr)
	for _, protocol := range protocols {
		c := dial(t, protocol, onPort("127.0.0.53", addr))
		c.resolve("a.example")
		c.resolve("brief.example")
	}
}

func TestBurstIsAnsweredInFull(t *testing.T) {
	t.Parallel()
	addr := freeAddr()
	files := activated(t, addr)
	c := dial(t, "udp", addr)
	for i := range 3 * batchSize { // queued before anybody reads
		c.send(question(fmt.Sprint("n", i, ".example")))
	}
	start(t, New(newResolver(), Options{Inherited: files}), addr)
	for i := range 3 * batchSize {
		c.expect(fmt.Sprint("n", i, ".example"), dns.RcodeSuccess)
	}
}
