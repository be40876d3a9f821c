package stub

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

var (
	loopback  = netip.MustParseAddr("127.0.0.1")
	localUDP  = origin{loopback, overUDP}
	localTCP  = origin{loopback, overTCP}
	protocols = []string{"udp", "tcp"}
)

// fakeResolver acts on the first label of a name: "held…" waits for release,
// "brief…" waits a moment, "panic" and "latepanic" panic. All else is cached.
type fakeResolver struct {
	answer  func(lookup.Request) lookup.Answer
	release chan struct{}
	asked   atomic.Int64 // calls of Cached
	policy  lookup.Generation
}

func newResolver() *fakeResolver {
	r := &fakeResolver{release: make(chan struct{})}
	r.answer = func(req lookup.Request) lookup.Answer {
		return lookup.Answer{
			Answers: addresses(req.Question.Name, 1),
			Source:  lookup.FromLink,
			Lease:   lookup.Lease{Until: clock.Now().Add(time.Hour), Policy: r.policy.Stamp()},
		}
	}
	return r
}

func answering(a lookup.Answer) *fakeResolver {
	return &fakeResolver{answer: func(lookup.Request) lookup.Answer { return a }}
}

func (r *fakeResolver) Cached(req lookup.Request) (lookup.Answer, bool) {
	r.asked.Add(1)
	switch label := req.Question.Name.First(); {
	case label == "panic":
		panic("test")
	case label == "latepanic", strings.HasPrefix(label, "held"), strings.HasPrefix(label, "brief"):
		return lookup.Answer{}, false
	}
	return r.answer(req), true
}

func (r *fakeResolver) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	var brief <-chan time.Time
	switch label := req.Question.Name.First(); {
	case label == "latepanic":
		panic("test")
	case strings.HasPrefix(label, "brief"):
		brief = time.After(time.Millisecond)
	}
	select {
	case <-r.release:
	case <-brief:
	case <-ctx.Done():
		return lookup.Answer{Rcode: wire.ServFail}
	}
	return r.answer(req)
}

func addresses(name wire.Name, count int) (records []wire.Record) {
	for i := range count {
		records = append(records, wire.NewAddress(name, 60, netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})))
	}
	return records
}

var lastPort atomic.Uint32

// freeAddr returns an address on loopback that no other test has.
func freeAddr() netip.AddrPort { return netip.AddrPortFrom(loopback, uint16(2000+lastPort.Add(1))) }

func onPort(ip string, of netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(ip), of.Port())
}

// start makes s listen until the test ends.
func start(t *testing.T, s *Server, addrs ...netip.AddrPort) {
	t.Helper()
	lab.Require(t)
	t.Cleanup(func() { halt(s) })
	configure(t, s, Config{Listen: addrs})
}

func configure(t *testing.T, s *Server, c Config) {
	t.Helper()
	lab.Require(t)
	if err := s.Configure(c); err != nil {
		t.Fatal(err)
	}
}

// halt shuts s down without waiting for its queries.
func halt(s *Server) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	s.Shutdown(ctx)
}

func serve(t *testing.T, r lookup.Resolver) (*Server, netip.AddrPort) {
	t.Helper()
	s, addr := New(r, Options{}), freeAddr()
	start(t, s, addr)
	return s, addr
}

func question(name string, changes ...func(*dns.Msg)) *dns.Msg {
	m := new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.TypeA)
	for _, change := range changes {
		change(m)
	}
	return m
}

func withEDNS(size uint16, options ...dns.EDNS0) func(*dns.Msg) {
	return func(m *dns.Msg) { m.SetEdns0(size, false).IsEdns0().Option = options }
}

func withDO(m *dns.Msg) { m.SetEdns0(ednsSize, true) }

// direct answers a cached question with no socket.
func direct(s *Server, msg []byte, from origin) []byte {
	reply, _ := s.answerNow(nil, msg, from, clock.Now())
	return reply
}

func extendedError(m *dns.Msg) *dns.EDNS0_EDE {
	if opt := m.IsEdns0(); opt != nil {
		for _, o := range opt.Option {
			if e, ok := o.(*dns.EDNS0_EDE); ok {
				return e
			}
		}
	}
	return nil
}

type client struct {
	*dns.Conn

	t *testing.T
}

func dial(t *testing.T, protocol string, addr netip.AddrPort) client {
	t.Helper()
	c, err := net.Dial(protocol, addr.String())
	if err != nil {
		t.Fatal(err)
	}
	return newClient(t, c)
}

func newClient(t *testing.T, c net.Conn) client {
	t.Cleanup(func() { c.Close() })
	_ = c.SetDeadline(time.Now().Add(2 * lab.Patience))
	return client{&dns.Conn{Conn: c, UDPSize: dns.MaxMsgSize}, t}
}

func (c client) send(m *dns.Msg) {
	c.t.Helper()
	if err := c.WriteMsg(m); err != nil {
		c.t.Fatal(err)
	}
}

func (c client) receive() *dns.Msg {
	c.t.Helper()
	m, err := c.ReadMsg()
	if err != nil {
		c.t.Fatal(err)
	}
	return m
}

// expect reads a reply, which must be for name and have rcode.
func (c client) expect(name string, rcode int) {
	c.t.Helper()
	m := c.receive()
	if m.Rcode != rcode || len(m.Question) != 1 || m.Question[0].Name != dns.Fqdn(name) {
		c.t.Fatalf("want %s for %s, got\n%v", dns.RcodeToString[rcode], name, m)
	}
}

func (c client) resolve(name string) {
	c.t.Helper()
	c.send(question(name))
	c.expect(name, dns.RcodeSuccess)
}

func awaitWaiting(t *testing.T, s *Server, n int) {
	t.Helper()
	lab.Eventually(t, "queries waiting", func() bool { return s.Stats().Waiting == n })
}
