package upstream

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/upstream/transport"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

const (
	ms     = time.Millisecond
	simRTT = 10 * ms
	// libc's defaults, and what follows from them.
	timeout     = 5 * time.Second
	budget      = 2*timeout + afterLibc
	resendAfter = 800 * ms
	testSOA     = "example. 300 SOA ns.example. admin.example. 1 2 3 4 60"
)

// sim is a Forwarder on a fake clock and a fake network, whose servers speak
// through miekg/dns.
type sim struct {
	*testing.T
	f       *Forwarder
	servers map[netip.AddrPort]*simServer
	// suspended is how far the cache's clock has run ahead of the timers'.
	suspended atomic.Int64
}

func simulate(t *testing.T, scenario func(*sim)) {
	t.Helper()
	t.Parallel()
	bubble(t, scenario)
}

func bubble(t *testing.T, scenario func(*sim)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &sim{T: t, servers: map[netip.AddrPort]*simServer{}}
		s.f = s.newForwarder()
		scenario(s)
		time.Sleep(5 * time.Minute)
		if n := s.f.Status().InFlight; n != 0 {
			t.Errorf("%d fetches never ended", n)
		}
	})
}

func (s *sim) newForwarder() *Forwarder {
	f := New(slog.New(slog.DiscardHandler))
	f.cache.now = func() time.Time { return time.Now().Add(time.Duration(s.suspended.Load())) }
	f.udp, f.env.Dial = simNetwork{s, f}, s.dial
	s.Cleanup(func() {
		f.Close()
		time.Sleep(time.Minute) // for slow handlers
	})
	return f
}

var defaults = Options{ServeStale: true, CacheBytes: DefaultCacheBytes}

func specs(servers ...*simServer) (u Upstreams) {
	for _, srv := range servers {
		u.Servers = append(u.Servers, srv.spec)
	}
	return u
}

func (s *sim) group(servers ...*simServer) *Group {
	return s.f.Configure(defaults, specs(servers...))[0]
}

func (s *sim) timedGroup(timing Timing, servers ...*simServer) *Group {
	u := specs(servers...)
	u.Timing = timing
	return s.f.Configure(defaults, u)[0]
}

func (s *sim) suspend(d time.Duration) { s.suspended.Add(int64(d)) }

// query is a query at a simulated server.
type query struct {
	*dns.Msg
	tcp    bool
	write  func([]byte)
	hangUp func()
}

func (x query) send(m *dns.Msg) { x.write(lab.Pack(m)) }
func (x query) isA() bool       { return x.Question[0].Qtype == dns.TypeA }
func (x query) name() string    { return x.Question[0].Name }

func (x query) reply(rcode int, answers ...string) *dns.Msg {
	m := new(dns.Msg).SetRcode(x.Msg, rcode)
	m.RecursionAvailable, m.Answer = true, lab.Records(answers...)
	if opt := x.IsEdns0(); opt != nil {
		m.SetEdns0(1232, opt.Do())
	}
	return m
}

type simServer struct {
	spec lookup.Server

	mu      sync.Mutex
	records []dns.RR
	handler func(query)
	refuse  map[string]error // by network
	got     []query
	dials   int
	rtt     time.Duration
}

func (s *sim) server(records ...string) *simServer {
	addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + len(s.servers))}), 53)
	srv := &simServer{spec: lookup.Server{Addr: addr}, records: lab.Records(records...), refuse: map[string]error{}, rtt: simRTT}
	srv.handler = srv.answer
	s.servers[addr] = srv
	return srv
}

func (srv *simServer) locked(f func()) {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	f()
}

func (srv *simServer) handle(h func(query)) { srv.locked(func() { srv.handler = h }) }
func (srv *simServer) silence()             { srv.handle(func(query) {}) }
func (srv *simServer) revive()              { srv.handle(srv.answer) }
func (srv *simServer) set(records ...string) {
	srv.locked(func() { srv.records = lab.Records(records...) })
}

func (srv *simServer) fail(rcode int) { srv.handle(func(x query) { x.send(x.reply(rcode)) }) }

// behind puts the server at the far end of a slow link.
func (srv *simServer) behind(rtt time.Duration) *simServer {
	srv.locked(func() { srv.rtt = rtt })
	return srv
}

