package responder

import (
	"math/rand/v2"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/link/querier"
)

// leastSleep tells a suspend from a delay between the readings of two clocks.
const leastSleep = 5 * time.Second

// Driver runs a Machine on the querier's sockets and the real clock. It is safe
// for concurrent use.
type Driver struct {
	service *querier.Service
	changed func()
	// checking keeps checks of the port in order. It is taken before mu.
	checking sync.Mutex

	mu      sync.Mutex
	machine *Machine
	alarm   clock.Alarm
	// The time of the last event, by the clock that runs during suspend and by
	// the one that does not.
	last, lastAwake time.Time
	port            port
	closed          bool
}

// Status is the state of a Driver.
type Status struct {
	Names  []Name
	Memory Memory
	// Other, unless empty, describes another multicast DNS program on this machine.
	Other string
}

// Start attaches a responder that publishes nothing yet. changed is called when
// Status may give something new; it must neither block nor call the driver.
func Start(service *querier.Service, memory Memory, changed func()) *Driver {
	d := &Driver{service: service, changed: changed, machine: NewMachine(memory, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))}
	service.SetListener(d)
	return d
}

// Close says goodbye, and detaches.
func (d *Driver) Close() {
	d.do(func(now time.Time) {
		d.machine.Configure(now, Config{})
		d.wantUnicast(false)
		d.closed = true
	})
	d.service.SetListener(nil)
}

// Configure replaces what is published.
func (d *Driver) Configure(c Config) {
	// Only names that are probed for have a use for unicast. Who has the port
	// must be known before the first probe.
	var starts bool
	d.do(func(time.Time) { starts = d.wantUnicast(c.Host != "") })
	if starts {
		d.checkPort()
	}
	d.do(func(now time.Time) { d.machine.Configure(now, c) })
}

// LinksChanged implements link.Listener.
func (d *Driver) LinksChanged(links []inet.Link) {
	d.do(func(now time.Time) { d.machine.SetLinks(now, links) })
}

// Received implements link.Listener.
func (d *Driver) Received(p *mdns.Packet) {
	d.do(func(now time.Time) {
		d.machine.Receive(now, p)
		if d.port.listening && !d.machine.HeardOther().IsZero() {
			d.stopListening()
			d.checkPortAfter(0)
		}
	})
}

// Status returns the present state. It does no I/O.
func (d *Driver) Status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Status{Names: d.machine.Names(), Memory: d.machine.Memory(), Other: d.port.other}
}

// do runs one event of the machine, and carries out what comes of it.
func (d *Driver) do(event func(now time.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return
	}
	now, awake := clock.Now(), time.Now()
	// Most links lose their carrier in a suspend, but not all.
	if !d.last.IsZero() && now.Sub(d.last)-awake.Sub(d.lastAwake) > leastSleep {
		d.machine.Resume(now)
	}
	d.last, d.lastAwake = now, awake
	event(now)
	out := d.machine.Advance(now)
	if len(out.Packets) > 0 {
		d.service.Send(out.Packets...)
	}
	if out.Changed {
		d.changed()
	}
	if d.closed {
		out.Next = time.Time{}
	}
	d.alarm.Set(now, out.Next, d.wake)
}

func (d *Driver) wake() {
	defer guard.Recover("responder timer")
	d.do(func(time.Time) { d.alarm.Rang() })
}
