package responder

import (
	"sync"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/host/portowner"
	"dotlocal/internal/link"
	"dotlocal/internal/link/querier"
)

// Driver runs a Machine on the querier's sockets. It is safe for concurrent use.
type Driver struct {
	service *querier.Service
	events  Events
	// findHolder looks for another program's socket on port 5353.
	findHolder func() (portowner.Socket, bool)
	// checking keeps checks of the port in order. It is taken before the loop's lock.
	checking sync.Mutex

	// loop guards the rest.
	loop    *link.Loop
	machine *Machine
	port    port
}

// Status is the state of a Driver.
type Status struct {
	Names  []Name
	Memory Memory
	// Other, unless empty, describes another multicast DNS program on this machine.
	Other string
}

// Events are a Driver's news. They come in order, with the driver locked, so they must
// neither block nor call it.
type Events struct {
	// Changed says that Status may give something new.
	Changed  func()
	Host     func(HostChange)
	Loopback func(LoopbackChange)
	Sleeper  func(SleeperEvent)
}

// Stored is what an earlier run has left.
type Stored struct {
	Memory    Memory
	Handovers []Handover
}

// Start attaches a responder that publishes nothing yet.
func Start(service *querier.Service, stored Stored, events Events) *Driver {
	system := service.System()
	d := &Driver{service: service, events: events, findHolder: findHolder, machine: NewMachine(stored.Memory, system.NewRand())}
	d.machine.restore(system.Now(), stored.Handovers)
	d.loop = link.NewLoop(system, link.Protocol{Name: "responder", Advance: d.advance, Resume: d.machine.Resume})
	service.SetListener(d)
	return d
}

// Close says goodbye, and detaches.
func (d *Driver) Close() {
	d.loop.Stop(func(now time.Time) {
		d.machine.Configure(now, Config{})
		d.wantUnicast(false)
	})
	d.service.SetListener(nil)
}

// Configure replaces what is published.
func (d *Driver) Configure(c Config) {
	// Only names that are probed for have a use for unicast. Who has the port
	// must be known before the first probe.
	var starts bool
	d.loop.Do(func(time.Time) { starts = d.wantUnicast(c.Host != "") })
	if starts {
		d.checkPort()
	}
	d.loop.Do(func(now time.Time) { d.machine.Configure(now, c) })
}

// RetryHost asks again for the wanted host name, if a conflict had changed it.
func (d *Driver) RetryHost() { d.loop.Do(d.machine.retryHost) }

// LinksChanged implements querier.Listener.
func (d *Driver) LinksChanged(links []inet.Link) {
	d.loop.Do(func(now time.Time) { d.machine.SetLinks(now, links) })
}

// Received implements querier.Listener.
func (d *Driver) Received(p *mdns.Packet) {
	d.loop.Do(func(now time.Time) {
		d.machine.Receive(now, p)
		if d.port.listening && !d.machine.HeardOther().IsZero() {
			d.stopListening()
			d.checkPortAfter(0)
		}
	})
}

// Status returns the present state. It does no I/O.
func (d *Driver) Status() (s Status) {
	d.loop.Locked(func() { s = Status{Names: d.machine.Names(), Memory: d.machine.Memory(), Other: d.port.other} })
	return s
}

func (d *Driver) advance(now time.Time) (next time.Time) {
	out := d.machine.Advance(now)
	if len(out.Packets) > 0 {
		d.service.Send(out.Packets...)
	}
	if out.Changed {
		d.events.Changed()
	}
	for _, c := range out.Host {
		d.events.Host(c)
	}
	for _, c := range out.groups {
		c.group.Changed(c.state)
	}
	for _, c := range out.Loopback {
		d.events.Loopback(c)
	}
	for _, e := range out.Sleepers {
		d.events.Sleeper(e)
	}
	return out.Next
}
