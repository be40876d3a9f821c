package responder

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

// What one link holds for sleepers, at most.
const maxSleepers, maxSleeperBytes = 1024, 4 << 20

// SleeperID names a machine that a sleep proxy here stands in for.
type SleeperID struct {
	Link string
	MAC  inet.MAC
}

// SleeperNews is what a SleeperEvent tells.
type SleeperNews uint8

// The news. After any but an OwnerHeard with the sleeper's own number, its records have
// been given up.
const (
	// OwnerHeard: a packet had its owner option, with Seq.
	OwnerHeard SleeperNews = iota
	// OwnerReturned: it has claimed Name, and not with a new owner option.
	OwnerReturned
	// NameLost: another machine answers for Name.
	NameLost
)

// SleeperEvent is what the link has told of a sleeper.
type SleeperEvent struct {
	SleeperID
	News SleeperNews
	Seq  uint8
	Name wire.Name
}

// sleeper has one claim, which is never probed: its owner held the names a moment ago,
// and the proxy has found it silent since.
type sleeper struct {
	SleeperID
	seq   uint8
	claim *claim
	// given is what claim's records were made from.
	given []wire.Record
	// names are those that it alone may have records at.
	names []wire.Name
	addrs []netip.Addr
	// givenUp keeps a proxy that has not yet read the news from bringing the records back.
	givenUp bool
}

// proxiedLink has the sleepers of a link. It goes by the link's name, and so outlasts it.
type proxiedLink struct {
	sleepers []*sleeper
	byName   map[wire.Name]*sleeper
}

func (p *proxiedLink) find(mac inet.MAC) *sleeper {
	if i := slices.IndexFunc(p.sleepers, func(s *sleeper) bool { return s.MAC == mac }); i >= 0 {
		return p.sleepers[i]
	}
	return nil
}

func (m *Machine) sleeperAt(l *linkState, name wire.Name) *sleeper {
	if p := m.proxied[l.Name]; p != nil {
		return p.byName[name.Fold()]
	}
	return nil
}

// holdSleeper adds or replaces a sleeper, and returns the names that it may not have.
// The records must be well formed.
func (m *Machine) holdSleeper(now time.Time, id SleeperID, seq uint8, records []wire.Record) (refused []wire.Name, err error) {
	m.now = now
	p := m.proxied[id.Link]
	if p == nil {
		p = &proxiedLink{byName: map[wire.Name]*sleeper{}}
	}
	if err := p.checkRoom(id.MAC, records); err != nil {
		return nil, err
	}
	s := p.find(id.MAC)
	if s == nil {
		s = &sleeper{SleeperID: id}
		s.claim = &claim{kind: kindShared, sleeper: s}
		p.sleepers, m.proxied[id.Link] = append(p.sleepers, s), p
	}
	s.givenUp = s.givenUp && seq == s.seq && len(records) > 0
	s.seq = seq
	if s.givenUp {
		return nil, nil
	}
	records, refused = m.screen(p, s, records)
	if !slices.Equal(records, s.given) {
		m.setSleeperRecords(s, records)
	}
	return refused, nil
}

func (p *proxiedLink) checkRoom(mac inet.MAC, records []wire.Record) error {
	sleepers, count, size := 0, 0, 0
	add := func(records []wire.Record) {
		sleepers, count = sleepers+1, count+len(records)
		for _, r := range records {
			size += r.Len()
		}
	}
	add(records)
	for _, s := range p.sleepers {
		if s.MAC != mac {
			add(s.given)
		}
	}
	if sleepers > maxSleepers || count > sleep.MaxRecords || size > maxSleeperBytes {
		return fmt.Errorf("a link holds at most %d sleepers, with %d records of %d bytes in all", maxSleepers, sleep.MaxRecords, maxSleeperBytes)
	}
	return nil
}

// releaseSleepers forgets those of a link for which leaves is true.
func (m *Machine) releaseSleepers(now time.Time, link string, goodbye bool, leaves func(inet.MAC) bool) {
	m.now = now
	p := m.proxied[link]
	if p == nil {
		return
	}
	p.sleepers = slices.DeleteFunc(p.sleepers, func(s *sleeper) bool {
		if !leaves(s.MAC) {
			return false
		}
		if l, gone := m.setSleeperRecords(s, nil); goodbye && l != nil {
			l.sayGoodbye(gone, m.now)
		}
		return true
	})
	if len(p.sleepers) == 0 {
		delete(m.proxied, link)
	}
}

