package responder

import (
	"hash/maphash"
	"maps"
	"slices"
	"time"

	"dotlocal/internal/base/expiry"
	"dotlocal/internal/dns/wire"
)

const (
	// withdrawnLife is how long a reflector may repeat a withdrawn address from its cache.
	withdrawnLife = hostTTL * time.Second
	maxWithdrawn  = 4096
	// echoLife is the least time for which a packet that we sent is recognized.
	echoLife = 10 * time.Second
)

// ownRecords are the unique records of all links, and the recently withdrawn ones.
// Bridges, reflectors and a second interface bring them back to us, and they must
// never pass for a conflict.
type ownRecords struct {
	// published counts how often each record has been added since the latest rebuild began.
	published map[setKey]int
	withdrawn expiry.Set[setKey]
}

func newOwnRecords() *ownRecords {
	return &ownRecords{published: map[setKey]int{}, withdrawn: expiry.Set[setKey]{Limit: maxWithdrawn}}
}

// beginRebuild is followed by add for each record that stays, and by endRebuild.
func (o *ownRecords) beginRebuild() {
	for key := range o.published {
		o.published[key] = 0
	}
}

func (o *ownRecords) add(records ...wire.Record) {
	for _, r := range records {
		if r.Flush {
			key := keyOf(r, false)
			o.published[key]++
			o.withdrawn.Delete(key)
		}
	}
}

// withdraw undoes add.
func (o *ownRecords) withdraw(now time.Time, records ...wire.Record) {
	for _, r := range records {
		if r.Flush {
			key := keyOf(r, false)
			o.published[key]--
			o.retireUnused(now, key)
		}
	}
}

func (o *ownRecords) retireUnused(now time.Time, key setKey) {
	if o.published[key] == 0 {
		delete(o.published, key)
		o.withdrawn.Add(now, key, withdrawnLife)
	}
}

// endRebuild withdraws the records that were not added again.
func (o *ownRecords) endRebuild(now time.Time) {
	for key := range o.published {
		o.retireUnused(now, key)
	}
	o.withdrawn.Expire(now)
}

// addWithdrawn makes r count for as long as a withdrawn record does.
func (o *ownRecords) addWithdrawn(now time.Time, r wire.Record) {
	if key := keyOf(r, false); o.published[key] == 0 {
		o.withdrawn.Add(now, key, withdrawnLife)
	}
}

// isOwn also knows the address of an interface that was unplugged before the
// start, which a reflector may still have in its cache.
func (m *Machine) isOwn(r wire.Record) bool {
	addr, isAddr := r.Addr()
	return m.own.has(m.now, r) || isAddr && slices.Contains(m.config.LocalAddrs, addr) || m.wasHandedOver(r)
}

func (o *ownRecords) has(now time.Time, r wire.Record) bool {
	key := keyOf(r, false)
	_, published := o.published[key]
	return published || o.withdrawn.Has(now, key)
}

// disownServices forgets the withdrawn SRV records. After a lost host name, the
// winner's may be just the same.
func (m *Machine) disownServices() {
	m.own.withdrawn.DeleteFunc(func(key setKey) bool { return key.typ == wire.TypeSRV })
	for _, h := range m.handovers {
		maps.DeleteFunc(h.records, func(key setKey, _ wire.Record) bool { return key.typ == wire.TypeSRV })
	}
}

// echoes tells our own multicasts from those of another responder on this
// machine, which have the same source. The limit of one multicast of a record in a
// second bounds it.
type echoes struct {
	seed         maphash.Seed
	newer, older map[uint64]bool
	turn         time.Time
}

func (e *echoes) add(now time.Time, packet []byte) {
	if e.newer == nil {
		e.seed = maphash.MakeSeed()
	}
	if now.After(e.turn) {
		e.newer, e.older, e.turn = map[uint64]bool{}, e.newer, now.Add(echoLife)
	}
	m, _, _ := wire.ParseMulticast(packet)
	e.newer[e.hash(&m)] = true
}

func (e *echoes) has(m *wire.Message) bool {
	if e.newer == nil {
		return false
	}
	sum := e.hash(m)
	return e.newer[sum] || e.older[sum]
}

func (e *echoes) hash(m *wire.Message) uint64 {
	var h maphash.Hash
	h.SetSeed(e.seed)
	for _, q := range m.Questions {
		maphash.WriteComparable(&h, q)
	}
	for _, section := range sections(m) {
		maphash.WriteComparable(&h, len(section))
		for _, r := range section {
			maphash.WriteComparable(&h, r)
		}
	}
	return h.Sum64()
}

func sections(m *wire.Message) [3][]wire.Record {
	return [...][]wire.Record{m.Answers, m.Authority, m.Additional}
}
