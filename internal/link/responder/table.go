package responder

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

const (
	hostTTL = dnssd.HostTTL
	// maxAddrs of one link keep a probe within the largest packet.
	maxAddrs = 128
)

// set is what is timed as a whole: a host's records of one name and type, or one
// record of a service or a group.
type set struct {
	records []wire.Record
	// whole is set for a host's.
	whole bool
	// owners are several when services have a record in common.
	owners []*linkClaim
	// sent has the families in which caches may hold it, and are owed a goodbye.
	sent inet.Families
	// last is when it was multicast, and due when it will be, by family.
	last, due [2]time.Time
}

type setKey struct {
	name wire.Name
	typ  wire.Type
	// data tells apart shared records, and a service's in each family.
	data string
}

func keyOf(r wire.Record, wholeSet bool) setKey {
	if wholeSet {
		return setKey{name: r.Name.Fold(), typ: r.Type}
	}
	return setKey{r.Name.Fold(), r.Type, r.FoldedData()}
}

func (s *set) name() wire.Name    { return s.records[0].Name }
func (s *set) typ() wire.Type     { return s.records[0].Type }
func (s *set) unique() bool       { return s.records[0].Flush }
func (s *set) ttl() time.Duration { return time.Duration(s.records[0].TTL) * time.Second }

// live reports whether s may be sent in a family.
func (s *set) live(family inet.Families) bool {
	return s != nil && slices.ContainsFunc(s.owners, func(o *linkClaim) bool { return o.held && o.families()&family != 0 })
}

// families returns those in which s is, or is about to be, published.
func (s *set) families() (all inet.Families) {
	for _, o := range s.owners {
		all |= o.families()
	}
	return all
}

// liveSets returns the records of a name and type that may be sent.
func (l *linkState) liveSets(name wire.Name, t wire.Type, family inet.Families) (sets []*set) {
	for _, s := range l.byName[name.Fold()] {
		if s.typ() == t && s.live(family) {
			sets = append(sets, s)
		}
	}
	return sets
}

// denial returns the NSEC record of a name, unless a group may have added a type there.
func (l *linkState) denial(name wire.Name, family inet.Families) []*set {
	for _, s := range l.byName[name.Fold()] {
		if !slices.ContainsFunc(s.owners, func(o *linkClaim) bool { return o.group == nil }) {
			return nil
		}
	}
	return l.liveSets(name, wire.TypeNSEC, family)
}

// find returns the set that has r, or nil.
func (l *linkState) find(r wire.Record) *set {
	if len(l.byName[r.Name.Fold()]) == 0 {
		return nil
	}
	for _, wholeSet := range [...]bool{true, false} {
		if s := l.sets[keyOf(r, wholeSet)]; s != nil && slices.ContainsFunc(s.records, r.Same) {
			return s
		}
	}
	return nil
}

// rebuild brings every link in line with the configuration and the names.
func (m *Machine) rebuild() {
	m.updateClaims()
	claims := slices.Collect(m.allClaims)
	m.own.beginRebuild()
	for _, c := range claims {
		if c.sleeper == nil {
			m.own.add(c.records...)
		}
	}
	for _, l := range m.links {
		maps.DeleteFunc(l.yielded, func(key setKey, _ *yieldedSet) bool { return !m.isHostName(key.name) })
		old := l.linkClaims
		l.linkClaims = make(map[*claim]*linkClaim, len(claims))
		m.addLinkClaims(l, claims, old)
		// Sleepers' records are many, and follow from nothing here, so they stay in place.
		stays := func(c *claim) bool { return c.sleeper != nil && old[c] != nil && l.linkClaims[c] != nil }
		leaves := func(o *linkClaim) bool { return !stays(o.claim) }
		had := l.detach(l.setsOf(leaves), leaves)
		if len(l.sets) == 0 {
			l.sets, l.byName = make(map[setKey]*set, len(had)), map[wire.Name][]*set{}
		}
		l.sayGoodbye(m.fill(l, had, slices.DeleteFunc(slices.Clone(claims), stays)), m.now)
	}
	m.own.endRebuild(m.now)
	m.out.Changed = true
}

