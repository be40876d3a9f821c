package responder

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const ms = time.Millisecond

var (
	group4   = mdns.Group(inet.IPv4)
	stranger = netip.MustParseAddrPort("192.0.2.200:5353")
	ipp      = dnssd.Service{Instance: "Laser", Type: wire.MustName("_ipp._tcp"), Port: 631, TXT: []string{"rp=q"}, Subtypes: []string{"_color"}}
)

// sim is a network of machines on a fake clock.
type sim struct {
	t         testing.TB
	rand      *rand.Rand
	now       time.Time
	nodes     []*node
	inTransit []delivery
	log       []sent
	// tap sees each multicast, so that a test can play a reflector.
	tap func(segment int, p mdns.Packet)
}

type node struct {
	*Machine
	links []inet.Link
	// segments has the network that each of links is plugged into.
	segments []int
	next     time.Time
	// What the machine has reported.
	hostChanges     []HostChange
	loopbackChanges []LoopbackChange
	sleeperEvents   []SleeperEvent
}

type delivery struct {
	at      time.Time
	segment int
	packet  mdns.Packet
}

type sent struct {
	at time.Time
	inet.Outgoing
	wire.Message
}

func newSim(t testing.TB, seed uint64) *sim {
	return &sim{t: t, rand: rand.New(rand.NewPCG(seed, 1)), now: time.Unix(1<<30, 0)}
}

func newLink(index int, prefixes ...string) inet.Link {
	l := inet.Link{Index: index, Name: fmt.Sprint("eth", index), MTU: 1500}
	for _, text := range prefixes {
		p := netip.MustParsePrefix(text)
		l.Addrs, l.Families = append(l.Addrs, p), l.Families|inet.FamilyOf(p.Addr())
	}
	return l
}

// add starts a machine, by default with one IPv4 link. All links are on segment 0.
func (s *sim) add(c Config, links ...inet.Link) *node {
	if links == nil {
		links = []inet.Link{newLink(1, fmt.Sprintf("192.0.2.%d/24", len(s.nodes)+1))}
	}
	n := &node{Machine: NewMachine(nil, rand.New(rand.NewPCG(s.rand.Uint64(), 2))), links: links, segments: make([]int, len(links))}
	s.nodes = append(s.nodes, n)
	n.SetLinks(s.now, links)
	s.configure(n, c)
	return n
}

// settled returns a network with one machine that has long finished announcing.
func settled(t testing.TB, c Config, links ...inet.Link) (*sim, *node) {
	s := newSim(t, 1)
	n := s.add(c, links...)
	s.run(10 * time.Second)
	return s, n
}

// configure and relink take effect at the next run.
func (s *sim) configure(n *node, c Config) {
	n.Configure(s.now, c)
	n.next = s.now
}

func (s *sim) relink(n *node) {
	n.SetLinks(s.now, slices.Clone(n.links))
	n.next = s.now
}

func (s *sim) advance(n *node) {
	out := n.Advance(s.now)
	n.next = out.Next
	n.hostChanges, n.loopbackChanges = append(n.hostChanges, out.Host...), append(n.loopbackChanges, out.Loopback...)
	n.sleeperEvents = append(n.sleeperEvents, out.Sleepers...)
	for _, c := range out.groups {
		c.group.Changed(c.state)
	}
	if !n.next.IsZero() && !n.next.After(s.now) {
		s.t.Fatalf("the next deadline is not in the future")
	}
	for _, o := range out.Packets {
		if err := new(dns.Msg).Unpack(o.Data); err != nil || len(o.Data) > largestMessage {
			s.t.Fatalf("a packet of %d bytes that another parser refuses: %v", len(o.Data), err)
		}
		m, _, _ := wire.ParseMulticast(o.Data)
		s.log = append(s.log, sent{s.now, o, m})
		i := slices.IndexFunc(n.links, func(l inet.Link) bool { return l.Index == o.Link })
		from := slices.IndexFunc(n.links[i].Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() == o.To.Addr().Is4() })
		p := mdns.Packet{Source: netip.AddrPortFrom(n.links[i].Addrs[from].Addr(), mdns.Port), Dest: o.To.Addr(), Message: m}
		s.post(ms+time.Duration(s.rand.Int64N(int64(ms))), n.segments[i], p)
		if s.tap != nil && p.Dest.IsMulticast() {
			s.tap(n.segments[i], p)
		}
	}
}

