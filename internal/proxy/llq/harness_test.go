package llq

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/wire"
)

const ipp = "_ipp._tcp.test."

func printer(n int) wire.Record {
	return wire.NewPointer(wire.MustName(ipp), wire.TypePTR, 4500, wire.MustName(fmt.Sprintf("p%d.%s", n, ipp)))
}

func printers(n int) (records []wire.Record) {
	for i := range n {
		records = append(records, printer(i))
	}
	return records
}

// zone is a Source in which the first label of a name may pick the verdict.
type zone struct {
	mu      sync.Mutex
	records []wire.Record
	feeds   map[*zoneFeed]func()
	banned  netip.Addr
}

type zoneFeed struct {
	*zone
	q wire.Question
}

func (z *zone) set(records ...wire.Record) {
	z.mu.Lock()
	z.records = records
	for _, changed := range z.feeds {
		changed()
	}
	z.mu.Unlock()
	synctest.Wait()
}

func (z *zone) Check(client netip.Addr, q wire.Question) Verdict {
	if v, special := map[string]Verdict{"off": NotOffered, "refused": Refused, "static": Static}[q.Name.First()]; special {
		return v
	}
	if client == z.banned {
		return Refused
	}
	return Live
}

func (z *zone) Open(_ netip.Addr, q wire.Question, changed func()) Feed {
	if q.Name.First() == "full" {
		return nil
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	f := &zoneFeed{z, q}
	z.feeds[f] = changed
	return f
}

func (f *zoneFeed) Records() []wire.Record {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(f.records), func(r wire.Record) bool { return !r.Name.Equal(f.q.Name) || r.Type != f.q.Type })
}

func (f *zoneFeed) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.feeds, f)
}

// rig is a server on a fake clock.
type rig struct {
	*Server
	*zone
	t     *testing.T
	ports uint16
}

func withServer(t *testing.T, scenario func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Server: NewServer(time.Now), zone: &zone{feeds: map[*zoneFeed]func(){}}, t: t}
		m := r.machine
		defer func() {
			r.Close()
			if left := len(r.feeds) + len(m.byID) + len(m.byQuestion) + len(m.byClient); left > 0 || m.bytes != 0 || guard.Panics() > 0 {
				t.Errorf("%d entries and %d bytes are left, after %d panics", left, m.bytes, guard.Panics())
			}
		}()
		scenario(t, r)
	})
}

func (r *rig) expectStats(want Stats) {
	r.t.Helper()
	if got := r.Stats(); got != want {
		r.t.Errorf("%+v, want %+v", got, want)
	}
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// client is a Peer that is worked by hand, on miekg/dns.
type client struct {
	*rig
	addr  netip.AddrPort
	size  uint16
	inbox chan []byte
}

func (r *rig) client(host byte) *client {
	r.ports++
	return &client{r, netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, host}), r.ports), 0, make(chan []byte, 64)}
}

func (c *client) AddrPort() netip.AddrPort { return c.addr }

func (c *client) Send(msg []byte) {
	select {
	case c.inbox <- slices.Clone(msg):
	default:
	}
}

func llq(op opcode, id uint64, lease uint32) *dns.EDNS0_LLQ {
	return &dns.EDNS0_LLQ{Code: dns.EDNS0LLQ, Version: 1, Opcode: uint16(op), Id: id, LeaseLife: lease}
}

// request asks for PTR records, unless a name is followed by a type.
func (c *client) request(names string, options ...dns.EDNS0) *dns.Msg {
	m := &dns.Msg{MsgHdr: dns.MsgHdr{Id: 7}, Compress: true}
	for _, word := range strings.Fields(names) {
		if kind, ok := dns.StringToType[word]; ok {
			m.Question[len(m.Question)-1].Qtype = kind
		} else {
			m.Question = append(m.Question, dns.Question{Name: word, Qtype: dns.TypePTR, Qclass: dns.ClassINET})
		}
	}
	m.SetEdns0(c.size, false).IsEdns0().Option = options
	return m
}

func (c *client) send(m *dns.Msg) (handled bool) {
	packed, err := m.Pack()
	if err != nil {
		c.t.Fatal(err)
	}
	return c.Receive(packed, c.zone, c)
}

// heard is a message from the server.
type heard struct {
	*dns.Msg
	options []*dns.EDNS0_LLQ
	raw     []byte
}

func unpack(t *testing.T, raw []byte) heard {
	t.Helper()
	h := heard{Msg: new(dns.Msg), raw: raw}
	if err := h.Unpack(raw); err != nil || !h.Response || len(h.Extra) != 1 {
		t.Fatalf("%x: %v", raw, err)
	}
	for _, o := range h.IsEdns0().Option {
		h.options = append(h.options, o.(*dns.EDNS0_LLQ))
	}
	return h
}

// changes gives each answer as + or -, and the first label of its data.
func (h heard) changes() (list []string) {
	for _, r := range h.Answer {
		sign := map[bool]string{false: "+", true: "-"}[r.Header().Ttl == 0xffffffff]
		label, _, _ := strings.Cut(dns.Field(r, 1), ".")
		list = append(list, sign+label)
	}
	return list
}

func (h heard) String() string {
	var words []string
	for _, o := range h.options {
		words = append(words, []string{1: "setup", "refresh", "event"}[o.Opcode],
			[]string{"ok", "SERV-FULL", "STATIC", "FORMAT-ERR", "NO-SUCH-LLQ", "BAD-VERS", "UNKNOWN-ERR"}[o.Error], fmt.Sprint(o.LeaseLife))
	}
	return strings.Join(append(words, h.changes()...), " ")
}

func (c *client) next() heard {
	c.t.Helper()
	synctest.Wait()
	if len(c.inbox) == 0 {
		c.t.Fatal("nothing came")
	}
	return unpack(c.t, <-c.inbox)
}

func (c *client) expect(want string) heard {
	c.t.Helper()
	h := c.next()
	if h.String() != want {
		c.t.Errorf("heard %q, want %q", h, want)
	}
	return h
}

func (c *client) expectNothing() {
	c.t.Helper()
	synctest.Wait()
	if len(c.inbox) > 0 {
		c.t.Errorf("heard %q", c.next())
	}
}

// expectAfter checks that the next message takes exactly so long.
func (c *client) expectAfter(d time.Duration, want string) heard {
	c.t.Helper()
	pass(d - time.Millisecond)
	c.expectNothing()
	pass(time.Millisecond)
	return c.expect(want)
}

func (c *client) ask(want, names string, options ...dns.EDNS0) heard {
	c.t.Helper()
	c.send(c.request(names, options...))
	return c.expect(want)
}

// respond goes through the handshake up to the Challenge Response.
func (c *client) respond(name string, lease uint32) *dns.EDNS0_LLQ {
	c.t.Helper()
	c.send(c.request(name, llq(opSetup, 0, lease)))
	granted := c.next().options[0]
	c.send(c.request(name, granted))
	return granted
}

func acknowledgement(event heard) *dns.Msg {
	return &dns.Msg{MsgHdr: dns.MsgHdr{Id: event.Id, Response: true}, Extra: event.Extra}
}

func (c *client) acknowledge(event heard) { c.send(acknowledgement(event)) }
