package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

const (
	// maxLLQs is what docs/limits.md states.
	maxLLQs = 2048
	// silentLease is what the silent clients ask for, in seconds.
	silentLease = 20
	llqService  = "_silent._tcp."
)

// silentLLQs fills the proxy with Long-Lived Queries whose clients never answer.
func silentLLQs(t lab.T) {
	r := newRig(t).startEverything()
	r.endure(r.allProbes(), func() {
		r.floodLLQs(2000, 20)
		if !lab.Within((silentLease+5)*time.Second, func() bool { return r.llqStatus().Queries == 0 }) {
			t.Errorf("BREACH: queries have outlived their lease: %+v", r.llqStatus())
		}
		c := r.newLLQClient(r.device.V4())
		c.respond = true
		go c.listen()
		c.setUp(llqService + proxyDomain)
		if !lab.Within(lab.Patience, func() bool { return r.llqStatus().Queries == 1 }) {
			t.Errorf("BREACH: a new client is not served: %+v", r.llqStatus())
		}
	})
}

type llqStatus struct{ Queries, Events, Refused, Dropped int }

func (r *rig) llqStatus() llqStatus {
	var status struct {
		Features struct{ Proxy struct{ LLQ llqStatus } }
	}
	r.must(json.Unmarshal([]byte(r.laptop.Dotlocal("status", "--json").Stdout), &status))
	return status.Features.Proxy.LLQ
}

// floodLLQs sends Setup Requests, for a service that keeps changing and for names that
// nobody has. Half of the clients fall silent then, and half after the handshake. It
// must last for longer than the 14 s in which an event may be acknowledged.
func (r *rig) floodLLQs(perSecond, seconds int) {
	const addresses, ports, instances = 10, 40, 100
	var clients []*llqClient
	var listening sync.WaitGroup
	for i := range addresses {
		addr := netip.AddrFrom4([4]byte{192, 0, 2, byte(100 + i)})
		r.device.NICs[0].AddAddr(netip.PrefixFrom(addr, 24))
		for port := range ports {
			c := r.newLLQClient(addr)
			c.respond = port%2 == 0
			clients = append(clients, c)
			listening.Go(c.listen)
		}
	}
	most := 0
	paced(perSecond*seconds, perSecond, func(i int) {
		c, name := clients[i%len(clients)], llqService+proxyDomain
		if c.respond && i >= len(clients) { // to ask for the service again would be a sign of life
			name = fmt.Sprintf("_n%d._tcp.%s", i, proxyDomain)
		}
		c.setUp(name)
		if i%(perSecond/20) == 0 {
			instance := fmt.Sprintf("%s%d.%slocal.", strings.Repeat("x", 50), i, llqService)
			r.peer.Send(lab.Group4, lab.Pack(lab.Response(fmt.Sprintf("%slocal. %d PTR %s", llqService, instances/20, instance))))
		}
		if i%(2*perSecond) == 0 {
			most = max(most, r.llqStatus().Queries)
		}
	})
	var sent, received int64
	for _, c := range clients {
		_ = c.conn.Close()
		if !c.respond {
			sent, received = sent+c.sent.Load(), received+c.received.Load()
		}
	}
	listening.Wait()
	status := r.llqStatus()
	figure("silent LLQ clients", "%d requests; at most %d queries; %d events, %d refused, %d dropped", perSecond*seconds, most, status.Events, status.Refused, status.Dropped)
	figure("unproven LLQ clients", "sent %d bytes, and got %d", sent, received)
	if most > maxLLQs || received > sent {
		r.t.Errorf("BREACH: too many queries, or more bytes back than were sent")
	}
	if status.Refused == 0 || status.Dropped == 0 {
		r.t.Errorf("the flood met no bound, or no silent client was dropped")
	}
}

// llqClient never acknowledges an event.
type llqClient struct {
	conn   *net.UDPConn
	server netip.AddrPort
	// respond makes it complete its handshakes.
	respond        bool
	sent, received atomic.Int64
}

func (r *rig) newLLQClient(addr netip.Addr) *llqClient {
	return &llqClient{conn: r.device.ListenUDP("udp4", netip.AddrPortFrom(addr, 0).String()), server: netip.AddrPortFrom(r.laptop.V4(), 53)}
}

// The message IDs tell a challenge from an ACK.
const setupID, responseID = 1, 2

func llqRequest(id uint16, name string, o *dns.EDNS0_LLQ) []byte {
	m := new(dns.Msg).SetQuestion(name, dns.TypePTR).SetEdns0(0, false)
	m.Id, m.IsEdns0().Option = id, []dns.EDNS0{o}
	return lab.Pack(m)
}

func setupRequest(name string) []byte {
	return llqRequest(setupID, name, &dns.EDNS0_LLQ{Version: 1, Opcode: 1, LeaseLife: silentLease})
}

func (c *llqClient) setUp(name string) { c.send(setupRequest(name)) }

func (c *llqClient) send(msg []byte) {
	c.sent.Add(int64(len(msg)))
	_, _ = c.conn.WriteToUDPAddrPort(msg, c.server)
}

// listen runs until the socket is closed.
func (c *llqClient) listen() {
	buf := make([]byte, dns.DefaultMsgSize)
	for {
		n, err := c.conn.Read(buf)
		if err != nil {
			return
		}
		c.received.Add(int64(n))
		var m dns.Msg
		if !c.respond || m.Unpack(buf[:n]) != nil || m.Id != setupID || m.IsEdns0() == nil {
			continue
		}
		for _, o := range m.IsEdns0().Option {
			if granted, ok := o.(*dns.EDNS0_LLQ); ok && granted.Opcode == 1 && granted.Error == 0 {
				c.send(llqRequest(responseID, m.Question[0].Name, granted))
			}
		}
	}
}