func (s *sim) post(delay time.Duration, segment int, p mdns.Packet) {
	d := delivery{s.now.Add(delay), segment, p}
	i, _ := slices.BinarySearchFunc(s.inTransit, d.at.Add(1), func(d delivery, at time.Time) int { return d.at.Compare(at) })
	s.inTransit = slices.Insert(s.inTransit, i, d)
}

// run lets time pass, and returns what was sent meanwhile.
func (s *sim) run(d time.Duration) []sent {
	s.log = nil
	for end := s.now.Add(d); ; {
		next := end.Add(1)
		for _, n := range s.nodes {
			next = clock.Earliest(next, n.next)
		}
		if len(s.inTransit) > 0 {
			next = clock.Earliest(next, s.inTransit[0].at)
		}
		if next.After(end) {
			s.now = end
			return s.log
		}
		s.now = next
		if len(s.inTransit) > 0 && s.inTransit[0].at.Equal(next) {
			d := s.inTransit[0]
			s.inTransit = s.inTransit[1:]
			s.deliver(d)
		}
		for _, n := range s.nodes {
			if n.next.Equal(next) {
				s.advance(n)
			}
		}
	}
}

func (s *sim) deliver(d delivery) {
	for _, n := range s.nodes {
		for i, l := range n.links {
			if n.segments[i] == d.segment && (d.packet.Dest.IsMulticast() || (&linkState{Link: l}).hasAddr(d.packet.Dest)) {
				d.packet.Link = l.Index
				n.Receive(s.now, &d.packet)
				s.advance(n)
			}
		}
	}
}

// send multicasts m on segment 0.
func (s *sim) send(from netip.AddrPort, m wire.Message) {
	s.post(0, 0, mdns.Packet{Source: from, Dest: mdns.Group(inet.FamilyOf(from.Addr())).Addr(), Message: m})
}

// ask sends a stranger's query, and returns what the next 900 ms bring.
func (s *sim) ask(m wire.Message) []sent {
	s.send(stranger, m)
	return s.run(900 * ms)
}

// query takes questions such as "pi.local A", with " QU" for the unicast bit.
func query(questions ...string) (m wire.Message) {
	for _, text := range questions {
		fields := strings.Fields(text)
		t, _ := wire.ParseType(fields[1])
		m.Questions = append(m.Questions, wire.Question{Name: wire.MustName(fields[0]), Type: t, Class: wire.ClassIN, Unicast: len(fields) > 2})
	}
	return m
}

func address(name, addr string) wire.Record {
	return wire.NewAddress(wire.MustName(name), hostTTL, netip.MustParseAddr(addr))
}

func response(records ...wire.Record) wire.Message {
	return wire.Message{Header: wire.Header{Flags: wire.QR | wire.AA}, Answers: records}
}

func probe(question string, records ...wire.Record) wire.Message {
	m := query(question)
	m.Authority = records
	return m
}

// texts shows the cache-flush bit as "!".
func texts(records []wire.Record) (list []string) {
	for _, r := range records {
		text := r.String()
		if r.Flush {
			text += "!"
		}
		list = append(list, text)
	}
	return list
}

func answers(log []sent) (list []string) {
	for _, p := range log {
		list = append(list, texts(p.Answers)...)
	}
	return list
}

func (n *node) states() (list []string) {
	for _, name := range n.Names() {
		list = append(list, name.Name.Short()+" "+string(name.State))
	}
	return list
}

func only(t testing.TB, log []sent) sent {
	t.Helper()
	if len(log) != 1 {
		t.Fatalf("%d packets, want one: %q", len(log), answers(log))
	}
	return log[0]
}

func between(t testing.TB, what string, got, least, most time.Duration) {
	t.Helper()
	if got < least || got > most {
		t.Errorf("%s took %s, want %s to %s", what, got, least, most)
	}
}