// setsOf returns the sets that have an owner for which match is true.
func (l *linkState) setsOf(match func(*linkClaim) bool) (sets []*set) {
	for _, s := range l.sets {
		if slices.ContainsFunc(s.owners, match) {
			sets = append(sets, s)
		}
	}
	return sets
}

// addLinkClaims continues those of the claims that are in old, and starts the others.
func (m *Machine) addLinkClaims(l *linkState, claims []*claim, old map[*claim]*linkClaim) {
	silent := slices.Contains(m.config.Silent, l.Index)
	for _, c := range claims {
		elsewhere := !c.scope.Overlaps(dnssd.Scope{Link: l.Index, Only: l.Families}) || c.sleeper != nil && (c.sleeper.Link != l.Name || l.isLoopback())
		if elsewhere || silent && (c.kind != kindShared || c.group != nil) {
			continue
		}
		l.linkClaims[c] = old[c]
		if l.linkClaims[c] == nil {
			l.linkClaims[c] = &linkClaim{claim: c}
			m.startProbing(l, l.linkClaims[c])
		}
	}
}

// detached is a set that has lost owners, with the records that it had.
type detached struct {
	set *set
	had []wire.Record
}

// detach takes the owners that leave off the sets, and the sets that then have none
// off the link. fill must follow.
func (l *linkState) detach(sets []*set, leaves func(*linkClaim) bool) map[setKey]detached {
	old, names := make(map[setKey]detached, len(sets)), map[wire.Name]bool{}
	for _, s := range sets {
		key := keyOf(s.records[0], s.whole)
		old[key], s.owners = detached{s, s.records}, slices.DeleteFunc(s.owners, leaves)
		if len(s.owners) == 0 {
			delete(l.sets, key)
			names[key.name] = true
		}
	}
	for name := range names {
		l.byName[name] = slices.DeleteFunc(l.byName[name], func(s *set) bool { return len(s.owners) == 0 })
		if len(l.byName[name]) == 0 {
			delete(l.byName, name)
		}
	}
	l.touch(sets...)
	return old
}

// fill puts the records of claims on the link. It announces what is new, and returns
// what is owed a goodbye (RFC 6762 sections 8.4 and 10.1).
func (m *Machine) fill(l *linkState, old map[setKey]detached, claims []*claim) (goodbyes []*set) {
	var changed []*set
	var added []setKey
	for _, c := range claims {
		if lc := l.linkClaims[c]; lc != nil {
			added = append(added, l.attach(lc, m.recordsOn(l, lc), old)...)
		}
	}
	successors := map[setKey][]*set{}
	for _, key := range added {
		s, kind := l.sets[key], setKey{name: key.name, typ: key.typ}
		successors[kind] = append(successors[kind], s)
		if !slices.Equal(old[key].had, s.records) {
			changed = append(changed, s)
		}
	}
	for key, d := range old {
		s := d.set
		if l.sets[key] == nil && s.unique() {
			s.handOver(successors[setKey{name: key.name, typ: key.typ}])
		}
		lost := s.sent &^ s.families()
		// New records flush the old ones, but NSEC is not announced.
		if key.typ == wire.TypeNSEC && !slices.Equal(d.had, s.records) {
			lost = s.sent
		}
		if lost != 0 {
			s.sent &^= lost
			goodbyes = append(goodbyes, &set{records: d.had, sent: lost})
		}
	}
	for _, s := range changed {
		owner := s.owners[0]
		if !owner.held || s.typ() == wire.TypeNSEC {
			continue
		}
		due := m.now
		if owner.group != nil {
			due = m.batchTime(l) // however often its client changes it
		}
		owner.sentCount = 0
		l.schedule(owner, due)
	}
	return goodbyes
}

