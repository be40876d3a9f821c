package proxy

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/linktest"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/proxy/push"
)

// building is the link of the examples in RFC 8766.
const building = `[[proxy]]
interface = "eth0"
listen = ["203.0.113.1"]
domain = "Building 1.example.com"
host_domain = "bldg-1.example.com"
reverse = ["203.0.113.0/24", "2001:0DB8:1234:5678::/64"]
nameserver = "proxy.example.com"
`

const (
	rich    = ".Building 1.example.com."
	printer = "My Printer._ipp._tcp" + rich
	soaData = " 10 SOA proxy.example.com. hostmaster.example.com. 0 7200 3600 86400 10"

	printerPTR = `_ipp._tcp.local. 4500 PTR My\ Printer._ipp._tcp.local.`
	printerSRV = `My\ Printer._ipp._tcp.local. 120 SRV 0 0 631 prnt.local.`
	printerA   = `prnt.local. 120 A 203.0.113.2`
)

var someClient = netip.MustParseAddr("10.1.1.1")

func simLink(index int, name string) netlink.Interface {
	i := linktest.Interface(index, "203.0.113.1/24")
	i.Name = name
	return i
}

// sim is a proxy on the querier's real service, with simulated links and a fake clock.
type sim struct {
	t        *testing.T
	resolver *resolver
	proxies  []*linkProxy
	topics   topics
	server   push.Server
	start    time.Time

	network linktest.Network
	querier *querier.Service

	mu sync.Mutex
	// devices answer on link 1 after 30 ms, with no additional records.
	devices []wire.Record
	asked   []string
}

func simulate(t *testing.T, text string, scenario func(*sim)) {
	t.Helper()
	c, err := config.Parse("test.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		s := &sim{t: t, resolver: &resolver{load: new(load)}, start: time.Now()}
		s.network.Tap = s.hear
		s.querier = querier.NewOn(s.network.NewHost(simLink(1, "eth0"), simLink(2, "eth1"), simLink(3, "eth2")), c.MDNS.Options())
		t.Cleanup(s.querier.Close)
		zones := zoneTable{}
		for i := range c.Proxies {
			s.proxies = append(s.proxies, newLinkProxy(&c.Proxies[i], s.querier))
			zones.add(s.proxies[i])
		}
		s.resolver.zones.Store(&zones)
		s.setLinks(simLink(1, "eth0"), simLink(2, "eth1"))
		scenario(s)
	})
}

func (s *sim) setLinks(interfaces ...netlink.Interface) {
	s.querier.SetLinks(interfaces)
	for _, p := range s.proxies {
		p.follow(s.querier.Links())
	}
	s.topics.linksChanged()
}

// hear notes a query, and has the devices answer it.
func (s *sim) hear(d inet.Datagram) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, _, _ := wire.ParseMulticast(d.Data)
	var answers []wire.Record
	for _, q := range m.Questions {
		s.asked = append(s.asked, time.Since(s.start).String()+" "+q.String())
		for _, r := range s.devices {
			if d.Link == 1 && r.Name.Equal(q.Name) && (r.Type == q.Type || q.Type == wire.TypeANY || r.Type == wire.TypeCNAME) {
				answers = append(answers, r)
			}
		}
	}
	if len(answers) > 0 {
		time.AfterFunc(30*time.Millisecond, func() { s.multicast(d.Link, answers) })
	}
}

// receive returns when the querier has taken the records in.
func (s *sim) receive(ifIndex int, records []wire.Record) {
	s.multicast(ifIndex, records)
	synctest.Wait()
}

func (s *sim) multicast(ifIndex int, records []wire.Record) {
	b := wire.NewMulticastBuilder(wire.Header{Flags: wire.QR | wire.AA}, mdns.MaxPacket)
	b.Add(wire.Answer, records...)
	d := inet.Datagram{Link: ifIndex, Source: netip.MustParseAddrPort("203.0.113.2:5353"), Dest: mdns.Group(inet.IPv4).Addr(), HopLimit: 255, Data: b.Finish()}
	s.network.Deliver(mdns.Port, d)
}

