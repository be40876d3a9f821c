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

const (
	// RFC 6762 section 8.1.
	probeCount, probeInterval = 3, 250 * time.Millisecond
	// tieBreakWait lets the winner of simultaneous probes finish (section 8.2).
	tieBreakWait = time.Second
	// Section 8.3 asks for two announcements or more; these go at 0, 1 and 3 s.
	announceCount, announceInterval = 3, time.Second
	// retryWait precedes a probe for a name that another had. It lets that one
	// speak first, so that we never meet it in a tie-break.
	retryWait = 5 * time.Second
	// startWait does the same for a responder that starts at the same time: on
	// this machine, or on the one to which an earlier run lost the name.
	startWait = 1500 * time.Millisecond
	// questionFixedLen covers a question's type and class.
	questionFixedLen = 4
)

// linkClaim is a claim on one link. It is probing, held, or idle while another has
// the name.
type linkClaim struct {
	*claim
	sets []*set
	held bool
	// passed: it has finished probing, and waits for the rest of its group.
	passed bool
	// yielded: another responder on this machine has left it no address to give.
	yielded bool
	// sentCount counts the probes or, once held, the announcements.
	sentCount int
	// due is the time of the next step; zero when there is none.
	due time.Time
}

func (lc *linkClaim) probing() bool { return lc != nil && !lc.held && (lc.passed || !lc.due.IsZero()) }

func (l *linkState) stop(lc *linkClaim) {
	lc.held, lc.passed, lc.sentCount, lc.due = false, false, 0, time.Time{}
	l.touch(lc.sets...)
}

func (l *linkState) hold(lc *linkClaim) {
	l.stop(lc)
	lc.held = true
}

// proposal returns the records that a probe puts forward.
func (lc *linkClaim) proposal() []wire.Record {
	var records []wire.Record
	for _, set := range lc.sets {
		if set.name().Equal(lc.name) && set.typ() != wire.TypeNSEC {
			records = append(records, set.records...)
		}
	}
	for i := range records {
		records[i].Flush = false // the bit is for responses only (section 10.2)
	}
	return records
}

func (l *linkState) schedule(lc *linkClaim, due time.Time) {
	lc.due, l.nextStep = due, clock.Earliest(l.nextStep, due)
}

// batchTime is a time within the next probeInterval, shared by all who ask until then.
func (m *Machine) batchTime(l *linkState) time.Time {
	if !l.probeStart.After(m.now) {
		l.probeStart = m.after(1, probeInterval)
	}
	return l.probeStart
}

func (m *Machine) startProbing(l *linkState, lc *linkClaim) {
	l.stop(lc)
	if lc.kind == kindShared && lc.group != nil {
		lc.passed = true
		return
	}
	var wait time.Duration
	switch {
	case m.now.Before(m.throttledUntil):
		wait = throttledWait
	case lc.taken:
		wait = retryWait
	case m.sharedPort && lc.kind == KindHost, m.hadLost(lc.claim):
		wait = startWait
	}
	lc.held = lc.kind == kindShared
	l.schedule(lc, m.batchTime(l).Add(wait))
}

// step sends the probes and queues the announcements that are due.
func (m *Machine) step(l *linkState) {
	var probes []*linkClaim
	l.nextStep = time.Time{}
	for c := range m.allClaims {
		lc := l.linkClaims[c]
		if lc == nil {
			continue
		}
		switch {
		case !m.isDue(lc.due):
		case lc.held:
			m.announce(l, lc)
		case lc.sentCount < probeCount && len(lc.sets) > 0:
			probes = append(probes, lc)
			lc.sentCount, lc.due = lc.sentCount+1, m.now.Add(probeInterval)
		case lc.atHost && m.probesHost(l):
			// Announced now, it might lead clients to another machine.
			lc.due = m.now.Add(probeInterval)
		case lc.group != nil:
			lc.passed, lc.due, m.unsettled = true, time.Time{}, append(m.unsettled, lc.group)
		case l.isLoopback():
			l.hold(lc) // which says nothing of who else has the name
		default:
			l.hold(lc)
			lc.taken, m.out.Changed = false, true
			m.remember(c)
			m.announce(l, lc)
		}
		l.nextStep = clock.Earliest(l.nextStep, lc.due)
	}
	if l.isLoopback() {
		return
	}
	for _, family := range l.Families.Each() {
		m.sendProbes(l, family, probes)
	}
	m.resolve(l, m.heldForSleepers(l, probes))
}