func (m *Machine) recordsOn(l *linkState, lc *linkClaim) []wire.Record {
	switch {
	case lc.records != nil:
		return lc.records
	case lc.kind == kindShared:
		return m.config.Shared[l.Name]
	}
	records := m.hostRecords(l, lc.claim)
	m.setYielded(l, lc, len(records) == 0 && l.yieldedType(lc.name) != 0)
	if lc.held && len(lc.sets) == 0 && len(records) > 0 {
		m.startProbing(l, lc) // with no address to give, it was not probed
	}
	if !l.isLoopback() {
		m.own.add(records...)
	}
	return records
}

// attach makes lc an owner of the sets of its records, and returns the keys of those
// that were not on the link. It takes them from old if they are there.
func (l *linkState) attach(lc *linkClaim, records []wire.Record, old map[setKey]detached) (added []setKey) {
	lc.sets = nil
	for _, r := range records {
		whole := r.Flush && lc.records == nil
		key := keyOf(r, whole)
		s := l.sets[key]
		if s == nil {
			s = cmp.Or(old[key].set, &set{whole: whole})
			s.records = nil
			l.sets[key], l.byName[key.name], added = s, append(l.byName[key.name], s), append(added, key)
		}
		if !slices.ContainsFunc(s.records, r.Same) {
			s.records = append(s.records, r)
		}
		if len(s.owners) == 0 || s.owners[len(s.owners)-1] != lc {
			s.owners, lc.sets = append(s.owners, lc), append(lc.sets, s)
		}
	}
	l.touch(lc.sets...)
	return added
}

// handOver spares a unique set that is gone its goodbye, where new data will flush it.
func (s *set) handOver(successors []*set) {
	for _, next := range successors {
		if both := s.sent & next.families(); both != 0 && next.unique() && !next.owners[0].quiet {
			s.sent &^= both
			next.sent |= both
			next.last = s.last
		}
	}
}

// hostRecords returns the records of a host, alias or static host. Each link has
// its own addresses only (RFC 6762 section 6.2).
func (m *Machine) hostRecords(l *linkState, c *claim) []wire.Record {
	addrs := slices.DeleteFunc(l.Advertised(), func(addr netip.Addr) bool { return m.config.Hidden&inet.FamilyOf(addr) != 0 })
	if c.kind == KindStatic {
		addrs = slices.Clone(c.static.Addrs)
	}
	yielded := func(addr netip.Addr) bool { return l.yieldedSet(c.name, wire.AddressType(addr)) != nil }
	if !slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return !yielded(addr) }) {
		return nil
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	var records []wire.Record
	for _, addr := range addrs[:min(len(addrs), maxAddrs)] {
		if !yielded(addr) {
			records = append(records, wire.NewAddress(c.name, hostTTL, addr))
		}
		if c.kind == KindHost && m.otherReverse&inet.FamilyOf(addr) == 0 || c.kind == KindStatic && slices.Contains(c.static.Reverse, addr) {
			records = append(records, wire.NewPointer(wire.ReverseName(addr), wire.TypePTR, hostTTL, c.name))
		}
	}
	// Only the sole owner of a name may deny its other types (section 6.1).
	shared := l.yieldedType(c.name) != 0
	return slices.DeleteFunc(asUnique(records), func(r wire.Record) bool { return shared && r.Type == wire.TypeNSEC && r.Name == c.name })
}

// asUnique marks the records, and adds for each name the NSEC record that denies
// its other types (RFC 6762 section 6.1).
func asUnique(records []wire.Record) []wire.Record {
	types := map[wire.Name][]wire.Type{}
	for _, r := range records {
		types[r.Name] = append(types[r.Name], r.Type)
	}
	for _, r := range slices.Clone(records) {
		if list, ok := types[r.Name]; ok {
			records = append(records, wire.NewNSEC(r.Name, hostTTL, r.Name, list...))
			delete(types, r.Name)
		}
	}
	for i := range records {
		records[i].Flush = true
	}
	return records
}

func (m *Machine) serviceRecords(c *claim) []wire.Record {
	var unique, shared []wire.Record
	for _, e := range c.service.Entries(c.name) {
		if e.Flush {
			unique = append(unique, e.On(m.hostName()))
		} else {
			shared = append(shared, e.Record)
		}
	}
	return append(asUnique(unique), shared...)
}
