package responder

import (
	"cmp"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"dotlocal/internal/clock"
	"dotlocal/internal/guard"
	"dotlocal/internal/mdns"
	"dotlocal/internal/multicast"
	"dotlocal/internal/portowner"
)

// leastSleep tells a suspend from a delay between the readings of two clocks.
const leastSleep = 5 * time.Second

// Driver runs a Machine on the querier's sockets and the real clock. It is safe
// for concurrent use.
type Driver struct {
	service *multicast.Service
	changed func()

	mu      sync.Mutex
	machine *Machine
	alarm   clock.Alarm
	// The time of the last event, by the clock that runs during suspend and by
	// the one that does not.
	last, lastAwake time.Time
	// named: there are names to probe for, and so a use for unicast.
	named bool
	// listening: we take the unicast to port 5353. Else holder may say who does.
	listening bool
	holder    string
	closed    bool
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
func Start(service *multicast.Service, memory Memory, changed func()) *Driver {
	d := &Driver{service: service, changed: changed, machine: NewMachine(memory, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))}
	service.SetListener(d)
	return d
}

// Close says goodbye, and detaches.
func (d *Driver) Close() {
	d.do(func(now time.Time) {
		d.machine.Configure(now, Config{})
		d.stopListening()
		d.closed = true
	})
	d.service.SetListener(nil)
}

// Configure replaces what is published.
func (d *Driver) Configure(c Config) {
	d.do(func(now time.Time) {
		if named := c.Host != ""; named != d.named {
			d.named = named
			d.stopListening()
			d.seekUnicast(now)
		}
		d.machine.Configure(now, c)
	})
}

// LinksChanged implements multicast.Listener.
func (d *Driver) LinksChanged(links []mdns.Link) {
	d.do(func(now time.Time) {
		d.seekUnicast(now)
		d.machine.SetLinks(now, links)
	})
}

// Received implements multicast.Listener.
func (d *Driver) Received(p *mdns.Packet) {
	d.do(func(now time.Time) {
		if d.machine.Receive(now, p); d.listening && d.machine.HeardOther() {
			d.stopListening()
			d.holder = findHolder()
		}
	})
}

// Status returns the present state.
func (d *Driver) Status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Status{Names: d.machine.Names(), Memory: d.machine.Memory(), Other: d.holder}
	if d.machine.HeardOther() {
		s.Other = cmp.Or(s.Other, "it answers from this machine's addresses")
	}
	return s
}

// Refresh looks whether another program still has the port.
func (d *Driver) Refresh() { d.do(d.seekUnicast) }

// seekUnicast takes the unicast to port 5353, unless that would take it from
// another program (RFC 6762 section 15.1).
func (d *Driver) seekUnicast(now time.Time) {
	if d.listening || !d.named {
		return
	}
	if d.holder = findHolder(); d.holder == "" {
		if d.machine.HeardOther() {
			d.machine.ForgetOther(now)
		}
		err := d.service.ListenUnicast(true)
		if d.listening = err == nil; err != nil {
			slog.Debug("the responder gets no unicast", "error", err)
			d.stopListening()
			d.holder = "it does not share port 5353"
		}
	}
	d.machine.SetSharedPort(!d.listening)
}

func (d *Driver) stopListening() {
	_ = d.service.ListenUnicast(false) // only starting can fail
	d.listening, d.holder = false, ""
}

// findHolder asks about loopback addresses, which only a wildcard socket covers:
// the querier's are bound to the groups.
func findHolder() string {
	for _, addr := range []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()} {
		if owner, ok := portowner.Find(portowner.UDP, netip.AddrPortFrom(addr, mdns.Port)); ok {
			return owner.String()
		}
	}
	return ""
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
