package proxy_test

import (
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// The numbers of RFC 8764 section 3.1.
const (
	llqSetup, llqRefresh, llqEvent = 1, 2, 3
	llqStatic, llqUnknownErr       = 2, 6
)

// llqRetry is far quicker than the RFC allows a client, to keep the tests short.
const llqRetry = 300 * time.Millisecond

// follower is an LLQ client on miekg/dns alone. It refreshes all the time, and sets
// its query up again when the server has lost it.
type follower struct {
	t        *testing.T
	conn     net.Conn
	question dns.Question
	// lost decides the fate of each packet, in both directions.
	lost func() bool

	mu        sync.Mutex
	granted   *dns.EDNS0_LLQ
	requestID uint16
	held      map[string]uint32 // TTL by data; nil until the ACK
	setups    int
}

func llqRequest(q dns.Question, o dns.EDNS0_LLQ) *dns.Msg {
	m := new(dns.Msg).SetQuestion(q.Name, q.Qtype).SetEdns0(0, false)
	o.Code, o.Version = dns.EDNS0LLQ, 1
	m.IsEdns0().Option = []dns.EDNS0{&o}
	return m
}

func llqOption(m *dns.Msg) *dns.EDNS0_LLQ {
	if opt := m.IsEdns0(); opt != nil && len(opt.Option) == 1 {
		o, _ := opt.Option[0].(*dns.EDNS0_LLQ)
		return o
	}
	return nil
}

// findLLQServer follows RFC 8764 section 4.
func findLLQServer(t *testing.T, from *lab.Host, resolver, name string) netip.AddrPort {
	t.Helper()
	soa := ask(t, from, resolver, name, dns.TypeSOA)
	srv := ask(t, from, resolver, "_dns-llq._udp."+slices.Concat(soa.Answer, soa.Ns)[0].Header().Name, dns.TypeSRV).Answer[0].(*dns.SRV)
	addr := lab.Data(ask(t, from, resolver, srv.Target, dns.TypeA).Answer)[0]
	return netip.AddrPortFrom(netip.MustParseAddr(addr), srv.Port)
}

// follow's socket is connected, and so takes nothing from another address than server.
func follow(t *testing.T, from *lab.Host, server, name string, kind uint16, loss float64) *follower {
	conn, err := from.Dial("udp", server)
	if err != nil {
		t.Fatal(err)
	}
	f := &follower{t: t, conn: conn, question: dns.Question{Name: name, Qtype: kind}, lost: func() bool { return rand.Float64() < loss }}
	var running sync.WaitGroup
	running.Go(func() {
		buf := make([]byte, dns.MaxMsgSize)
		for due := time.Now(); t.Context().Err() == nil; {
			_ = conn.SetReadDeadline(due)
			n, err := conn.Read(buf)
			f.mu.Lock()
			if err == nil && !f.lost() {
				f.receive(buf[:n])
			} else if !time.Now().Before(due) {
				f.request()
				due = time.Now().Add(llqRetry)
			}
			f.mu.Unlock()
		}
	})
	t.Cleanup(func() {
		_ = conn.Close()
		running.Wait()
	})
	return f
}

func (f *follower) send(m *dns.Msg) {
	if !f.lost() {
		_, _ = f.conn.Write(lab.Pack(m))
	}
}

func (f *follower) request() {
	o := dns.EDNS0_LLQ{Opcode: llqSetup, LeaseLife: 3600}
	if f.granted != nil {
		o = *f.granted
	}
	if f.held != nil {
		o.Opcode = llqRefresh
	}
	m := llqRequest(f.question, o)
	m.Id = f.requestID
	f.send(m)
}

func (f *follower) receive(packed []byte) {
	m := new(dns.Msg)
	if err := m.Unpack(packed); err != nil || len(packed) > 1232 {
		f.t.Errorf("%d bytes: %v", len(packed), err)
	}
	switch o := llqOption(m); {
	case o == nil:
	case o.Opcode == llqEvent:
		if f.held != nil && o.Id == f.granted.Id {
			f.send(&dns.Msg{MsgHdr: dns.MsgHdr{Id: m.Id, Response: true}, Extra: m.Extra})
			f.apply(m)
		}
	case m.Id != f.requestID:
	case o.Error != 0:
		f.granted, f.held = nil, nil
		f.requestID++
	case f.granted == nil:
		f.granted = o
		f.requestID++
		f.request()
	case f.held == nil:
		f.held = map[string]uint32{}
		f.requestID++
		f.setups++
		f.apply(m)
	}
}

func (f *follower) apply(m *dns.Msg) {
	for _, r := range m.Answer {
		data := strings.TrimPrefix(r.String(), r.Header().String())
		f.held[data] = r.Header().Ttl
		if f.held[data] == removal {
			delete(f.held, data)
		}
	}
}

// await waits until the query is established and holds just these records, and
// returns their TTLs.
func (f *follower) await(data ...string) (ttls map[string]uint32) {
	f.t.Helper()
	slices.Sort(data)
	// An event that is lost three times costs 14 s.
	if !lab.Within(2*lab.Patience, func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		ttls = maps.Clone(f.held)
		return ttls != nil && slices.Equal(slices.Sorted(maps.Keys(ttls)), data)
	}) {
		f.t.Fatalf("the client holds %v, want %s", ttls, strings.Join(data, ", "))
	}
	return ttls
}

func (f *follower) handshakes() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.setups
}