// only makes the server drop the queries that are not such.
func (srv *simServer) only(such func(query) bool) {
	srv.handle(func(x query) {
		if such(x) {
			srv.answer(x)
		}
	})
}

// delay makes the server slow for one name only.
func (srv *simServer) delay(name string, d time.Duration) {
	srv.handle(func(x query) {
		if x.name() == name {
			time.Sleep(d)
		}
		srv.answer(x)
	})
}

func (srv *simServer) lookUp(x query) *dns.Msg {
	m := x.reply(dns.RcodeNameError)
	srv.locked(func() {
		for _, rr := range srv.records {
			if rr.Header().Name == x.name() {
				m.Rcode = dns.RcodeSuccess
				if rr.Header().Rrtype == x.Question[0].Qtype {
					m.Answer = append(m.Answer, dns.Copy(rr))
				}
			}
		}
	})
	if len(m.Answer) == 0 {
		m.Ns = lab.Records(testSOA)
	}
	return m
}

func (srv *simServer) answer(x query) {
	m := srv.lookUp(x)
	if opt := x.IsEdns0(); !x.tcp && opt != nil {
		m.Truncate(int(opt.UDPSize()))
	} else if !x.tcp {
		m.Truncate(dns.MinMsgSize)
	}
	x.send(m)
}

// queries returns what the server was asked about name, or about any if it is "".
func (srv *simServer) queries(name string) (got []query) {
	srv.locked(func() { got = slices.Clone(srv.got) })
	return slices.DeleteFunc(got, func(x query) bool { return name != "" && x.name() != name })
}

func (srv *simServer) serve(msg []byte, x query) {
	x.Msg = new(dns.Msg)
	if err := x.Unpack(msg); err != nil {
		panic(fmt.Sprintf("malformed query %x: %v", msg, err))
	}
	var handler func(query)
	var rtt time.Duration
	srv.locked(func() { handler, rtt, srv.got = srv.handler, srv.rtt, append(srv.got, x) })
	time.Sleep(rtt)
	handler(x)
}

type simNetwork struct {
	sim *sim
	f   *Forwarder
}

func (simNetwork) Source(transport.Destination) netip.Addr { return netip.Addr{} }
func (simNetwork) CatchUp()                                {}
func (simNetwork) Trim()                                   {}
func (simNetwork) Shutdown() func()                        { return func() {} }

func (n simNetwork) UDP(to transport.Destination) transport.Transport {
	return &simUDP{f: n.f, srv: n.sim.servers[to.Addr], open: map[*transport.Query]bool{}}
}

type simUDP struct {
	transport.Connectionless
	f    *Forwarder
	srv  *simServer
	open map[*transport.Query]bool
}

func (u *simUDP) Release(q *transport.Query) { delete(u.open, q) }

func (u *simUDP) Send(q *transport.Query, msg []byte) error {
	srv, f := u.srv, u.f
	u.open[q] = true
	event := func(deliver func()) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if u.open[q] {
			deliver()
		}
	}
	var refusal error
	srv.locked(func() { refusal = srv.refuse["udp"] })
	if refusal != nil {
		time.AfterFunc(simRTT, func() { event(func() { q.Receiver.OnError(refusal, f.now()) }) })
	} else {
		go srv.serve(slices.Clone(msg), query{write: func(reply []byte) { event(func() { q.Receiver.OnMessage(reply, f.now()) }) }})
	}
	return nil
}

// sendFunc is a network that gives every datagram to a function.
type sendFunc struct {
	simNetwork
	transport.Connectionless
	send func(*try)
}

func (n sendFunc) UDP(transport.Destination) transport.Transport { return n }
func (sendFunc) Release(*transport.Query)                        {}

func (n sendFunc) Send(q *transport.Query, _ []byte) error {
	n.send(q.Receiver.(*try))
	return nil
}

func (s *sim) dial(_ context.Context, to transport.Destination) (net.Conn, error) {
	srv := s.servers[to.Addr]
	var refusal error
	srv.locked(func() { srv.dials, refusal = srv.dials+1, srv.refuse["tcp"] })
	if refusal != nil {
		return nil, refusal
	}
	near, far := bufferedPipe()
	go func() {
		conn := &dns.Conn{Conn: srv.wrap(far)}
		defer far.Close()
		for {
			msg, err := conn.ReadMsgHeader(nil)
			if err != nil {
				return
			}
			go srv.serve(msg, query{tcp: true, write: func(b []byte) { _, _ = conn.Write(b) }, hangUp: func() { _ = far.Close() }})
		}
	}()
	return near, nil
}

