package responder

import (
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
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
				// Caches would drop it early (sections 6.6 and 10.1). A group may repeat
				// a host's record with a short TTL, which must not set off a loop.
				if !echo || r.TTL == 0 {
					l.queue(ours, family, m.sharedAnswerTime(l, family), repeatInterval)
				}
			case ours.live(family):
				if !echo && p.Dest.IsMulticast() && r.TTL >= ours.records[0].TTL {
					if repeated == nil {
						repeated = map[*set][]wire.Record{}
					}
					repeated[ours] = append(repeated[ours], r)
				}
			case !m.isClaimed(r.Name) || echo && ours != nil || r.Type == wire.TypeNSEC:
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

func (m *Machine) isClaimed(name wire.Name) bool {
	name = name.Fold()
	return m.byName[name] != nil || m.groupClaims[name] != nil
}

// covers reports whether records has every record of s.
func covers(records []wire.Record, s *set) bool {
	return !slices.ContainsFunc(s.records, func(r wire.Record) bool { return !slices.ContainsFunc(records, r.Same) })
}

// reinstate repeats this link's records when our own from another link have
// flushed them from caches here (section 14).
func (m *Machine) reinstate(l *linkState, family inet.Families, r wire.Record) {
	for _, set := range l.liveSets(r.Name, r.Type, family) {
		if r.Flush && m.now.Sub(set.last[familyIndex(family)]) >= repeatInterval {
			l.queue(set, family, m.now, repeatInterval)
		}
	}
}

// conflictsWith weighs another's record at the claim's name (sections 8.1 and 9).
func (lc *linkClaim) conflictsWith(r wire.Record) bool {
	switch {
	case len(lc.sets) == 0:
		return false
	case lc.kind == kindGroup:
		// A group owns only its types, so that it can add one to another's name.
		return (lc.held || lc.sentCount > 0) && slices.ContainsFunc(lc.sets, func(s *set) bool { return s.typ() == r.Type })
	case !lc.held:
		return lc.sentCount > 0 || lc.taken && lc.probing()
	case lc.kind == KindService:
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
	number, name := host.number, host.name
	for _, lc := range contested {
		if lc.held {
			m.startProbing(l, lc)
			continue
		}
		if lc.group != nil {
			m.lose(l, lc)
			continue
		}
		lc.oweNoGoodbye(lc.name)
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
		m.disownServices()
		m.reportHost(name, dnssd.HostCollided)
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

// oweNoGoodbye concerns the records at a lost name, and those that point to it. The
// winner's records flush ours, and a goodbye could take its own along.
func (lc *linkClaim) oweNoGoodbye(name wire.Name) {
	for _, set := range lc.sets {
		if target, _ := set.records[0].Target(); set.name().Equal(name) || target.Equal(name) {
			set.sent = 0
		}
	}
}

// stopAnswering stops answering for a name on every link.
func (m *Machine) stopAnswering(c *claim) {
	c.taken = true
	for _, l := range m.links {
		if lc := l.linkClaims[c]; lc != nil {
			l.sayGoodbye(lc.sets, m.now)
			l.stop(lc)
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
