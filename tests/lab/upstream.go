package lab

import (
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

// maxRecorded bounds what an [Upstream] or a [Recorder] keeps in a flood. Later
// arrivals are not recorded.
const maxRecorded = 1 << 18

// An Upstream is a scripted DNS server that records what it is asked. By default
// it answers from its records like a recursive server: NODATA for a missing
// type, NXDOMAIN for a missing name, TC for what does not fit.
type Upstream struct {
	recordSet

	handler atomic.Pointer[dns.HandlerFunc]

	askedMu sync.Mutex
	asked   []dns.Question
}

// StartUpstream serves records, given as for [Records], on UDP and TCP port 53
// of every address of the host.
func (h *Host) StartUpstream(records ...string) *Upstream {
	h.t.Helper()
	u := new(Upstream)
	u.Set(records...)
	u.Handle(u.Answer)
	for _, server := range []*dns.Server{
		{PacketConn: h.ListenUDP("udp4", ":53")}, {Listener: h.Listen("tcp4", ":53")},
		{PacketConn: h.ListenUDP("udp6", ":53")}, {Listener: h.Listen("tcp6", ":53")},
	} {
		started := make(chan struct{})
		server.Handler, server.UDPSize, server.NotifyStartedFunc = dns.HandlerFunc(u.serve), dns.DefaultMsgSize, func() { close(started) }
		go func() { _ = server.ActivateAndServe() }()
		<-started
		h.t.Cleanup(func() { _ = server.Shutdown() })
	}
	return u
}

func (u *Upstream) serve(w dns.ResponseWriter, query *dns.Msg) {
	if len(query.Question) == 0 {
		return
	}
	u.askedMu.Lock()
	if len(u.asked) < maxRecorded {
		u.asked = append(u.asked, query.Question[0])
	}
	u.askedMu.Unlock()
	(*u.handler.Load())(w, query)
}

// Handle makes f the server's reaction to queries, in place of [Upstream.Answer].
func (u *Upstream) Handle(f dns.HandlerFunc) { u.handler.Store(&f) }

// Silence makes the server record queries without answering them.
func (u *Upstream) Silence() { u.Handle(func(dns.ResponseWriter, *dns.Msg) {}) }

// Answer replies to query from the server's records.
func (u *Upstream) Answer(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	var exists bool
	reply.Answer, exists = u.match(query.Question[0])
	if !exists {
		reply.Rcode = dns.RcodeNameError
	}
	if len(reply.Answer) == 0 {
		reply.Ns = []dns.RR{&dns.SOA{
			Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: 60},
			Ns:  "ns.example.", Mbox: "admin.example.", Minttl: 60,
		}}
	}
	size := dns.MinMsgSize
	if opt := query.IsEdns0(); opt != nil {
		size = int(opt.UDPSize())
		reply.SetEdns0(dns.DefaultMsgSize, opt.Do())
	}
	if _, tcp := w.RemoteAddr().(*net.TCPAddr); tcp {
		size = dns.MaxMsgSize
	}
	reply.Truncate(size)
	_ = w.WriteMsg(reply)
}

// Asked returns the questions received so far for domain and names below it.
func (u *Upstream) Asked(domain string) []dns.Question {
	u.askedMu.Lock()
	defer u.askedMu.Unlock()
	return slices.DeleteFunc(slices.Clone(u.asked), func(q dns.Question) bool { return !below(domain, q.Name) })
}

func below(domain, name string) bool { return dns.IsSubDomain(nameKey(domain), nameKey(name)) }

// A Reply is a server's answer and how long it took.
type Reply struct {
	*dns.Msg

	Elapsed time.Duration
}

// Question returns a recursive query.
func Question(name string, kind uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), kind)
}

// Ask puts one question to the stub at [StubAddress], which has to reply.
func (h *Host) Ask(name string, kind uint16) Reply {
	h.t.Helper()
	reply, err := h.Exchange("udp", StubAddress, Question(name, kind))
	must(h.t, h.Name+": ask for "+name, err)
	return reply
}

// Exchange sends query from the host, once, over "udp" or "tcp". It may be
// called from any goroutine.
func (h *Host) Exchange(network, server string, query *dns.Msg) (Reply, error) {
	conn, err := h.Dial(network, server)
	if err != nil {
		return Reply{}, err
	}
	defer conn.Close()
	client := dns.Client{Timeout: Patience, UDPSize: dns.MaxMsgSize}
	m, elapsed, err := client.ExchangeWithConn(query, &dns.Conn{Conn: conn})
	return Reply{m, elapsed}, err
}