// parseRecords marks every record but a PTR as unique.
func parseRecords(lines ...string) []wire.Record {
	records := dnstest.Records(lines...)
	for i, r := range records {
		records[i].Flush = r.Type != wire.TypePTR
	}
	return records
}

func (s *sim) announce(lines ...string) { s.receive(1, parseRecords(lines...)) }

// startAnnouncing is announce for timers, of which only one at a time could wait.
func (s *sim) startAnnouncing(lines ...string) { s.multicast(1, parseRecords(lines...)) }

func (s *sim) setDevices(lines ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.devices = parseRecords(lines...)
}

// questions returns what the link was asked since the last call, and when.
func (s *sim) questions() (asked []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	asked, s.asked = s.asked, nil
	return asked
}

// askAs asks as the DNS listener does, and also returns how long that took.
func (s *sim) askAs(client netip.Addr, name string, t wire.Type) (lookup.Answer, time.Duration) {
	req, began := lookup.Request{Question: wire.NewQuestion(wire.MustName(name), t), Client: client}, time.Now()
	answer, ok := s.resolver.Cached(req)
	if !ok {
		answer = s.resolver.Resolve(s.t.Context(), req)
	}
	return answer, time.Since(began)
}

// expect checks an authoritative answer; without records, NODATA with an SOA.
func (s *sim) expect(name string, t wire.Type, want ...string) (lookup.Answer, time.Duration) {
	s.t.Helper()
	a, took := s.askAs(someClient, name, t)
	if a.Rcode != wire.NoError || !a.Authoritative {
		s.t.Errorf("%s %s: %s, authoritative: %t", name, t, a.Rcode, a.Authoritative)
	}
	dnstest.Equal(s.t, name+" "+t.String(), dnstest.Texts(a.Answers), want)
	if len(want) == 0 && (len(a.Authority) != 1 || a.Authority[0].Type != wire.TypeSOA || !wire.MustName(name).Under(a.Authority[0].Name)) {
		s.t.Errorf("%s %s: authority is %v, want the zone's SOA", name, t, a.Authority)
	}
	return a, took
}

func (s *sim) expectAfter(delay time.Duration, name string, t wire.Type, want ...string) {
	s.t.Helper()
	if _, took := s.expect(name, t, want...); took != delay {
		s.t.Errorf("%s %s took %s, want %s", name, t, took, delay)
	}
}

type anyClient struct{ *source }

func (anyClient) Allows(netip.Addr) bool { return true }

// subscriber is a Push client that keeps a log.
type subscriber struct {
	*push.Client
	t   *testing.T
	mu  sync.Mutex
	log []string
}

func (s *sim) connect(client netip.Addr) *subscriber {
	near, far := net.Pipe()
	s.server.ServeConn(far, client, anyClient{&source{zones: *s.resolver.zones.Load(), topics: &s.topics}})
	c, err := push.NewClient(s.t.Context(), near)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(c.Close)
	return &subscriber{Client: c, t: s.t}
}

func (c *subscriber) subscribe(name string, t wire.Type) (cancel func()) {
	note := func(line string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.log = append(c.log, line)
	}
	defer synctest.Wait()
	return c.Subscribe(wire.MustName(name), t, push.Subscriber{
		Changed: func(r wire.Record, removed bool) {
			if removed {
				note("- " + r.DataString())
			} else {
				note("+ " + strings.TrimPrefix(r.String(), r.Name.String()+" "))
			}
		},
		Refused: func(err *push.RetryError) { note(err.Rcode.String()) },
	})
}

// expect checks what has come, in any order, when so much more time has passed.
func (c *subscriber) expect(after time.Duration, want ...string) {
	c.t.Helper()
	time.Sleep(after)
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	slices.Sort(c.log)
	dnstest.Equal(c.t, "notifications", c.log, want)
	c.log = nil
}
