package responder

import (
	"errors"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

const (
	// ownerPeriod is how long after waking multicasts carry the owner option, as Apple's do.
	ownerPeriod = time.Minute
	// sleepWait is how long a machine may take to fall asleep, after which the sleep is
	// taken to have failed.
	sleepWait = time.Minute
	// Meanwhile a timer runs at each sleepCheck. If that is late by sleepGap, the machine
	// has slept, although no link or clock may show it.
	sleepCheck, sleepGap = time.Second, 4 * time.Second
)

// ErrNoAddress is why nothing is handed to a sleep proxy.
var ErrNoAddress = errors.New("the responder publishes no address of this machine there")

// handover is what a sleep proxy on one link has been given. It is kept for as long as
// the lease may last, since a proxy can miss the news that we are back.
type handover struct {
	owner   sleep.Owner
	expires time.Time
	// records are the unique ones. They never pass for a conflict, even when this machine
	// has other addresses by now.
	records map[setKey]wire.Record
	// sleepBy is set until the machine has woken, and checkAt with it.
	sleepBy, checkAt time.Time
	// ownerUntil ends the multicasts with the owner option.
	ownerUntil time.Time
}

func (h *handover) pending() bool { return h != nil && !h.sleepBy.IsZero() }

// Handover is the part of a registration that must outlast the daemon.
type Handover struct {
	Link  string
	Owner sleep.Owner
	// Lease is the longest that a proxy may still have the records.
	Lease   time.Duration
	Records []wire.Record
}

// handOver returns what to register with a proxy on a link, the host's records first.
// The machine goes on answering until it sleeps.
func (m *Machine) handOver(now time.Time, link string, mac inet.MAC) (Handover, error) {
	m.now = now
	l := m.linkNamed(link)
	if l == nil {
		return Handover{}, ErrNoAddress
	}
	records := m.recordsToHandOver(l)
	if !slices.ContainsFunc(records, func(r wire.Record) bool { return isAddressName(r.Name) }) {
		return Handover{}, ErrNoAddress
	}
	next := Handover{Link: link, Owner: sleep.Owner{Seq: uint8(m.rand.Uint32()), MAC: mac, WakeMAC: mac}, Lease: sleep.MaxLease, Records: records}
	if old := m.handovers[link]; old != nil {
		m.takeBack(now, link)
		next.Owner.Seq = old.owner.Seq
		for _, r := range old.records {
			m.own.addWithdrawn(now, r)
		}
	}
	h := m.noteHandover(next)
	h.sleepBy, h.checkAt = now.Add(sleepWait), now.Add(sleepCheck)
	return next, nil
}

func (m *Machine) noteHandover(given Handover) *handover {
	h := &handover{owner: given.Owner, expires: m.now.Add(given.Lease), records: map[setKey]wire.Record{}}
	for _, r := range given.Records {
		if r.Flush {
			h.records[keyOf(r, false)] = r
		}
	}
	m.handovers[given.Link] = h
	return h
}

// recordsToHandOver has the names that are being probed too, as they are just after waking.
func (m *Machine) recordsToHandOver(l *linkState) (records []wire.Record) {
	done := map[*set]bool{}
	for c := range m.allClaims {
		lc := l.linkClaims[c]
		// What a proxy here publishes, of either kind, stops with the machine.
		if lc == nil || c.kind == kindShared && c.group == nil || !lc.held && (c.taken || !lc.probing()) {
			continue
		}
		for _, s := range lc.sets {
			// The proxy takes over each address that has a reverse record.
			addr, reverse := s.name().ReverseAddr()
			if !done[s] && s.typ() != wire.TypeNSEC && !sleep.IsOffer(s.records[0]) && (!reverse || l.hasAddr(addr)) {
				done[s], records = true, append(records, s.records...)
			}
		}
	}
	return records
}

// restore takes up the handovers of an earlier run, as one that has just woken. It must
// precede the first links.
func (m *Machine) restore(now time.Time, stored []Handover) {
	m.now = now
	for _, h := range stored {
		m.noteHandover(h).owner.Seq++
	}
}

// takeBack ends the registration on a link, if there is one, and reports that.
func (m *Machine) takeBack(now time.Time, link string) bool {
	m.now = now
	h := m.handovers[link]
	if !h.pending() {
		return false
	}
	h.owner.Seq++
	h.sleepBy, h.checkAt = time.Time{}, time.Time{}
	if l := m.linkNamed(link); l != nil {
		m.announceOwner(l, h)
	}
	return true
}

// wake ends every registration, and probes and announces afresh where there was one.
func (m *Machine) wake(now time.Time) {
	woken := false
	for name := range m.handovers {
		if l := m.linkNamed(name); m.takeBack(now, name) && l != nil {
			l.linkClaims, woken = nil, true
		}
	}
	if woken {
		m.rebuild()
	}
}

// returnTo is for a link that has been down, or through a suspend. A proxy there may have
// our records, however long ago we woke.
func (m *Machine) returnTo(l *linkState) {
	if h := m.handovers[l.Name]; h != nil && !m.takeBack(m.now, l.Name) {
		m.announceOwner(l, h)
	}
}

// announceOwner sends the option at once in a query with no questions, since a probe has
// to wait, and then with all that is multicast for a while.
func (m *Machine) announceOwner(l *linkState, h *handover) {
	h.ownerUntil = m.now.Add(ownerPeriod)
	for _, family := range l.Families.Each() {
		m.emit(inet.Outgoing{Link: l.Index, To: mdns.Group(family)}, wire.NewMulticastBuilder(wire.Header{}, l.MessageLimit()))
	}
}

// addOwner adds the option to a multicast that has the room.
func (m *Machine) addOwner(index int, b *wire.Builder) {
	l := m.linkAt(index)
	if h := m.handovers[l.Name]; h != nil && m.now.Before(h.ownerUntil) {
		if opt := h.owner.Record(); b.Len()+opt.Len() <= l.MessageLimit() {
			b.Add(wire.Additional, opt)
		}
	}
}

// checkHandovers notices a sleep that is over or has failed, and returns when to look again.
func (m *Machine) checkHandovers() (next time.Time) {
	for name, h := range m.handovers {
		switch {
		case m.isDue(h.sleepBy), h.pending() && m.now.Sub(h.checkAt) > sleepGap:
			m.wake(m.now)
			return time.Time{}
		case m.isDue(h.checkAt):
			h.checkAt = m.now.Add(sleepCheck)
		case m.isDue(h.expires):
			delete(m.handovers, name)
		}
		next = clock.Earliest(next, h.checkAt)
	}
	return next
}

func (m *Machine) wasHandedOver(r wire.Record) bool {
	for _, h := range m.handovers {
		if _, ok := h.records[keyOf(r, false)]; ok && m.now.Before(h.expires) {
			return true
		}
	}
	return false
}

// remindProxy tells a proxy that still answers for us, long after we woke. A reflector
// looks the same, and gets one packet in each ownerPeriod.
func (m *Machine) remindProxy(l *linkState, p *mdns.Packet) {
	h := m.handovers[l.Name]
	if h != nil && !h.pending() && m.isDue(h.ownerUntil) && slices.ContainsFunc(p.Answers, m.wasHandedOver) {
		m.announceOwner(l, h)
	}
}

// isProxysProbe reports whether a probe puts forward, for name, only what has just been
// handed over. An answer could make the proxy think that the name is taken.
func (m *Machine) isProxysProbe(l *linkState, p *mdns.Packet, name wire.Name) bool {
	return m.handovers[l.Name].pending() &&
		!slices.ContainsFunc(p.Authority, func(r wire.Record) bool { return r.Name.Equal(name) && !m.wasHandedOver(r) })
}
