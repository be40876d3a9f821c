package responder

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

const (
	// TTLs of records that hold a host name, and of others (RFC 6762 section 10).
	hostTTL, otherTTL = 120, 75 * 60
	// maxAddrs of one link keep a probe within the largest packet.
	maxAddrs = 128
)

// set is what is sent as a whole: all unique records of one name and type (RFC
// 6762 section 10.2), or one shared record.
type set struct {
	records []wire.Record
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

// liveSet returns the unique records of a name and type that may be sent, or nil.
func (l *linkState) liveSet(name wire.Name, t wire.Type, family inet.Families) *set {
	for _, s := range l.byName[name.Fold()] {
		if s.typ() == t && s.unique() && s.live(family) {
			return s
		}
	}
	return nil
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
	m.own.beginRebuild()
	// A service's records are the same on every link, and so share their memory.
	services := map[*claim][]wire.Record{}
	for _, c := range m.claims {
		if c.kind == KindService {
			services[c] = m.serviceRecords(c)
		}
	}
	for _, l := range m.links {
		maps.DeleteFunc(l.yielded, func(key setKey, _ *yieldedSet) bool { return !m.isHostName(key.name) })
		m.updateLinkClaims(l)
		m.fill(l, services)
	}
	m.own.endRebuild(m.now)
	m.out.Changed = true
}

func (m *Machine) updateLinkClaims(l *linkState) {
	old := l.linkClaims
	l.linkClaims = make(map[*claim]*linkClaim, len(m.claims))
	for _, c := range m.claims {
		if c.families()&l.Families == 0 {
			continue
		}
		l.linkClaims[c] = old[c]
		if old[c] == nil {
			l.linkClaims[c] = &linkClaim{claim: c}
			m.startProbing(l, l.linkClaims[c])
		}
	}
}

// fill replaces the link's records, announcing what is new and taking back what
// is gone (RFC 6762 sections 8.4 and 10.1).
func (m *Machine) fill(l *linkState, services map[*claim][]wire.Record) {
	old := l.sets
	had := make(map[*set][]wire.Record, len(old))
	var order []*set
	for _, s := range old {
		had[s] = s.records
	}
	l.sets, l.byName = make(map[setKey]*set, len(old)), map[wire.Name][]*set{}
	for _, c := range m.claims {
		st := l.linkClaims[c]
		if st == nil {
			continue
		}
		records := services[c]
		if c.kind == kindShared {
			records = m.config.Shared[l.Name]
		} else if c.kind != KindService {
			records = m.hostRecords(l, c)
			m.setYielded(l, st, len(records) == 0)
		}
		st.sets = nil
		for _, r := range records {
			m.own.add(r)
			key := keyOf(r, r.Flush && c.kind != KindService)
			s := l.sets[key]
			if s == nil {
				s = old[key]
				if s == nil {
					s = &set{}
				}
				s.records, s.owners = nil, nil
				l.sets[key], l.byName[key.name], order = s, append(l.byName[key.name], s), append(order, s)
			}
			if !slices.ContainsFunc(s.records, r.Same) {
				s.records = append(s.records, r)
			}
			if !slices.Contains(st.sets, s) {
				s.owners, st.sets = append(s.owners, st), append(st.sets, s)
			}
		}
	}
	var goodbyes []*set
	for key, s := range old {
		if l.sets[key] == nil {
			s.owners = nil
			l.handOver(s)
		}
		lost := s.sent &^ s.families()
		// New records flush the old ones, but NSEC is not announced.
		if key.typ == wire.TypeNSEC && !slices.Equal(had[s], s.records) {
			lost = s.sent
		}
		if lost != 0 {
			s.sent &^= lost
			goodbyes = append(goodbyes, &set{records: had[s], sent: lost})
		}
	}
	m.sayGoodbye(l, goodbyes)
	for _, s := range order {
		if owner := s.owners[0]; owner.held && s.typ() != wire.TypeNSEC && !slices.Equal(had[s], s.records) {
			owner.sentCount = 0
			l.schedule(owner, m.now)
		}
	}
}

// handOver spares a unique set its goodbye where new data will flush it.
func (l *linkState) handOver(gone *set) {
	for _, s := range l.byName[gone.name().Fold()] {
		if both := gone.sent & s.families(); gone.unique() && s.typ() == gone.typ() && both != 0 {
			gone.sent &^= both
			s.sent |= both
			s.last = gone.last
		}
	}
}

// hostRecords returns the records of a host, alias or static host. Each link has
// its own addresses only (RFC 6762 section 6.2).
func (m *Machine) hostRecords(l *linkState, c *claim) []wire.Record {
	addrs := slices.Clone(c.addrs)
	if c.kind != KindStatic {
		addrs = l.Advertised()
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
		if c.kind == KindHost && m.otherReverse&inet.FamilyOf(addr) == 0 {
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

// serviceRecords follows RFC 6763 sections 4, 6, 7.1 and 9.
func (m *Machine) serviceRecords(c *claim) []wire.Record {
	s, typeName := &c.service, c.name.Parent()
	target := s.Host
	if c.pointsAtHost() {
		target = m.hostName()
	}
	records := append(
		asUnique([]wire.Record{wire.NewSRV(c.name, hostTTL, wire.SRV{Port: s.Port, Target: target}), wire.NewTXT(c.name, otherTTL, s.TXT...)}),
		wire.NewPointer(typeName, wire.TypePTR, otherTTL, c.name),
		wire.NewPointer(s.InDomain(dnssd.Enumeration), wire.TypePTR, otherTTL, typeName),
	)
	for _, subtype := range s.Subtypes {
		records = append(records, wire.NewPointer(child(child(typeName, "_sub", ""), subtype, ""), wire.TypePTR, otherTTL, c.name))
	}
	for _, subtype := range s.OtherSubtypes {
		records = append(records, wire.NewPointer(s.InDomain(subtype), wire.TypePTR, otherTTL, c.name))
	}
	return records
}
