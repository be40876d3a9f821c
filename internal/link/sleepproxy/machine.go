package sleepproxy

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/rate"
	"dotlocal/internal/dns/wire"
)

const (
	// probeInterval comes before each probe, and after the last.
	probeInterval = time.Second
	probeCount    = 3
	// probesAfterWake are more, since an interface that has just woken may lose packets,
	// and its machine would then meet a conflict.
	probesAfterWake = 10
	// probesWhileWaking give a machine with disks to spin up the time to return.
	probesWhileWaking = 30
	// announceInterval lies between the two announcements (RFC 5227 section 1.1).
	announceInterval = 2 * time.Second
	// stagger keeps the probes of many sleepers from overrunning the interface's queue.
	stagger = 4 * time.Millisecond

	// fallingAsleep is how long a machine may take to fall silent. Apple's proxy allows as
	// much to an owner option of the same sleep.
	fallingAsleep = 60 * time.Second

	// The least time between two wake-ups: of one sleeper, and of any.
	wakeInterval, anyWakeInterval = 3 * time.Second, 100 * time.Millisecond
)

// machine is the protocol on one link. It has no I/O and no clock: events leave their
// effects in out, and advance must follow each.
type machine struct {
	link      segment
	sleepers  map[inet.MAC]*sleeper
	addresses map[netip.Addr]*address
	out       output

	lastWake time.Time
	// Any neighbour can cause lines in the log.
	sleeperLog, refusalLog rate.Limiter
}

// output is what the machine wants done.
type output struct {
	frames  [][]byte
	replies []inet.Outgoing
	// neighbours are for this machine's own kernel, which hears nothing that the proxy sends.
	neighbours []neighbour
	changes    []change
	// rewatch says that the result of watched may have changed, and unsaved that of saved.
	rewatch, unsaved bool
}

type neighbour struct {
	ip  netip.Addr
	mac inet.MAC
}

// change names a sleeper that the responder must be told of again.
type change struct {
	mac     inet.MAC
	goodbye bool
}

func newMachine() *machine {
	lines := rate.Limiter{Burst: 64, Interval: 5 * time.Second}
	return &machine{sleepers: map[inet.MAC]*sleeper{}, addresses: map[netip.Addr]*address{}, sleeperLog: lines, refusalLog: lines}
}

func (m *machine) log(now time.Time, s *sleeper, message string, more ...any) {
	if m.sleeperLog.Allow(now) {
		slog.Info(message, append([]any{"host", s.name().Short(), "mac", s.owner.MAC}, more...)...)
	}
}

// setLink takes the link's new state. What may have happened unheard starts probing anew.
func (m *machine) setLink(now time.Time, l segment) {
	interrupted := l.Up != m.link.Up || l.Epoch != m.link.Epoch || l.MAC != m.link.MAC
	m.link = l
	for _, s := range m.sleepers {
		moved := false
		for _, a := range s.addresses {
			onLink := l.canHold(a.ip)
			moved = moved || onLink != a.onLink
			a.onLink = onLink
			if l.isReserved(a.ip) {
				a.taken = false
				m.evict(now, s, "its address is now this machine's or a router's")
			}
		}
		if moved && s.phase != leaving {
			m.startProbing(s, now.Add(probeInterval))
		}
	}
	if interrupted {
		m.probeAll(now)
	}
}

func (m *machine) probeAll(now time.Time) {
	first := now.Add(probeInterval)
	for _, s := range m.sleepers {
		if s.phase != leaving {
			m.startProbing(s, first)
			first = first.Add(stagger)
		}
	}
}

// startProbing falls silent for s. Where no probe could reach it, silence would prove
// nothing, so it waits for setLink.
func (m *machine) startProbing(s *sleeper, first time.Time) {
	m.setPhase(s, Probing)
	s.due, s.probesLeft = first, probeCount
	if !s.lastWake.IsZero() && first.Sub(s.lastWake) < fallingAsleep {
		s.probesLeft = probesAfterWake
	}
	if !m.link.Up || len(s.addresses) > 0 && !slices.ContainsFunc(s.addresses, func(a *address) bool { return a.onLink }) {
		s.due = time.Time{}
	}
}

func (m *machine) setPhase(s *sleeper, phase Phase) {
	if s.phase != phase {
		s.phase, m.out.rewatch = phase, true
		m.changed(s)
	}
}

func (m *machine) changed(s *sleeper) {
	m.out.changes = append(m.out.changes, change{mac: s.owner.MAC})
}

// advance does what is due, and returns when to be called again.
func (m *machine) advance(now time.Time) (next time.Time) {
	for _, s := range m.sleepers {
		if s.phase != leaving && !now.Before(s.expires) {
			m.handBackAll(s)
			m.dismiss(now, s, "its lease has ended")
		}
		if !s.due.IsZero() && !now.Before(s.due) {
			m.step(now, s)
		}
		next = clock.Earliest(next, m.wakeIfDue(now, s))
		switch {
		case s.phase != leaving:
			next = clock.Earliest(next, s.expires)
		case s.due.IsZero() && !s.wakeWanted:
			m.forget(s)
		}
		next = clock.Earliest(next, s.due)
	}
	return next
}