// setSleeperRecords is rebuild for one sleeper. It returns its link, if that is in use,
// with the sets that have left it.
func (m *Machine) setSleeperRecords(s *sleeper, records []wire.Record) (l *linkState, gone []*set) {
	p := m.proxied[s.Link]
	for _, name := range s.names {
		delete(p.byName, name)
	}
	s.given, s.names, s.addrs = records, nil, ownerAddrs(records)
	for _, r := range records {
		if name := r.Name.Fold(); !isListing(r) && p.byName[name] == nil {
			p.byName[name], s.names = s, append(s.names, name)
		}
	}
	s.claim.records = withDenials(records)
	l = m.linkNamed(s.Link)
	if l == nil {
		return nil, nil
	}
	var sets []*set
	if lc := l.linkClaims[s.claim]; lc != nil {
		sets = lc.sets
	}
	claims := []*claim{s.claim}
	if len(records) == 0 {
		delete(l.linkClaims, s.claim)
		claims = nil
	}
	m.addLinkClaims(l, claims, l.linkClaims)
	return l, m.fill(l, l.detach(sets, func(o *linkClaim) bool { return o.sleeper == s }), claims)
}

func (m *Machine) giveUp(s *sleeper, e SleeperEvent) {
	s.givenUp = true
	m.setSleeperRecords(s, nil)
	m.out.Sleepers = append(m.out.Sleepers, e)
}

// hearAboutSleepers comes before a packet is answered, so that no name is defended
// against its owner.
func (m *Machine) hearAboutSleepers(l *linkState, p *mdns.Packet) {
	owner, hasOwner := sleep.OwnerOf(p.EDNS)
	if hasOwner {
		m.hearOwner(l, owner)
	}
	response := p.Flags.Has(wire.QR)
	var claimed []wire.Record
	if response {
		claimed = slices.Concat(p.Answers, p.Authority, p.Additional)
	} else if isProbe(p) {
		claimed = p.Authority
	}
	for _, r := range claimed {
		s := m.sleeperAt(l, r.Name)
		if s == nil || r.Class != wire.ClassIN || r.Type == wire.TypeNSEC {
			continue
		}
		// A machine that has restarted may probe from a new address, with an old one beside it.
		fromOwner := hasOwner && owner.MAC == s.MAC || slices.Contains(s.addrs, p.Source.Addr()) || !response && slices.Contains(s.addrs, addrOf(r))
		switch held := l.find(r) != nil; {
		case fromOwner && (!response || !held || r.TTL == 0):
			m.giveUp(s, SleeperEvent{SleeperID: s.SleeperID, News: OwnerReturned, Name: r.Name})
		case response && !held && r.TTL > 0 && l.contradictsSleeper(s, r):
			m.giveUp(s, SleeperEvent{SleeperID: s.SleeperID, News: NameLost, Name: r.Name})
		}
	}
}

func (m *Machine) hearOwner(l *linkState, owner sleep.Owner) {
	s := m.proxied[l.Name].find(owner.MAC)
	if s == nil {
		return
	}
	if e := (SleeperEvent{SleeperID: s.SleeperID, News: OwnerHeard, Seq: owner.Seq}); owner.Seq != s.seq {
		m.giveUp(s, e)
	} else {
		m.out.Sleepers = append(m.out.Sleepers, e)
	}
}

func addrOf(r wire.Record) netip.Addr {
	addr, _ := r.Addr()
	return addr
}

// contradictsSleeper reports whether s has other unique data of r's name and type (RFC 6762
// section 9).
func (l *linkState) contradictsSleeper(s *sleeper, r wire.Record) bool {
	return slices.ContainsFunc(l.byName[r.Name.Fold()], func(set *set) bool {
		return set.typ() == r.Type && set.unique() && set.isOf(s)
	})
}

func (s *set) isOf(owner *sleeper) bool {
	return slices.ContainsFunc(s.owners, func(o *linkClaim) bool { return o.sleeper == owner })
}

// heldForSleepers returns the probing claims whose names a sleeper would defend, if it were
// awake. Its records get no chance to: we do not answer our own probes.
func (m *Machine) heldForSleepers(l *linkState, probes []*linkClaim) (contested []*linkClaim) {
	for _, lc := range probes {
		s := m.sleeperAt(l, lc.name)
		if s != nil && slices.ContainsFunc(l.byName[lc.name.Fold()], func(set *set) bool {
			return set.isOf(s) && set.typ() != wire.TypeNSEC && !slices.Contains(set.owners, lc) && lc.conflictsWith(set.records[0])
		}) {
			contested = append(contested, lc)
		}
	}
	return contested
}
