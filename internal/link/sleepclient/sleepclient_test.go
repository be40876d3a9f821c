package sleepclient

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/linktest"
	"dotlocal/internal/link/querier"
)

const proxyPort = 5400

// lan is a link with a client, whose responder it also plays.
type lan struct {
	t       *testing.T
	network linktest.Network
	host    *linktest.Host
	client  Client
	records []wire.Record
	proxies int
	// calls has "hand over" and "take back" in order.
	calls []string
}

func (l *lan) HandOver(_ string, mac inet.MAC) (sleep.Owner, []wire.Record, error) {
	l.calls = append(l.calls, "hand over")
	return sleep.Owner{Seq: uint8(len(l.calls)), MAC: mac, WakeMAC: mac}, l.records, nil
}

func (l *lan) TakeBack(string) { l.calls = append(l.calls, "take back") }

func run(t *testing.T, test func(*testing.T, *lan)) {
	synctest.Test(t, func(t *testing.T) {
		l := &lan{t: t}
		l.host = l.network.NewHost(linktest.Interface(2, "192.0.2.1/24", "fe80::1/64"))
		service := querier.NewOn(l.host, mdns.Options{Timeout: time.Second, QueryRate: 20})
		t.Cleanup(service.Close)
		service.SetLinks(l.host.Interfaces)
		l.client = Client{
			Querier: service, Responder: l, Link: service.Links()[0], MAC: inet.MAC{2, 0, 0, 0, 0, 1},
			IsOwn: func(host wire.Name, _ []netip.Addr) bool { return host.First() == "own" },
		}
		l.setRecords(1)
		test(t, l)
	})
}

func (l *lan) setRecords(count int) {
	l.records = nil
	for i := range count {
		l.records = append(l.records, wire.NewTXT(wire.MustName(fmt.Sprintf("s%d._http._tcp.local", i)), 4500, strings.Repeat("x", 200)))
	}
}

// register also checks that no socket is left.
func (l *lan) register() (Result, time.Duration) {
	start, sockets := time.Now(), l.host.Sockets()
	result := l.client.Register(l.t.Context())
	synctest.Wait()
	if left := l.host.Sockets(); !slices.Equal(left, sockets) {
		l.t.Errorf("sockets before: %q; after: %q", sockets, left)
	}
	return result, time.Since(start)
}

// testProxy is written on miekg/dns alone.
type testProxy struct {
	// metrics and host make its name.
	metrics, host string
	// addr, if set, is published in place of its own.
	addr string
	// It ignores the first deaf queries, takes answerDelay over the others, and with gone
	// has only its PTR record left.
	deaf        int
	answerDelay time.Duration
	gone        bool
	// onlyIPv6 is about its registration port.
	onlyIPv6 bool
	// react returns the rcode for the nth message and the time to wait, or -1 for silence.
	react func(n int) (rcode int, delay time.Duration)

	mu       sync.Mutex
	messages []*dns.Msg
	accepted map[string]bool
}

func silent(int) (int, time.Duration) { return -1, 0 }

func (l *lan) start(p *testProxy) *testProxy {
	l.proxies++
	v4, v6 := netip.AddrFrom4([4]byte{192, 0, 2, byte(10 + l.proxies)}), netip.MustParseAddr(fmt.Sprintf("fe80::a%d", l.proxies))
	host := l.network.NewHost(linktest.Interface(2, v4.String()+"/24", v6.String()+"/64"))
	instance := strings.ReplaceAll(p.metrics, ".", `\.`) + `\ ` + p.host + "._sleep-proxy._udp.local."
	lines := []string{"_sleep-proxy._udp.local. PTR " + instance, fmt.Sprintf("%s SRV 0 0 %d %s.local.", instance, proxyPort, p.host)}
	if p.addr != "" {
		lines = append(lines, p.host+".local. A "+p.addr)
	} else {
		lines = append(lines, fmt.Sprintf("%s.local. A %s", p.host, v4), fmt.Sprintf("%s.local. AAAA %s", p.host, v6))
	}
	if p.gone {
		lines = lines[:1]
	}
	group, _ := host.Join(2, mdns.Group(inet.IPv4))
	l.t.Cleanup(group.Close)
	go group.Serve(func(d inet.Datagram) {
		if reply := p.answer(d.Data, lines); reply != nil {
			time.AfterFunc(p.answerDelay, func() { _ = group.Send(2, netip.Addr{}, mdns.Group(inet.IPv4), reply) })
		}
	})
	p.accepted = map[string]bool{}
	for _, addr := range []netip.Addr{v6, v4} {
		conn, _ := host.Unicast(addr, proxyPort)
		l.t.Cleanup(conn.Close)
		go conn.Serve(func(d inet.Datagram) {
			if reply, delay := p.update(d.Data); reply != nil {
				time.AfterFunc(delay, func() { _ = conn.Send(2, netip.Addr{}, d.Source, reply) })
			}
		})
		if p.onlyIPv6 {
			break
		}
	}
	return p
}

// answer gives no additional records, so that each costs a query.
func (p *testProxy) answer(data []byte, lines []string) []byte {
	var query dns.Msg
	if query.Unpack(data) != nil || query.Response {
		return nil
	}
	if p.deaf > 0 {
		p.deaf--
		return nil
	}
	reply := dns.Msg{MsgHdr: dns.MsgHdr{Response: true}}
	for _, line := range lines {
		rr, _ := dns.NewRR(line)
		if slices.ContainsFunc(query.Question, func(q dns.Question) bool { return q.Name == rr.Header().Name }) {
			reply.Answer = append(reply.Answer, rr)
		}
	}
	packed, _ := reply.Pack()
	return packed
}

