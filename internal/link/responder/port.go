package responder

import (
	"log/slog"
	"net/netip"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/host/portowner"
)

const (
	// portCheckInterval applies only while another program has the port, since
	// nothing tells when that one lets go.
	portCheckInterval = 15 * time.Second
	// otherSilence is how long a responder whose socket was never found is taken
	// to be there after it has spoken.
	otherSilence = hostTTL * time.Second
)

// port is who gets the unicast to port 5353. Only one program can, so we never
// take it from another (RFC 6762 section 15.1).
type port struct {
	wanted, listening bool
	// holder is the other program's socket, if one was found.
	holder portowner.Socket
	// other describes that program; it is empty when there is none.
	other string
	timer *time.Timer
}

func (p *port) stopTimer() {
	if p.timer != nil {
		p.timer.Stop()
	}
}

// wantUnicast reports whether the wish is new, and so calls for checkPort.
func (d *Driver) wantUnicast(wanted bool) bool {
	if wanted == d.port.wanted {
		return false
	}
	d.stopListening()
	d.port.stopTimer()
	d.port = port{wanted: wanted}
	return wanted
}

func (d *Driver) stopListening() {
	_ = d.service.ListenUnicast(false) // only starting can fail
	d.port.listening = false
}

func (d *Driver) checkPortAfter(delay time.Duration) {
	d.port.stopTimer()
	d.port.timer = time.AfterFunc(delay, func() {
		defer guard.Recover("responder port check")
		d.checkPort()
	})
}

// checkPort takes the port if it is free. Reading /proc can be slow, so answering
// goes on meanwhile, and processes are searched only for a new socket.
func (d *Driver) checkPort() {
	d.checking.Lock()
	defer d.checking.Unlock()
	var before port
	d.loop.Locked(func() { before = d.port })
	if !before.wanted || before.listening {
		return
	}
	holder, held := d.findHolder()
	other := before.other
	if held && holder != before.holder {
		other = holder.Owner().String()
	}
	d.loop.Do(func(now time.Time) {
		if !d.port.wanted {
			return
		}
		if !held {
			other = d.takePort(now)
		}
		d.port.holder, d.port.other = holder, other
		d.machine.SetSharedPort(!d.port.listening)
		if !d.port.listening {
			d.checkPortAfter(portCheckInterval)
		}
		if other != before.other {
			d.events.Changed()
		}
	})
}

// takePort returns "", or else describes the program that is in the way.
func (d *Driver) takePort(now time.Time) string {
	heard, socketClosed := d.machine.HeardOther(), d.port.holder != portowner.Socket{}
	if !heard.IsZero() {
		if !socketClosed && now.Sub(heard) < otherSilence {
			return "it answers from this machine's addresses"
		}
		d.machine.ForgetOther(now)
	}
	if err := d.service.ListenUnicast(true); err != nil {
		slog.Debug("the responder gets no unicast", "error", err)
		d.stopListening()
		return "it does not share port 5353"
	}
	d.port.listening = true
	return ""
}

// findHolder asks about loopback addresses, which only a wildcard socket covers:
// the querier's are bound to the groups.
func findHolder() (portowner.Socket, bool) {
	for _, addr := range []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()} {
		if s, ok := portowner.FindSocket(portowner.UDP, netip.AddrPortFrom(addr, mdns.Port)); ok {
			return s, true
		}
	}
	return portowner.Socket{}, false
}
