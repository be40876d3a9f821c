package sleepproxy

import (
	"log/slog"
	"net/netip"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/rate"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/link"
)

// A registration is saved before it is acknowledged. Past saveBurst of them the file is
// written once in each saveInterval, so that a flood cannot wear out the disk.
const (
	saveBurst    = 16
	saveInterval = 10 * time.Second
)

// host is what the proxy needs of the machine that it runs on.
type host interface {
	watch(watchList)
	setNeighbour(netip.Addr, inet.MAC)
	sendFrame([]byte)
	reply(inet.Outgoing)
	save(now time.Time, sleepers []storedSleeper) error
}

// proxy runs the machine on a loop. It implements Listener.
type proxy struct {
	loop *link.Loop
	host host
	// changedC tells that pending has entries.
	changedC chan struct{}

	// The loop guards the rest.
	machine *machine
	// pending has the sleepers that the responder has yet to be told of, and whether their
	// records end with goodbyes. It is nil while no offer stands.
	pending            map[inet.MAC]bool
	saves              rate.Limiter
	unsaved, saveFails bool
}

func newProxy(system link.System, h host) *proxy {
	p := &proxy{host: h, machine: newMachine(), changedC: make(chan struct{}, 1), saves: rate.Limiter{Burst: saveBurst, Interval: saveInterval}}
	p.loop = link.NewLoop(system, link.Protocol{Name: "sleep proxy", Advance: p.advance, Resume: p.machine.probeAll})
	return p
}

func (p *proxy) advance(now time.Time) time.Time {
	next := p.machine.advance(now)
	out := p.machine.out
	p.machine.out = output{}
	// The kernel must be ready for the traffic that the frames will draw.
	if out.rewatch {
		p.host.watch(p.machine.watched())
	}
	for _, n := range out.neighbours {
		p.host.setNeighbour(n.ip, n.mac)
	}
	for _, frame := range out.frames {
		p.host.sendFrame(frame)
	}
	if p.pending != nil {
		for _, c := range out.changes {
			p.pending[c.mac] = c.goodbye
			wake.Send(p.changedC)
		}
	}
	p.unsaved = p.unsaved || out.unsaved
	next = clock.Earliest(next, p.saveIfDue(now))
	for _, reply := range out.replies {
		p.host.reply(reply)
	}
	return next
}

func (p *proxy) saveIfDue(now time.Time) (later time.Time) {
	if !p.unsaved {
		return time.Time{}
	}
	if !p.saves.Allow(now) {
		return p.saves.Next()
	}
	err := p.host.save(now, p.machine.saved(now))
	if err != nil && !p.saveFails {
		slog.Warn("registrations will not survive a restart", "error", err)
	}
	p.unsaved, p.saveFails = err != nil, err != nil
	if err != nil {
		return now.Add(saveInterval)
	}
	return time.Time{}
}

func (p *proxy) setLink(l segment) {
	p.loop.Do(func(now time.Time) { p.machine.setLink(now, l) })
}

func (p *proxy) receiveFrame(frame []byte) {
	p.do(func(now time.Time) { p.machine.receiveFrame(now, frame) })
}

func (p *proxy) receiveUpdate(d inet.Datagram) {
	p.do(func(now time.Time) { p.machine.receiveUpdate(now, d) })
}

// do runs an event that the network has caused.
func (p *proxy) do(event func(now time.Time)) {
	defer guard.Recover("sleep proxy packet")
	p.loop.Do(event)
}

// OwnerHeard implements Listener.
func (p *proxy) OwnerHeard(mac inet.MAC, seq uint8) {
	p.do(func(now time.Time) { p.machine.ownerHeard(now, mac, seq) })
}

// Returned implements Listener.
func (p *proxy) Returned(mac inet.MAC) {
	p.do(func(now time.Time) { p.machine.returned(now, mac) })
}

// NameLost implements Listener.
func (p *proxy) NameLost(mac inet.MAC) {
	p.do(func(now time.Time) { p.machine.nameLost(now, mac) })
}

// stop saves what is unsaved, and sends the last frames.
func (p *proxy) stop() {
	p.loop.Stop(func(time.Time) {
		p.machine.stop()
		p.saves.Reset()
	})
}
