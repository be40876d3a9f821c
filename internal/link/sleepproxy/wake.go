package sleepproxy

import (
	"bytes"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/link/ether"
)

const (
	etherTypeWake = 0x0842
	// firstWakeProbe is soon enough that a quick machine has its addresses back before
	// the client repeats its SYN, after a second (RFC 6298 section 2.1).
	firstWakeProbe = 500 * time.Millisecond
)

func (m *machine) receiveRequest(r request) {
	if a := m.addresses[r.to]; a.isAnswered() && a.sleeper.ports[r.port] {
		a.sleeper.wakeWanted = true
	}
}

// wakeIfDue sends the magic packet if s is wanted, or returns when the limits allow it.
func (m *machine) wakeIfDue(now time.Time, s *sleeper) (later time.Time) {
	if !s.wakeWanted {
		return time.Time{}
	}
	if at := clock.Latest(s.lastWake.Add(wakeInterval), m.lastWake.Add(anyWakeInterval)); now.Before(at) {
		return at
	}
	s.wakeWanted, s.lastWake, m.lastWake = false, now, now
	s.wakeups++
	// A switch may have forgotten the port of a machine that has long been silent, or send
	// to the one where it last was.
	mac := s.owner.WakeMAC
	magic := slices.Concat(ether.Broadcast[:], bytes.Repeat(mac[:], 16), []byte(s.owner.Password))
	m.send(ether.Frame(m.link.MAC, mac, etherTypeWake, magic))
	m.send(ether.Frame(m.link.MAC, ether.Broadcast, etherTypeWake, magic))
	if s.phase == Asleep {
		m.log(now, s, "waking")
		m.setPhase(s, Waking)
		s.due = now.Add(firstWakeProbe)
	}
	if s.phase == Waking {
		s.probesLeft = probesWhileWaking
		m.changed(s)
	}
	return time.Time{}
}
