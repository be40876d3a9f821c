package sleepproxy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

// sleeper is a registration, and the proxy's progress with it.
type sleeper struct {
	owner               sleep.Owner
	registered, expires time.Time
	records             recordSet
	addresses           []*address
	ports               map[Port]bool

	phase Phase
	// due is the time of the phase's next step, and probesLeft how many come before its end.
	due        time.Time
	probesLeft int
	// hasSlept is set once it has been found silent.
	hasSlept bool
	// awakeSince and lastHeard span its signs of life since it registered or last slept.
	awakeSince, lastHeard time.Time
	// contested is set when another machine has answered the last probe.
	contested bool

	wakeWanted bool
	lastWake   time.Time
	wakeups    int
}

// address is one that a sleeper has registered a reverse record for.
type address struct {
	ip      netip.Addr
	sleeper *sleeper
	// onLink is false while the link lacks its subnet.
	onLink bool
	// taken is set while neighbours may have the proxy's MAC for it.
	taken bool
}

// answering reports whether the proxy stands in for s.
func (s *sleeper) answering() bool { return s.phase == Asleep || s.phase == Waking }

func (s *sleeper) hasMAC(mac inet.MAC) bool {
	return mac == s.owner.WakeMAC || mac == s.owner.MAC
}

// name returns its host name, by an address or a reverse record, or failing that any of its names.
func (s *sleeper) name() (name wire.Name) {
	for _, r := range s.records.list {
		if r.Type.IsAddress() {
			return r.Name
		}
		if _, ok := reverseOf(r); ok {
			name, _ = r.Target()
		} else if name.IsRoot() {
			name = r.Name
		}
	}
	return name
}

func (s *sleeper) sortedPorts() []Port {
	return slices.SortedFunc(maps.Keys(s.ports), func(a, b Port) int {
		return cmp.Or(cmp.Compare(a.Number, b.Number), cmp.Compare(a.String(), b.String()))
	})
}

// recordSet keeps records in the order of their coming. The zero value is empty.
type recordSet struct {
	list  []wire.Record
	index map[recordKey]int
	bytes int
}

type recordKey struct {
	name wire.Name
	kind wire.Type
	data string
}

func keyOf(r wire.Record) recordKey { return recordKey{r.Name.Fold(), r.Type, r.FoldedData()} }

func (s *recordSet) has(r wire.Record) bool {
	_, ok := s.index[keyOf(r)]
	return ok
}

// put adds r, or renews its TTL.
func (s *recordSet) put(r wire.Record) {
	key := keyOf(r)
	if i, ok := s.index[key]; ok {
		s.list[i] = r
		return
	}
	if s.index == nil {
		s.index = map[recordKey]int{}
	}
	s.index[key] = len(s.list)
	s.list = append(s.list, r)
	s.bytes += r.Len()
}

// reverseOf returns the address for which r is the reverse record.
func reverseOf(r wire.Record) (netip.Addr, bool) {
	if r.Type != wire.TypePTR {
		return netip.Addr{}, false
	}
	return r.Name.ReverseAddr()
}

// addressOf returns the address that r gives or is the reverse record of.
func addressOf(r wire.Record) (netip.Addr, bool) {
	if r.Type.IsAddress() {
		return r.Addr()
	}
	return reverseOf(r)
}

// portOf returns the port that an SRV record names. Port 0 only reserves the name (RFC
// 6763 section 8).
func portOf(r wire.Record) (Port, bool) {
	srv, ok := r.SRV()
	if !ok || srv.Port == 0 {
		return Port{}, false
	}
	service, _ := r.Name.Fold().Trim(wire.Local)
	var protocol string
	for label := range service.Labels() {
		protocol = label
	}
	return Port{TCP: protocol == "_tcp", Number: srv.Port}, protocol == "_tcp" || protocol == "_udp"
}
