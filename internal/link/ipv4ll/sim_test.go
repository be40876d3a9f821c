package ipv4ll

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/link/ether"
)

var (
	start    = time.Unix(1_000_000, 0)
	routable = netip.MustParseAddr("192.0.2.1")
	stranger = inet.MAC{2, 0xff, 0, 0, 0, 1}
)

// sim is a link on a fake clock. Packets take a millisecond, so they can cross.
type sim struct {
	now      time.Time
	hosts    []*host
	inFlight []packet
	// tap, if not nil, sees each packet as it arrives.
	tap func(ether.ARP)
}

type packet struct {
	ether.ARP

	at time.Time
}

type host struct {
	*machine

	sim  *sim
	next time.Time
	sent []packet
	lost []netip.Addr
	busy bool
}

func newSim() *sim { return &sim{now: start} }

// add starts a host, after prepare has changed it. MACs are consecutive, as in a batch.
func (s *sim) add(prepare ...func(*host)) *host {
	n := len(s.hosts) + 1
	h := &host{sim: s}
	h.machine = &machine{delays: rand.New(rand.NewPCG(uint64(n), 1)), inUse: func(netip.Addr) bool { return h.busy }, log: slog.New(slog.DiscardHandler)}
	for _, f := range prepare {
		f(h)
	}
	s.hosts = append(s.hosts, h)
	h.change(func(l *linkState) {
		*l = linkState{index: 2, up: true, mac: inet.MAC(binary.BigEndian.AppendUint32([]byte{2, 0}, uint32(n)))}
	})
	return h
}

func remembering(addr netip.Addr) func(*host) { return func(h *host) { h.candidate = addr } }

func (h *host) addr() netip.Addr { return h.setup().addr }

func (h *host) change(edit func(*linkState)) {
	l := h.link
	l.own = h.addr()
	edit(&l)
	h.setLink(h.sim.now, l)
	h.settle()
}

func (h *host) settle() {
	var out output
	out, h.next = h.advance(h.sim.now)
	if out.lost.IsValid() {
		h.lost = append(h.lost, out.lost)
	}
	for _, p := range out.broadcasts {
		h.sent = append(h.sent, packet{p, h.sim.now})
		h.sim.send(p)
	}
}

func (s *sim) send(p ether.ARP) {
	s.inFlight = append(s.inFlight, packet{p, s.now.Add(time.Millisecond)})
}

// announce has a machine that is not simulated claim addr.
func (s *sim) announce(mac inet.MAC, addr netip.Addr) {
	s.send(ether.ARP{SenderMAC: mac, SenderIP: addr, TargetIP: addr})
	s.run(time.Millisecond)
}

func (s *sim) run(d time.Duration) {
	for end := s.now.Add(d); ; {
		var next time.Time
		if len(s.inFlight) > 0 {
			next = s.inFlight[0].at
		}
		for _, h := range s.hosts {
			next = clock.Earliest(next, h.next)
		}
		if next.IsZero() || next.After(end) {
			s.now = end
			return
		}
		s.now = next
		for len(s.inFlight) > 0 && s.inFlight[0].at.Equal(next) {
			p := s.inFlight[0].ARP
			s.inFlight = s.inFlight[1:]
			s.deliver(p)
		}
		for _, h := range s.hosts {
			if h.next.Equal(next) {
				h.settle()
			}
		}
	}
}

// deliver filters as the kernel would. The sender hears itself, as on some links.
func (s *sim) deliver(p ether.ARP) {
	if s.tap != nil {
		s.tap(p)
	}
	for _, h := range s.hosts {
		if addr := h.watched(); addr == p.SenderIP || addr == p.TargetIP {
			h.receive(s.now, p)
			h.settle()
		}
	}
}