func (m *Machine) announce(l *linkState, lc *linkClaim) {
	if lc.quiet || l.isLoopback() {
		lc.due = time.Time{}
		return
	}
	for _, set := range lc.sets {
		// Reverse names are not probed, so another responder here may have them.
		unsure := m.sharedPort && lc.group == nil && lc.sleeper == nil && set.unique() && set.name() != lc.name
		if set.typ() != wire.TypeNSEC && !unsure {
			for _, family := range l.Families.Each() {
				l.queue(set, family, m.now, repeatInterval)
			}
		}
	}
	lc.due = m.now.Add(announceInterval << lc.sentCount)
	lc.sentCount++
	if lc.sentCount == announceCount {
		lc.due = time.Time{}
	}
	l.nextStep = clock.Earliest(l.nextStep, lc.due)
}

// jointProposal returns what all claims put forward for a name in a family, which
// is one set of records to a rival.
func (m *Machine) jointProposal(l *linkState, name wire.Name, family inet.Families) (records []wire.Record) {
	for _, lc := range m.linkClaimsAt(l, name, family) {
		for _, r := range lc.proposal() {
			if !slices.ContainsFunc(records, r.Same) {
				records = append(records, r)
			}
		}
	}
	return records
}

// sendProbes packs as many names into each probe as fit with their records.
func (m *Machine) sendProbes(l *linkState, family inet.Families, linkClaims []*linkClaim) {
	var questions []wire.Question
	var records []wire.Record
	size := wire.HeaderLen
	flush := func() {
		if len(questions) == 0 {
			return
		}
		b := wire.NewMulticastBuilder(wire.Header{}, largestMessage)
		b.AddQuestions(questions...)
		for _, r := range records {
			b.Add(wire.Authority, r) // a group may have more at one name than fits
		}
		wantsUnicast := slices.ContainsFunc(questions, func(q wire.Question) bool { return q.Unicast })
		m.emit(inet.Outgoing{Link: l.Index, To: mdns.Group(family), WantsUnicast: wantsUnicast}, b)
		questions, records, size = nil, nil, wire.HeaderLen
	}
	asked := map[wire.Name]bool{}
	for _, lc := range linkClaims {
		if lc.families()&family == 0 || asked[lc.name.Fold()] {
			continue
		}
		asked[lc.name.Fold()] = true
		proposal, need := m.jointProposal(l, lc.name, family), lc.name.Len()+questionFixedLen
		for _, r := range proposal {
			need += r.Len()
		}
		if size+need > l.MessageLimit() {
			flush()
		}
		q := wire.NewQuestion(lc.name, wire.TypeANY)
		// Another program may get our unicast (section 15.1), even one that has
		// come unnoticed, so the last probe always asks for multicast.
		q.Unicast = !m.sharedPort && lc.sentCount < probeCount
		questions, records, size = append(questions, q), append(records, proposal...), size+need
	}
	flush()
}

func isProbe(p *mdns.Packet) bool {
	return len(p.Authority) > 0 && !p.Flags.Has(wire.QR) && p.Source.Port() == mdns.Port
}

// breakTies defers to a simultaneous probe with later data (section 8.2), and to
// any probe for a name that an earlier run had lost.
func (m *Machine) breakTies(l *linkState, p *mdns.Packet) {
	family := inet.FamilyOf(p.Source.Addr())
	var rivals map[*linkClaim][]wire.Record
	for _, r := range p.Authority {
		for _, lc := range m.linkClaimsAt(l, r.Name, family) {
			if !lc.probing() {
				continue
			}
			if rivals == nil {
				rivals = map[*linkClaim][]wire.Record{}
			}
			rivals[lc] = append(rivals[lc], r)
		}
	}
	var lost []*linkClaim
	for lc, theirs := range rivals {
		ours := m.jointProposal(l, lc.name, family)
		slices.SortFunc(ours, compareRecords)
		slices.SortFunc(theirs, compareRecords)
		switch {
		case !slices.ContainsFunc(theirs, func(r wire.Record) bool { return !m.isOwn(r) }):
		case m.hadLost(lc.claim):
			// After a power cut both start at once, and must not swap names.
			lost = append(lost, lc)
		case slices.CompareFunc(ours, theirs, compareRecords) < 0:
			lc.passed, lc.sentCount = false, 0
			l.schedule(lc, clock.Latest(lc.due, m.now.Add(tieBreakWait)))
		}
	}
	m.resolve(l, lost)
}

func compareRecords(a, b wire.Record) int {
	return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.Type, b.Type), cmp.Compare(a.Data, b.Data))
}
