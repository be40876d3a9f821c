package responder

import (
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// After throttleCount conflicts in throttlePeriod, each attempt waits for
// throttledWait (RFC 6762 section 8.1).
const (
	throttleCount  = 15
	throttlePeriod = 10 * time.Second
	throttledWait  = 5 * time.Second
)

// hearResponse looks in every section for our own records and for conflicts.
func (m *Machine) hearResponse(l *linkState, p *mdns.Packet, echo bool) {
	family := inet.FamilyOf(p.Source.Addr())
	var contested []*linkClaim
	var repeated map[*set][]wire.Record
	for _, section := range sections(&p.Message) {
		for _, r := range section {
			if r.Class != wire.ClassIN || len(l.byName[r.Name.Fold()]) == 0 {
				continue
			}
			switch ours := l.find(r); {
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
			case m.byName[r.Name.Fold()] == nil || echo && ours != nil || r.Type == wire.TypeNSEC:
			case r.TTL == 0:
				m.retry(r.Name)
			case m.isOwn(r):
				m.reinstate(l, family, r)
			default:
				for _, lc := range m.linkClaimsAt(l, r.Name, family) {
					if lc.conflictsWith(r) && !slices.Contains(contested, lc) {
						contested = append(contested, lc)
					}
				}
			}
		}
	}
	for set, theirs := range repeated {
		if covers(theirs, set) { // section 7.4
			set.last[familyIndex(family)], set.due[familyIndex(family)] = m.now, time.Time{}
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
func (m *Machine) reinstate(l *linkState, family inet.Families, r wire.Record) {
	if set := l.liveSet(r.Name, r.Type, family); r.Flush && set != nil && m.now.Sub(set.last[familyIndex(family)]) >= repeatInterval {
		l.queue(set, family, m.now, repeatInterval)
	}
}

// conflictsWith weighs another's record at the claim's name (sections 8.1 and 9).
func (lc *linkClaim) conflictsWith(r wire.Record) bool {
	if !lc.held {
		return lc.sentCount > 0 || lc.taken && lc.probing()
	}
	if lc.kind == KindService {
		return r.Type == wire.TypeSRV || r.Type == wire.TypeTXT
	}
	return r.Type.IsAddress()
}

// resolve probes again for a name that was held, and gives up one that was not.
func (m *Machine) resolve(l *linkState, contested []*linkClaim) {
	if len(contested) == 0 {
		return
	}
	m.countConflict()
	renamed, host := false, m.claims[0]
	number := host.number
	for _, lc := range contested {
		if lc.held {
			m.startProbing(l, lc)
			continue
		}
		// The winner's records flush ours, and a goodbye could take its own along.
		lc.oweNoGoodbye()
		if lc.kind == KindAlias || lc.kind == KindStatic {
			m.stopAnswering(lc.claim)
			continue
		}
		lc.number, lc.renames, renamed = lc.nextNumber(), lc.renames+1, true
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

// oweNoGoodbye concerns the records at the claim's name, and those that point to it.
func (lc *linkClaim) oweNoGoodbye() {
	for _, set := range lc.sets {
		if target, _ := set.records[0].Target(); set.name() == lc.name || target == lc.name {
			set.sent = 0
		}
	}
}

// stopAnswering stops answering for a name on every link.
func (m *Machine) stopAnswering(c *claim) {
	c.taken = true
	for _, l := range m.links {
		if lc := l.linkClaims[c]; lc != nil {
			m.sayGoodbye(l, lc.sets)
			lc.stop()
		}
	}
}

// retry probes again for a name that another had. A goodbye or a question calls
// for it, so that no timer need run; an answer from the holder calls it off.
func (m *Machine) retry(name wire.Name) {
	for _, c := range m.byName[name.Fold()] {
		for _, l := range m.links {
			if lc := l.linkClaims[c]; c.taken && lc != nil && !lc.probing() && !lc.yielded {
				m.startProbing(l, lc)
			}
		}
	}
}