func (m *machine) step(now time.Time, s *sleeper) {
	// A machine with two interfaces on the link may answer from both. So another's answer
	// counts only once the sleeper's own has ceased.
	if s.phase == Probing && s.contested && now.Sub(s.lastHeard) > 2*probeInterval {
		m.evict(now, s, "another machine answers for its address")
	}
	s.due, s.contested = time.Time{}, false
	switch {
	case s.probesLeft > 0:
		s.probesLeft--
		if m.probe(s) || s.phase != leaving {
			s.due = now.Add(probeInterval)
		}
	case s.phase == Probing:
		m.setPhase(s, Asleep)
		s.hasSlept, s.awakeSince, s.due = true, time.Time{}, now.Add(announceInterval)
		m.announce(s)
		m.log(now, s, "standing in")
	case s.phase == Asleep:
		m.announce(s)
	case s.phase == Waking:
		m.setPhase(s, Asleep)
		m.log(now, s, "a sleeper has not woken; is Wake-on-LAN off?")
	}
}

// ownerHeard ends the registration of a machine that has woken since, or has never slept.
func (m *machine) ownerHeard(now time.Time, mac inet.MAC, seq uint8) {
	if s := m.sleepers[mac]; s != nil && (seq != s.owner.Seq || now.Sub(s.registered) > fallingAsleep) {
		m.letGo(now, s, "it is awake")
	}
}

// returned is for a machine that knows no owner option. Before it has slept, its
// claims mean nothing.
func (m *machine) returned(now time.Time, mac inet.MAC) {
	if s := m.sleepers[mac]; s != nil && s.hasSlept {
		m.letGo(now, s, "it is awake")
	}
}

func (m *machine) nameLost(now time.Time, mac inet.MAC) {
	if s := m.sleepers[mac]; s != nil {
		m.evict(now, s, "another machine has its name")
	}
}

// namesRefused ends a registration that is of no use without one of the names.
func (m *machine) namesRefused(now time.Time, mac inet.MAC, names []wire.Name) {
	if s := m.sleepers[mac]; s != nil && slices.ContainsFunc(names, s.name().Equal) {
		m.evict(now, s, "its name is this machine's or another sleeper's")
	}
}

// evict wakes a sleeper to settle a conflict, which the proxy cannot do for it.
func (m *machine) evict(now time.Time, s *sleeper, reason string) {
	if s.phase != leaving {
		m.dismiss(now, s, reason)
		s.wakeWanted = true
	}
}

// dismiss is letGo for a machine that has not returned, so its records leave the caches.
func (m *machine) dismiss(now time.Time, s *sleeper, reason string) {
	goodbye := s.phase == Asleep || s.phase == Waking && !now.Before(s.expires)
	m.letGo(now, s, reason)
	m.out.changes = append(m.out.changes, change{s.owner.MAC, goodbye})
}

// letGo ends a registration. The sleeper is probed for the addresses that are still
// taken, to hand each back when it answers.
func (m *machine) letGo(now time.Time, s *sleeper, reason string) {
	if s.phase == leaving {
		return
	}
	m.log(now, s, "letting go", "reason", reason)
	m.setPhase(s, leaving)
	s.records, s.ports, s.wakeWanted = recordSet{}, nil, false
	s.due, s.probesLeft = now, probesAfterWake
	m.out.unsaved = true
}

func (m *machine) forget(s *sleeper) {
	for _, a := range s.addresses {
		delete(m.addresses, a.ip)
	}
	delete(m.sleepers, s.owner.MAC)
	m.out.rewatch = true
}

// stop points the neighbours back at the sleepers, whose registrations stay.
func (m *machine) stop() {
	for _, s := range m.sleepers {
		m.handBackAll(s)
		s.due, s.wakeWanted = time.Time{}, false
	}
}

// describe returns a sleeper that is registered.
func (m *machine) describe(now time.Time, mac inet.MAC) (Sleeper, bool) {
	s := m.sleepers[mac]
	if s == nil || s.phase == leaving {
		return Sleeper{}, false
	}
	d := Sleeper{
		MAC: mac, Seq: s.owner.Seq, Name: s.name(), Phase: s.phase, Ports: s.sortedPorts(),
		Registered: len(s.records.list), Lease: s.expires.Sub(now), Wakeups: s.wakeups,
	}
	for _, a := range s.addresses {
		d.Addresses = append(d.Addresses, a.ip)
	}
	if s.answering() {
		d.Answers = slices.DeleteFunc(slices.Clone(s.records.list), func(r wire.Record) bool {
			ip, _ := addressOf(r)
			return m.addresses[ip] != nil && !m.addresses[ip].onLink
		})
	}
	return d, true
}
