package ipv4ll

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/link/ether"
)

// The constants of section 9.
const (
	probeWait         = time.Second
	probeNum          = 3
	probeMin          = time.Second
	probeMax          = 2 * time.Second
	announceWait      = 2 * time.Second
	announceNum       = 2
	announceInterval  = 2 * time.Second
	maxConflicts      = 10
	rateLimitInterval = 60 * time.Second
	defendInterval    = 10 * time.Second
)

const (
	// drainInterval is between looks at the connections of a deprecated address. The
	// first look waits too, for the responder's goodbye to empty the neighbours' caches.
	drainInterval = 3 * time.Second
	// rivalPatience is how long a program that seems set up for the job may leave it
	// undone. DHCP clients fall back well within that, and their files can mislead.
	rivalPatience = time.Minute
)

// linkState is what the machine is told about its interface.
type linkState struct {
	index int
	mac   inet.MAC
	up    bool
	flaps uint64
	// routable is an address outside 169.254/16, foreign one inside that another
	// program gave the interface, and own the one that this program did.
	routable, foreign, own netip.Addr
	// rival names the program that gave it foreign, or that is set up to give it one.
	rival string
	// otherMACs and otherAddrs belong to this machine's other interfaces.
	otherMACs  []inet.MAC
	otherAddrs []netip.Addr
}

// output is what the machine has done since the last call of advance.
type output struct {
	// broadcasts go out once the interface has the machine's setup.
	broadcasts []ether.ARP
	// lost is an address that was given up to another machine.
	lost netip.Addr
}

type phase int

const (
	idle phase = iota
	// waiting precedes probing: for a rival's turn, or for the rate limit.
	waiting
	probing
	announcing
	bound
	// draining keeps an address that is no longer wanted, for its connections' sake.
	draining
)

// machine claims and defends one address. It does no I/O and reads no clock.
type machine struct {
	always bool
	delays *rand.Rand
	inUse  func(netip.Addr) bool
	log    *slog.Logger

	link      linkState
	sequence  *rand.ChaCha8
	candidate netip.Addr
	// held means that the interface is to have the candidate.
	held  bool
	phase phase
	due   time.Time
	// sent counts the probes or announcements of this phase, and conflicts the
	// addresses tried in vain since the last claim.
	sent, conflicts int
	// The times before which no address is probed for, and none is defended.
	probeAfter, defendAfter time.Time
	wantedSince             time.Time
	out                     output
}

// setLink tells the machine of any change to the interface.
func (m *machine) setLink(now time.Time, l linkState) {
	old := m.link
	m.link = l
	if l.mac != old.mac {
		m.sequence = newSequence(l.mac)
	}
	if l.rival != old.rival && l.rival != "" {
		m.log.Warn("another program does IPv4 link-local addressing here, and its address goes first", "program", l.rival)
		if !m.held {
			m.stop()
		}
	}
	// It may be on another network now, so the address must be probed for before it
	// is used again (section 2.2).
	moved := !l.up || l.index != old.index || l.mac != old.mac || l.flaps != old.flaps
	if moved || m.held && l.own != m.candidate {
		m.stop()
	}
	wanted := l.up && !l.foreign.IsValid() && (m.always || !l.routable.IsValid()) // section 1.9
	switch {
	case wanted && m.phase == idle:
		m.wantedSince = now
		m.enter(waiting, now)
	case wanted && m.phase == waiting:
		m.due = now // the rival may have gone
	case wanted && m.phase == draining:
		m.enter(announcing, now)
	case wanted, m.phase == draining:
	case m.held:
		m.log.Info("stepping back once no connection uses the address", "address", m.candidate)
		m.enter(draining, now.Add(drainInterval))
	default:
		m.stop()
	}
}

// resume probes again after a sleep through which the carrier stayed. The address
// stays too: the sleep is noticed late, when a neighbour may already be using it.
func (m *machine) resume(now time.Time) {
	if m.phase == probing || m.phase == announcing || m.phase == bound {
		m.probe(now)
	}
}

