package responder

import (
	"slices"
	"time"

	"dotlocal/internal/mdns"
	"dotlocal/internal/wire"
)

// After throttleCount conflicts in throttlePeriod, each attempt waits for
// throttledWait (RFC 6762 section 8.1).
const (
	throttleCount  = 15
	throttlePeriod = 10 * time.Second
	throttledWait  = 5 * time.Second
)

// hearResponse looks in every section for our own records and for conflicts.
func (m *Machine) hearResponse(l *link, p *mdns.Packet, echo bool) {
	family := mdns.FamilyOf(p.Source.Addr())
	var contested []*stake
	var repeated map[*set][]wire.Record
	for _, section := range sections(&p.Message) {
		for _, r := range section {
			if r.Class != wire.ClassIN || len(l.byName[r.Name.Fold()]) == 0 {
				continue
			}
			switch ours, s := l.find(r), l.stakes[m.byName[r.Name.Fold()]]; {
			case ours.live(family) && r.TTL < ours.records[0].TTL/2:
				// Caches would drop it early (sections 6.6 and 10.1).
				l.queue(ours, family, m.sharedAnswerTime(l, family), repeatInterval)
			case ours.live(family):
				if !echo && p.Dest.IsMulticast() && r.TTL >= ours.records[0].TTL {
					if repeated == nil {
						repeated = map[*set][]wire.Record{}
					}
					repeated[ours] = append(repeated[ours], r)
				}
			case s == nil || echo && ours != nil || r.Type == wire.TypeNSEC:
			case r.TTL == 0:
				m.retry(s.claim)
			case m.own.has(m.now, r):
				m.reinstate(l, family, r)
			case s.conflictsWith(r) && !slices.Contains(contested, s):
				contested = append(contested, s)
			}
		}
	}
	for set, theirs := range repeated {
		if covers(theirs, set) { // section 7.4
			set.last[slot(family)], set.due[slot(family)] = m.now, time.Time{}
		}
	}
	m.resolve(l, contested)
}

// covers reports whether records has every record of s.
func covers(records []wire.Record, s *set) bool {
	return !slices.ContainsFunc(s.records, func(r wire.Record) bool { return !slices.ContainsFunc(records, r.Same) })
}

// reinstate repeats this link's records when our own from another link have
// flushed them from caches here (section 14).
func (m *Machine) reinstate(l *link, family mdns.Families, r wire.Record) {
	if set := l.sets[keyOf(r, true)]; r.Flush && set.live(family) && m.now.Sub(set.last[slot(family)]) >= repeatInterval {
		l.queue(set, family, m.now, repeatInterval)
	}
}

// conflictsWith judges another's record at the stake's name (sections 8.1 and 9).
func (s *stake) conflictsWith(r wire.Record) bool {
	if !s.held {
		return s.sentCount > 0 || s.absent != "" && s.probing()
	}
	if s.kind == KindService {
		return r.Type == wire.TypeSRV || r.Type == wire.TypeTXT
	}
	return r.Type.IsAddress()
}

// resolve probes again for a name that was held, and gives up one that was not.
func (m *Machine) resolve(l *link, contested []*stake) {
	if len(contested) == 0 {
		return
	}
	m.countConflict()
	renamed, host := false, m.claims[0]
	number := host.number
	for _, s := range contested {
		if s.held {
			m.startProbing(l, s)
			continue
		}
		// The winner's records flush ours, and a goodbye could take its own along.
		s.oweNoGoodbye()
		if s.kind == KindAlias || s.kind == KindStatic {
			m.standDown(s.claim, StateTaken)
			continue
		}
		s.number, s.renames, s.absent, renamed = s.number+1, s.renames+1, "", true
	}
	if renamed {
		m.rebuild()
	}
	if host.number != number {
		m.own.disownServices()
	}
	m.out.Changed = true
}

func (m *Machine) countConflict() {
	m.conflicts = append(m.conflicts[max(0, len(m.conflicts)+1-throttleCount):], m.now)
	tooMany := len(m.conflicts) == throttleCount && m.now.Sub(m.conflicts[0]) <= throttlePeriod
	if tooMany || m.now.Before(m.throttledUntil) {
		m.throttledUntil = m.now.Add(throttlePeriod)
	}
}

// oweNoGoodbye concerns the records at the stake's name, and those that point to it.
func (s *stake) oweNoGoodbye() {
	for _, set := range s.sets {
		if target, _ := set.records[0].Target(); set.name() == s.name || target == s.name {
			set.sent = false
		}
	}
}

// standDown stops answering for a name on every link.
func (m *Machine) standDown(c *claim, why State) {
	m.out.Changed = m.out.Changed || c.absent != why
	c.absent = why
	for _, l := range m.links {
		if s := l.stakes[c]; s != nil {
			if why == StateYielded {
				for _, set := range s.sets {
					set.sent = false // they are the other responder's now
				}
			}
			m.sayGoodbye(l, s.sets)
			s.held, s.sentCount, s.due = false, 0, time.Time{}
		}
	}
}

// retry probes again for a name that another had. A goodbye or a question calls
// for it, so that no timer need run; an answer from the holder calls it off.
func (m *Machine) retry(c *claim) {
	if c == nil || c.absent == "" {
		return
	}
	for _, l := range m.links {
		if s := l.stakes[c]; s != nil && !s.probing() {
			m.startProbing(l, s)
		}
	}
}

// hearOtherResponder leaves to another responder on this machine the host names
// and reverse names that it uses (section 15). Were both to answer, each would
// take the other's choice of addresses for a conflict.
func (m *Machine) hearOtherResponder(p *mdns.Packet) {
	m.out.Changed = m.out.Changed || !m.heardOther
	m.heardOther, m.sharedPort = true, true
	records := p.Authority
	if !isProbe(p) {
		records = slices.Concat(p.Answers, p.Additional)
	}
	for _, r := range records {
		if c := m.byName[r.Name.Fold()]; c != nil && r.TTL > 0 && r.Type.IsAddress() && c.kind != KindService {
			m.standDown(c, StateYielded)
		}
		if addr, ok := r.Name.ReverseAddr(); ok && !m.otherReverse && m.link(p.Link).hasAddr(addr) {
			m.leaveReverseNames()
		}
	}
}

func (m *Machine) leaveReverseNames() {
	for _, l := range m.links {
		for key, set := range l.sets {
			if _, reverse := key.name.ReverseAddr(); reverse {
				set.sent = false
			}
		}
	}
	m.otherReverse = true
	m.rebuild()
}

// ForgetOther is for when the other responder on this machine has gone.
func (m *Machine) ForgetOther(now time.Time) {
	m.now, m.heardOther, m.otherReverse = now, false, false
	m.rebuild()
	for _, c := range m.claims {
		if c.absent == StateYielded {
			m.retry(c)
		}
	}
}
