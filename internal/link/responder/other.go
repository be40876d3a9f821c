package responder

import (
	"cmp"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// The other responder has doubtWait to answer by itself, and is then asked
// checkCount times. It may repeat a record only once a second (RFC 6762 section 6).
const (
	doubtWait                 = 2 * time.Second
	checkCount, checkInterval = 3, time.Second
)

var addressTypes = [...]wire.Type{wire.TypeA, wire.TypeAAAA}

// yieldedSet is one address type of a host name, left on one link to another
// responder on this machine (RFC 6762 section 15). Were both to answer, each would
// take the other's choice of addresses for a conflict.
type yieldedSet struct {
	// asked counts the questions since the doubt arose.
	asked int
	// due is the time of the next one, zero when there is no doubt; last is that
	// of the latest.
	due, last time.Time
}

// doubt starts a check that the other responder still answers. A goodbye or a
// question calls for it, so that no timer need run; an answer calls it off.
func (c *yieldedSet) doubt(now time.Time) {
	// Our own question may come back after its answer.
	if c.due.IsZero() && now.Sub(c.last) > checkInterval {
		c.due = now.Add(doubtWait)
	}
}

func (l *linkState) yieldedSet(name wire.Name, t wire.Type) *yieldedSet {
	if len(l.yielded) == 0 {
		return nil
	}
	return l.yielded[setKey{name: name.Fold(), typ: t}]
}

// yieldedType returns an address type of name that is left to the other, or 0.
func (l *linkState) yieldedType(name wire.Name) wire.Type {
	for _, t := range addressTypes {
		if l.yieldedSet(name, t) != nil {
			return t
		}
	}
	return 0
}

// yieldedType returns a type of c that is left to the other on a link where c is
// still answered for, or 0.
func (m *Machine) yieldedType(c *claim) wire.Type {
	for _, l := range m.links {
		if t := l.yieldedType(c.name); t != 0 && l.linkClaims[c] != nil && l.linkClaims[c].held {
			return t
		}
	}
	return 0
}

// HeardOther returns when another responder on this machine last spoke, or zero.
func (m *Machine) HeardOther() time.Time { return m.heardOther }

// isFromHere reports whether p was sent on this machine. A neighbour can have the
// address of another of our links, such as fe80::1, so those count only once
// another responder is known.
func (m *Machine) isFromHere(l *linkState, p *mdns.Packet) bool {
	isSource := func(l *linkState) bool { return l.hasAddr(p.Source.Addr()) }
	return isSource(l) || !m.heardOther.IsZero() && slices.ContainsFunc(m.links, isSource)
}

// isHostName reports whether name is that of the host, an alias or a static host.
func (m *Machine) isHostName(name wire.Name) bool {
	claims := m.byName[name.Fold()]
	return len(claims) > 0 && claims[0].kind != KindService
}

// hearOtherResponder leaves to it the addresses and reverse names that it uses.
func (m *Machine) hearOtherResponder(l *linkState, p *mdns.Packet) {
	m.heardOther, m.sharedPort = m.now, true
	records := p.Authority
	if !isProbe(p) {
		records = slices.Concat(p.Answers, p.Additional)
	}
	yielded, reverse := len(l.yielded), m.otherReverse
	for _, r := range records {
		if addr, ok := r.Name.ReverseAddr(); ok && l.hasAddr(addr) {
			m.yieldReverseNames(inet.FamilyOf(addr))
		} else if m.isHostName(r.Name) {
			m.hearOthersRecord(l, inet.FamilyOf(p.Source.Addr()), r)
		}
	}
	if len(l.yielded) != yielded || m.otherReverse != reverse {
		m.rebuild()
	}
}

func (m *Machine) hearOthersRecord(l *linkState, family inet.Families, r wire.Record) {
	key := keyOf(r, true)
	switch {
	case r.TTL == 0:
		if c := l.yielded[key]; c != nil {
			c.doubt(m.now)
		}
		return
	case r.Type.IsAddress():
		c := cmp.Or(l.yielded[key], &yieldedSet{})
		c.asked, c.due, l.yielded[key] = 0, time.Time{}, c
		if s := l.sets[key]; s != nil {
			s.sent = 0 // a goodbye would take the other's along
		}
	case r.Type == wire.TypeNSEC:
		// It denies what it lacks, and clients that believe it do not ask.
		listed, _ := r.NSECTypes()
		for _, t := range addressTypes {
			if slices.Contains(listed, t) {
				continue
			}
			for _, s := range l.liveSets(r.Name, t, family) {
				l.queue(s, family, m.now, repeatInterval)
			}
		}
	}
	m.own.addWithdrawn(m.now, r)
}

func (m *Machine) yieldReverseNames(family inet.Families) {
	if m.otherReverse&family != 0 {
		return
	}
	m.otherReverse |= family
	for _, l := range m.links {
		for key, s := range l.sets {
			if addr, ok := key.name.ReverseAddr(); ok && inet.FamilyOf(addr) == family {
				s.sent = 0
			}
		}
	}
}

// setYielded stops a claim that has no address left, and restarts one that has again.
func (m *Machine) setYielded(l *linkState, lc *linkClaim, yielded bool) {
	if yielded {
		l.stop(lc)
		for _, set := range lc.sets {
			if set.typ() == wire.TypePTR {
				set.sent = 0 // the other responder may have the same
			}
		}
	} else if lc.yielded {
		m.startProbing(l, lc)
	}
	lc.yielded = yielded
}

// checkYielded asks for those in doubt, and takes back the unanswered. Unlike a
// probe, that does not interrupt the answers for the name's other type.
func (m *Machine) checkYielded(l *linkState) (next time.Time) {
	before := len(l.yielded)
	for key, c := range l.yielded {
		if m.isDue(c.due) {
			if c.asked == checkCount {
				delete(l.yielded, key)
				continue
			}
			c.asked, c.due, c.last = c.asked+1, m.now.Add(checkInterval), m.now
			for _, family := range l.Families.Each() {
				b := wire.NewMulticastBuilder(wire.Header{}, l.MessageLimit())
				b.AddQuestions(wire.NewQuestion(key.name, key.typ))
				m.emit(inet.Outgoing{Link: l.Index, To: mdns.Group(family)}, b)
			}
		}
		next = clock.Earliest(next, c.due)
	}
	if len(l.yielded) != before {
		m.rebuild()
	}
	return next
}

// ForgetOther is for when the other responder on this machine seems to have gone.
func (m *Machine) ForgetOther(now time.Time) {
	m.now, m.heardOther, m.otherReverse = now, time.Time{}, 0
	m.rebuild()
	for _, l := range m.links {
		for _, c := range l.yielded {
			c.doubt(now)
		}
	}
}
