package quirks

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// A Profile describes a server and the link to it.
type Profile struct {
	// Delay is the round trip. A TCP handshake takes one too.
	Delay  time.Duration
	Quirks []Quirk
	// Loss is the percentage of datagrams that are lost. The same queries of
	// every client are, so that neither has the better luck.
	Loss int
}

func (p Profile) has(name string) bool {
	return slices.ContainsFunc(p.Quirks, func(q Quirk) bool { return q.Name == name })
}

func (p Profile) String() string {
	words := []string{p.Delay.String()}
	for _, q := range p.Quirks {
		words = append(words, q.Name)
	}
	if p.Loss > 0 {
		words = append(words, fmt.Sprintf("%d%% loss", p.Loss))
	}
	return "(" + strings.Join(words, ", ") + ")"
}

type server struct {
	Profile
	draw *Draw
	rank int
	// lookup is the number of the draw's lookup under way.
	lookup atomic.Int32

	mu   sync.Mutex
	log  []event
	busy map[netip.Addr]bool
}

// event is a query, and the reply if one was sent.
type event struct {
	client         netip.Addr
	question       dns.Question
	edns, tcp      bool
	asked, replied time.Time
	// usable replies are whole, and have records.
	usable bool
}

func (s *server) start(host *lab.Host, addr netip.Addr) {
	if s.has(down) {
		return
	}
	address := netip.AddrPortFrom(addr, 53).String()
	go s.serveUDP(host.ListenUDP("udp4", address))
	if !s.has(noTCP) {
		go s.serveTCP(host.Listen("tcp4", address))
	}
}

func (s *server) serveUDP(conn *net.UDPConn) {
	for {
		buf := make([]byte, dns.MinMsgSize)
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		s.serve(buf[:n], from.Addr(), false, func(b []byte) { _, _ = conn.WriteToUDPAddrPort(b, from) })
	}
}

func (s *server) serveTCP(listener net.Listener) {
	for {
		raw, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer raw.Close()
			time.Sleep(s.Delay)
			conn, from := &dns.Conn{Conn: raw}, netip.MustParseAddrPort(raw.RemoteAddr().String()).Addr()
			for {
				msg, err := conn.ReadMsgHeader(nil)
				if err != nil {
					return
				}
				s.serve(msg, from, true, func(b []byte) { _, _ = conn.Write(b) })
			}
		}()
	}
}

// serve decides on the reply at once, and sends it after the delay.
func (s *server) serve(msg []byte, client netip.Addr, tcp bool, send func([]byte)) {
	query := new(dns.Msg)
	if query.Unpack(msg) != nil || len(query.Question) != 1 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	e := event{client: client, question: query.Question[0], edns: query.IsEdns0() != nil, tcp: tcp, asked: time.Now()}
	x := &exchange{query: query, reply: answer(query, s.rank, int(s.lookup.Load())), tcp: tcp, limit: dns.MinMsgSize}
	if opt := query.IsEdns0(); opt != nil {
		x.limit = int(opt.UDPSize())
	}
	x.repeat = s.count(func(o event) bool { return o.client == client && o.question == e.question })
	x.dropIf(tcp && s.has(deafTCP) || !tcp && (s.has(noUDP) || s.busy[client] || s.loses(e)))
	for _, q := range s.Quirks {
		if q.apply != nil {
			q.apply(x)
		}
	}
	reply, at := x.pack(), len(s.log)
	s.log = append(s.log, e)
	if reply == nil {
		return
	}
	holds := !tcp && s.has(oneAtATime)
	if holds {
		s.busy[client] = true
	}
	delay := s.Delay
	if kindOf(e.question.Name) == Slow && s.rank == 0 {
		delay += s.draw.SlowName
	}
	time.AfterFunc(max(delay, time.Millisecond), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if holds {
			delete(s.busy, client)
		}
		s.log[at].replied = time.Now()
		s.log[at].usable = !x.reply.Truncated && x.reply.Response && x.reply.Rcode == dns.RcodeSuccess &&
			slices.ContainsFunc(x.reply.Answer, func(r dns.RR) bool { return r.Header().Rrtype == x.qtype() })
		send(reply)
	})
}

// pack returns the reply as it arrives, or nil.
func (x *exchange) pack() []byte {
	if !x.tcp {
		x.reply.Truncate(x.limit)
	}
	reply := lab.Pack(x.reply)
	if x.spoil != nil {
		reply = x.spoil(reply)
	}
	if x.drop || !x.tcp && x.pathLimit > 0 && len(reply) > x.pathLimit {
		return nil
	}
	return reply
}

func (s *server) count(such func(event) bool) (n int) {
	for _, e := range s.log {
		if such(e) {
			n++
		}
	}
	return n
}

// loses draws, for each name, how many of a client's like queries are lost before
// the first gets through.
func (s *server) loses(e event) bool {
	sent := s.count(func(o event) bool {
		return o.client == e.client && o.question == e.question && o.edns == e.edns && !o.tcp
	})
	random := rand.New(rand.NewPCG(s.draw.Seed, uint64(crc32.ChecksumIEEE([]byte(e.question.Name)))+uint64(s.rank)))
	for range sent + 1 {
		if random.IntN(100) >= s.Loss {
			return false
		}
	}
	return true
}

// couldBePassedOver reports whether the server, for a question that the client
// had from start to end, had never been heard or was overdue by its round trip.
func (s *server) couldBePassedOver(client netip.Addr, q dns.Question, start time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	heard := s.count(func(e event) bool { return e.client == client && !e.replied.IsZero() && e.replied.Before(start) }) > 0
	if !heard {
		return true
	}
	asked := s.count(func(e event) bool { return e.client == client && e.question == q }) > 0
	inTime := s.count(func(e event) bool {
		return e.client == client && e.question == q && e.usable && e.replied.Sub(start) < max(2*s.Delay, 20*time.Millisecond)
	}) > 0
	return asked && !inTime
}

// history lists the queries since start, for a report.
func (s *server) history(start time.Time) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	var b strings.Builder
	for _, e := range s.log {
		fmt.Fprintf(&b, "  %7.3f %s to server %d: %s %s", e.asked.Sub(start).Seconds(), e.client, s.rank+1, e.question.Name, dns.TypeToString[e.question.Qtype])
		fmt.Fprintf(&b, "%s%s%s\n", word(e.edns, " EDNS"), word(e.tcp, " TCP"), word(e.replied.IsZero(), " unanswered"))
	}
	return b.String()
}

func word(applies bool, text string) string {
	if applies {
		return text
	}
	return ""
}