// bufferedPipe lets both ends write at once, as a TLS handshake does.
func bufferedPipe() (near, far net.Conn) {
	near, a := net.Pipe()
	b, far := net.Pipe()
	relay := func(from, to net.Conn) {
		queue := make(chan []byte, 1024)
		go func() {
			defer to.Close()
			for data := range queue {
				_, _ = to.Write(data)
			}
		}()
		defer close(queue)
		for buf := make([]byte, 4096); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			queue <- slices.Clone(buf[:n])
		}
	}
	go relay(a, b)
	go relay(b, a)
	return near, far
}

func (srv *simServer) reject(network string) {
	srv.locked(func() { srv.refuse[network] = unix.ECONNREFUSED })
}

func (srv *simServer) connections() (n int) {
	srv.locked(func() { n = srv.dials })
	return n
}

// forwardTo makes the server a forwarder that keeps nothing of a query but its
// question, and whose upstream is g.
func (srv *simServer) forwardTo(g *Group) { srv.handle(func(x query) { x.relayTo(g) }) }

func (x query) relayTo(g *Group) {
	a := g.Resolve(context.Background(), request(x.name(), wire.Type(x.Question[0].Qtype)))
	m := x.reply(int(a.Rcode))
	for _, r := range a.Answers {
		m.Answer = append(m.Answer, lab.Records(r.String())...)
	}
	x.send(m)
}

func request(name string, t wire.Type) lookup.Request {
	return lookup.Request{Question: wire.NewQuestion(wire.MustName(name), t)}
}

// seen is an answer and the time that it took.
type seen struct {
	lookup.Answer
	t    testing.TB
	took time.Duration
}

func resolve(t testing.TB, g lookup.Resolver, req lookup.Request) seen {
	start := time.Now()
	a, ok := g.Cached(req)
	if !ok {
		a = g.Resolve(context.Background(), req)
	}
	return seen{a, t, time.Since(start)}
}

func (s *sim) ask(g lookup.Resolver, name string) seen {
	return resolve(s, g, request(name, wire.TypeA))
}

// askBoth asks for A and AAAA at once, as glibc does.
func (s *sim) askBoth(g *Group, name string) (a, aaaa seen) {
	var wg sync.WaitGroup
	wg.Go(func() { aaaa = resolve(s, g, request(name, wire.TypeAAAA)) })
	a = s.ask(g, name)
	wg.Wait()
	return a, aaaa
}

// is checks the data of the answers, or the response code if there are none.
func (r seen) is(want string) seen {
	r.t.Helper()
	var got []string
	for _, rec := range r.Answers {
		got = append(got, rec.DataString())
	}
	if len(got) == 0 {
		got = append(got, r.Rcode.String())
	}
	if strings.Join(got, " ") != want {
		r.t.Errorf("got %v (%+v) after %v, want %s", got, r.Error, r.took, want)
	}
	return r
}

func (r seen) within(limit time.Duration) seen {
	r.t.Helper()
	if r.took > limit {
		r.t.Errorf("took %v, want at most %v", r.took, limit)
	}
	return r
}

func (r seen) after(least time.Duration) seen {
	r.t.Helper()
	if r.took < least {
		r.t.Errorf("took %v, want at least %v", r.took, least)
	}
	return r
}

func (r seen) because(code wire.ErrorCode, text string) seen {
	r.t.Helper()
	if r.Error == nil || r.Error.Code != code || !strings.Contains(r.Error.Text, text) {
		r.t.Errorf("extended error %+v, want code %d with %q", r.Error, code, text)
	}
	return r
}

func (r seen) unreachable(want bool) seen {
	r.t.Helper()
	dnstest.Equal(r.t, "Unreachable", Unreachable(r.Answer), want)
	return r
}

func (s *sim) firstHealth() string { return s.f.Status().Groups[0].Servers[0].Health }

func numbered(i int) string { return fmt.Sprintf("n%d.example.", i) }

func concurrently(n int, f func(int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { f(i) })
	}
	wg.Wait()
}

func withEDE(m *dns.Msg, code uint16, text string) *dns.Msg {
	opt := m.IsEdns0()
	opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: code, ExtraText: text})
	return m
}