// receive takes an ARP packet from the link.
func (m *machine) receive(now time.Time, p ether.ARP) {
	// Linux answers on any interface for the addresses of all (section 3.4).
	ours := p.SenderMAC == m.link.mac ||
		m.held && slices.Contains(m.link.otherMACs, p.SenderMAC) && !slices.Contains(m.link.otherAddrs, m.candidate)
	switch addr := m.watched(); {
	case ours || !addr.IsValid():
	case m.phase == probing && (p.SenderIP == addr || !m.held && p.IsProbe() && p.TargetIP == addr): // section 2.2.1
		m.giveWay(now, p.SenderMAC)
	case p.SenderIP == addr && now.Before(m.defendAfter): // section 2.5
		m.giveWay(now, p.SenderMAC)
	case p.SenderIP == addr:
		m.log.Warn("defending the address", "address", addr, "against", p.SenderMAC)
		m.defendAfter = now.Add(defendInterval)
		m.request(addr)
	case m.held && !p.Reply && p.TargetIP == addr:
		// By broadcast, so that a second holder hears it (section 4).
		m.out.broadcasts = append(m.out.broadcasts, ether.ARP{Reply: true, SenderMAC: m.link.mac, SenderIP: addr, TargetMAC: p.SenderMAC, TargetIP: p.SenderIP})
	}
}

// watched returns the address about which ARP packets matter, if any.
func (m *machine) watched() netip.Addr {
	if m.phase == idle || m.phase == waiting {
		return netip.Addr{}
	}
	return m.candidate
}

// advance does what is due, and returns when to be called again; zero for never.
func (m *machine) advance(now time.Time) (output, time.Time) {
	for !m.due.IsZero() && !now.Before(m.due) {
		m.step(now)
	}
	out := m.out
	m.out = output{}
	return out, m.due
}

func (m *machine) step(now time.Time) {
	switch {
	case m.phase == waiting:
		m.due = m.probeAfter
		if m.link.rival != "" {
			m.due = clock.Latest(m.due, m.wantedSince.Add(rivalPatience))
		}
		if !now.Before(m.due) {
			if m.link.rival != "" {
				m.log.Info("the other program has added no address, so going ahead", "program", m.link.rival)
			}
			m.choose()
			m.probe(now)
		}
	case m.phase == probing && m.sent < probeNum:
		m.request(netip.IPv4Unspecified())
		m.sent++
		m.due = now.Add(announceWait)
		if m.sent < probeNum {
			m.due = now.Add(probeMin + m.delay(probeMax-probeMin))
		}
	case m.phase == probing:
		m.log.Info("claimed an address", "address", m.candidate)
		m.held, m.conflicts = true, 0
		m.enter(announcing, now)
	case m.phase == announcing: // section 2.4
		m.request(m.candidate)
		m.sent++
		m.due = now.Add(announceInterval)
		if m.sent == announceNum {
			m.enter(bound, time.Time{})
		}
	case m.inUse(m.candidate):
		m.due = now.Add(drainInterval)
	default:
		m.stop()
	}
}

// choose keeps the candidate unless there is none, or another interface has it.
func (m *machine) choose() {
	for !m.candidate.IsValid() || slices.Contains(m.link.otherAddrs, m.candidate) {
		m.candidate = nextAddr(m.sequence)
	}
}

func (m *machine) probe(now time.Time) { m.enter(probing, now.Add(m.delay(probeWait))) }

func (m *machine) giveWay(now time.Time, to inet.MAC) {
	taken := m.candidate
	m.log.Warn("the address is another machine's", "address", taken, "holder", to)
	if m.held {
		m.out.lost = taken
	}
	for m.candidate == taken {
		m.candidate = nextAddr(m.sequence)
	}
	m.conflicts++
	if m.conflicts > maxConflicts {
		m.probeAfter = now.Add(rateLimitInterval)
	}
	m.held, m.defendAfter = false, time.Time{}
	if m.phase == draining {
		m.stop()
	} else {
		m.enter(waiting, now)
	}
}

func (m *machine) stop() {
	if m.held {
		m.log.Info("released the address", "address", m.candidate)
	}
	m.held, m.defendAfter = false, time.Time{}
	m.enter(idle, time.Time{})
}

func (m *machine) enter(p phase, due time.Time) { m.phase, m.due, m.sent = p, due, 0 }

func (m *machine) delay(most time.Duration) time.Duration {
	return time.Duration(m.delays.Int64N(int64(most)))
}

// request asks for the candidate: from 0.0.0.0 a probe, from itself an announcement.
func (m *machine) request(from netip.Addr) {
	m.out.broadcasts = append(m.out.broadcasts, ether.ARP{SenderMAC: m.link.mac, SenderIP: from, TargetIP: m.candidate})
}

// setup returns how the interface is to be configured.
func (m *machine) setup() setup {
	s := setup{index: m.link.index}
	if m.held {
		s.addr, s.deprecated = m.candidate, m.phase == draining
	}
	switch {
	case m.held && !s.deprecated:
		s.source, s.defaultRoute = m.candidate, !m.link.routable.IsValid()
	case m.link.up && !m.link.foreign.IsValid():
		s.source = m.link.routable
	}
	return s
}
