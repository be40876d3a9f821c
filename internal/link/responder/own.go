package responder

import (
	"hash/maphash"
	"maps"
	"slices"
	"time"

	"dotlocal/internal/dns/wire"
)

const (
	// retiredLife is how long a reflector may repeat a withdrawn address from its cache.
	retiredLife = hostTTL * time.Second
	maxRetired  = 4096
	// echoLife is the least time for which a packet that we sent is recognized.
	echoLife = 10 * time.Second
)

// ownRecords are the unique records of all links, and the recently withdrawn ones
// with the time when they cease to count. Bridges, reflectors and a second
// interface bring them back to us, and they must never pass for a conflict.
type ownRecords map[setKey]time.Time

func (o ownRecords) add(r wire.Record) {
	if r.Flush {
		o[keyOf(r, false)] = time.Time{}
	}
}

// addRetired makes r count for as long as a withdrawn record does.
func (o ownRecords) addRetired(now time.Time, r wire.Record) {
	key := keyOf(r, false)
	if until, ok := o[key]; !ok || !until.IsZero() {
		o[key] = now.Add(retiredLife)
	}
}

// isOwn also knows the address of an interface that was unplugged before the
// start, which a reflector may still have in its cache.
func (m *Machine) isOwn(r wire.Record) bool {
	addr, isAddr := r.Addr()
	return m.own.has(m.now, r) || isAddr && slices.Contains(m.config.LocalAddrs, addr)
}

func (o ownRecords) has(now time.Time, r wire.Record) bool {
	until, ok := o[keyOf(r, false)]
	return ok && (until.IsZero() || now.Before(until))
}

func (o ownRecords) retireAll(now time.Time) {
	for key, until := range o {
		if until.IsZero() {
			o[key] = now.Add(retiredLife)
		}
	}
}

// prune drops what has lapsed and, past the bound, the older half of the rest.
func (o ownRecords) prune(now time.Time) {
	for left := retiredLife; ; left /= 2 {
		retired, cutoff := 0, now.Add(retiredLife-left)
		for key, until := range o {
			if !until.IsZero() && !until.After(cutoff) {
				delete(o, key)
			} else if !until.IsZero() {
				retired++
			}
		}
		if retired <= maxRetired {
			return
		}
	}
}

// disownServices forgets the withdrawn SRV records. After a lost host name, the
// winner's may be just the same.
func (o ownRecords) disownServices() {
	maps.DeleteFunc(o, func(key setKey, until time.Time) bool { return key.typ == wire.TypeSRV && !until.IsZero() })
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