func (p *testProxy) update(data []byte) ([]byte, time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	m := new(dns.Msg)
	if m.Unpack(data) != nil || m.Opcode != dns.OpcodeUpdate || len(data) > sleep.MessageSize {
		return nil, 0
	}
	rcode, delay := dns.RcodeSuccess, time.Duration(0)
	if p.react != nil {
		rcode, delay = p.react(len(p.messages))
	}
	p.messages = append(p.messages, m)
	if rcode < 0 {
		return nil, 0
	}
	for _, rr := range m.Ns {
		p.accepted[rr.Header().Name] = true
	}
	reply := new(dns.Msg).SetRcode(m, rcode).SetEdns0(1440, false)
	reply.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_UL{Lease: 7200}}
	packed, _ := reply.Pack()
	return packed, delay
}

func (p *testProxy) heard() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.messages)
}

func TestWithNoUsableProxyItIsDoneInUnderTwoSeconds(t *testing.T) {
	for name, p := range map[string]*testProxy{
		"none":     nil,
		"our own":  {metrics: "10-10-10-10", host: "own"},
		"gone":     {metrics: "10-10-10-10", host: "gone", gone: true},
		"off link": {metrics: "10-10-10-10", host: "far", addr: "198.51.100.1"},
	} {
		run(t, func(t *testing.T, l *lan) {
			if p != nil {
				l.start(p)
			}
			if result, took := l.register(); !result.Proxy.IsRoot() || result.Failures != nil || l.calls != nil || took > 1700*time.Millisecond {
				t.Errorf("%s: %+v after %s, with %q", name, result, took, l.calls)
			}
		})
	}
}

func TestTheBestProxyIsPickedEvenIfItIsSlowOrMissesAQuery(t *testing.T) {
	for _, best := range []*testProxy{{answerDelay: 600 * time.Millisecond}, {deaf: 1}, {onlyIPv6: true}} {
		run(t, func(t *testing.T, l *lan) {
			best.metrics, best.host = "70-35-60-63.1", "tv"
			others := []*testProxy{l.start(&testProxy{metrics: "70-35-60-64", host: "a"}), l.start(&testProxy{metrics: "odd", host: "b"})}
			l.start(best)
			l.client.Password = "secret"
			result, _ := l.register()
			if result.Proxy.First() != "70-35-60-63.1 tv" || result.Lease != 2*time.Hour || result.Address.Addr().Is6() != best.onlyIPv6 ||
				others[0].heard()+others[1].heard() > 0 || best.heard() != 1 {
				t.Fatalf("%+v: %+v", best, result)
			}
			options := best.messages[0].IsEdns0().Option
			if lease, owner := options[0].(*dns.EDNS0_UL).Lease, options[1].(*dns.EDNS0_ESU).Uri; lease != 86400 ||
				owner != "\x00\x01\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x01secret" {
				t.Errorf("lease %d, owner %x", lease, owner)
			}
		})
	}
}

func TestTheNextProxyIsTriedWhenOneRefusesOrIsSilent(t *testing.T) {
	run(t, func(t *testing.T, l *lan) {
		l.setRecords(100)
		l.start(&testProxy{metrics: "10-10-10-10", host: "a", react: silent})
		l.start(&testProxy{metrics: "20-10-10-10", host: "b", react: func(n int) (int, time.Duration) { return min(n/3, 1) * dns.RcodeRefused, 0 }})
		last := l.start(&testProxy{metrics: "30-10-10-10", host: "c"})
		result, _ := l.register()
		if fmt.Sprint(result.Failures) != `["10-10-10-10 a": no reply "20-10-10-10 b": the reply was REFUSED]` || len(last.accepted) != 100 ||
			strings.Join(l.calls, ", ") != "hand over, take back, hand over, take back, hand over" {
			t.Errorf("%+v, with %q", result, l.calls)
		}
	})
}

func TestEveryRecordArrivesDespiteLossAndDelay(t *testing.T) {
	for name, react := range map[string]func(int) (int, time.Duration){
		"lossy": func(n int) (int, time.Duration) { return min(n%3, 1) - 1, 0 },
		"slow":  func(int) (int, time.Duration) { return 0, 1200 * time.Millisecond },
	} {
		run(t, func(t *testing.T, l *lan) {
			l.setRecords(300)
			p := l.start(&testProxy{metrics: "10-10-10-10", host: "a", react: react})
			if result, _ := l.register(); result.Records != 300 || result.Failures != nil || len(p.accepted) != 300 {
				t.Errorf("%s: %+v; the proxy has %d", name, result, len(p.accepted))
			}
		})
	}
}

func TestSilentProxiesPutOffASleepByTenSecondsAtMost(t *testing.T) {
	run(t, func(t *testing.T, l *lan) {
		for i := range 8 {
			l.start(&testProxy{metrics: "10-10-10-10", host: fmt.Sprint("p", i), react: silent})
		}
		if result, took := l.register(); took != timeLimit || !result.Proxy.IsRoot() || l.calls[len(l.calls)-1] != "take back" {
			t.Errorf("%+v after %s, with %q", result, took, l.calls)
		}
	})
}

func TestAnInterruptedRegistrationIsTakenBack(t *testing.T) {
	run(t, func(t *testing.T, l *lan) {
		l.start(&testProxy{metrics: "10-10-10-10", host: "a", react: silent})
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		if result := l.client.Register(ctx); len(result.Failures) != 1 || !slices.Equal(l.calls, []string{"hand over", "take back"}) {
			t.Errorf("%+v, with %q", result, l.calls)
		}
	})
}
