package sleepproxy

import (
	"net/netip"
	"time"
)

// receiveFrame takes a frame that has come from the link, or that this machine has sent.
func (m *machine) receiveFrame(now time.Time, frame []byte) {
	switch p := parseFrame(frame).(type) {
	case request:
		m.receiveRequest(p)
	case resolution:
		m.receiveResolution(now, p)
	}
}

func (m *machine) receiveResolution(now time.Time, r resolution) {
	wanted := m.addresses[r.wanted]
	if r.from == m.link.MAC || r.mac == m.link.MAC {
		// The kernel gets the sleeper's true MAC, in an entry that ages like any other. Its
		// packet then goes out, where the proxy sees it, and nothing is left to put right.
		if wanted.isAnswered() {
			m.out.neighbours = append(m.out.neighbours, neighbour{wanted.ip, wanted.sleeper.owner.WakeMAC})
		}
		return
	}
	for _, s := range m.sleepers {
		if s.hasMAC(r.mac) {
			m.heard(now, s)
		}
	}
	if a := m.addresses[r.claimed]; a != nil && a.sleeper.hasMAC(r.mac) {
		a.taken = a.taken && !r.announcement
		m.handBack(a)
		m.out.rewatch = m.out.rewatch || r.announcement
	} else if a != nil {
		m.claimed(now, a)
	}
	// Another machine's probe is answered too, so that it picks another address.
	if wanted.isAnswered() {
		m.send(m.link.answer(r))
	}
}

// isAnswered is false for nil.
func (a *address) isAnswered() bool { return a != nil && a.onLink && a.sleeper.answering() }

// heard takes a sign that s is awake.
func (m *machine) heard(now time.Time, s *sleeper) {
	if s.phase == leaving {
		return
	}
	if s.awakeSince.IsZero() {
		s.awakeSince = now
	}
	s.lastHeard, s.wakeWanted = now, false
	first := s.due // a talkative machine must not put the probes off
	if s.phase == Asleep || first.IsZero() {
		first = now.Add(probeInterval)
	}
	m.startProbing(s, first)
	if now.Sub(s.awakeSince) > fallingAsleep {
		// It registers again when it next sleeps. If it is turned off, nobody should answer.
		m.letGo(now, s, "it stays awake")
	}
}

// claimed takes another machine's use of a sleeper's address.
func (m *machine) claimed(now time.Time, a *address) {
	if a.taken {
		a.taken, m.out.rewatch = false, true
	}
	switch s := a.sleeper; {
	case s.answering():
		m.evict(now, s, "another machine claims its address")
	case s.phase == Probing:
		s.contested, s.probesLeft = true, max(s.probesLeft, probeCount)
	}
}

// probe asks who has the addresses of s, and reports whether there were any to ask for.
func (m *machine) probe(s *sleeper) (sent bool) {
	for _, a := range s.addresses {
		if !a.onLink || s.phase == leaving && !a.taken {
			continue
		}
		// A machine that has woken may be probing for its address itself, and would take
		// another's probe for a conflict (RFC 5227 section 2.1.1). It gets a plain request.
		source := m.link.sourceFor(a.ip)
		if a.ip.Is4() && !s.hasSlept {
			source = netip.IPv4Unspecified()
		}
		m.send(m.link.solicitation(source, a.ip))
		sent = true
	}
	return sent
}

// announce draws the traffic for s to the proxy.
func (m *machine) announce(s *sleeper) {
	for _, a := range s.addresses {
		if a.onLink {
			a.taken = true
			m.send(m.link.announcement(a.ip, m.link.MAC))
		}
	}
}

// handBack gives the neighbours the sleeper's MAC again. Linux does not announce its
// addresses when it wakes, and their connections would come here until their caches aged.
//
// The sleeper must be asleep or have used the address: one that is checking it for
// duplicates would give it up (RFC 4862 section 5.4.4).
func (m *machine) handBack(a *address) {
	if a.taken {
		a.taken, m.out.rewatch = false, true
		m.send(m.link.announcement(a.ip, a.sleeper.owner.WakeMAC))
	}
}

func (m *machine) handBackAll(s *sleeper) {
	if s.answering() {
		for _, a := range s.addresses {
			m.handBack(a)
		}
	}
}

func (m *machine) send(frame []byte) {
	if frame != nil && m.link.Up {
		m.out.frames = append(m.out.frames, frame)
	}
}

// watched returns what the proxy needs of the kernel.
func (m *machine) watched() (w watchList) {
	for _, s := range m.sleepers {
		w.macs = append(w.macs, s.owner.WakeMAC)
		for _, a := range s.addresses {
			w.addresses = append(w.addresses, a.ip)
			if a.isAnswered() {
				w.answered = append(w.answered, a.ip)
			}
			if a.taken {
				w.taken = append(w.taken, a.ip)
			}
		}
	}
	return w
}
