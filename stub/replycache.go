package stub

import (
	"slices"
	"strings"
	"sync"
	"time"

	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const (
	// maxReplyCacheBytes holds about 20,000 ordinary replies.
	maxReplyCacheBytes = 6 << 20
	// entryOverhead is a cachedReply and its share of the map.
	entryOverhead = 176
	// maxCachedReply spares the room for replies that can go over UDP.
	maxCachedReply = ednsSize
	// evictionSample is how many entries are looked at to find one to drop.
	evictionSample = 8

	afterIDLen = wire.HeaderLen - flagsAt
)

// replyCache holds packed replies for as long as their leases last.
type replyCache struct {
	mu      sync.Mutex
	entries map[string]*cachedReply
	bytes   int
}

// cachedReply is a reply without its ID and question. Names in it point into the
// question, so they follow the letter case of whichever query it is joined to.
// Only used and turn ever change.
type cachedReply struct {
	// data is the key, the header after the ID, the records, and then the
	// offset in the reply of each TTL: one allocation, and one cache miss.
	data       string
	recordsLen uint16
	rcode      wire.Rcode
	source     uint8 // index in sources
	used       bool
	// addrs addresses of addrLen bytes take turns, from the record firstAddr on.
	firstAddr, addrs, addrLen, turn uint8
	lease                           lookup.Lease
}

func (e *cachedReply) cost() int { return len(e.data) + entryOverhead }

func (e *cachedReply) replyLen(k *replyKey) int { return k.questionEnd() + int(e.recordsLen) }

// appendReply appends the reply to msg, whose key is k, with its addresses moved
// forward by turn places. buf may be msg[:0].
func (e *cachedReply) appendReply(buf, msg []byte, k *replyKey, turn uint8, now time.Time) []byte {
	start, data := len(buf), e.data[len(k.bytes()):]
	records, ttls := data[afterIDLen:][:e.recordsLen], data[afterIDLen+int(e.recordsLen):]
	buf = append(append(buf, msg[:k.questionEnd()]...), records...)
	reply := buf[start:]
	copy(reply[flagsAt:], data[:afterIDLen])
	if turn > 0 {
		const ttlToData = 6
		dataAt := func(i int) int {
			offset := ttls[2*(int(e.firstAddr)+i%int(e.addrs)):]
			return ttlToData + (int(offset[0])<<8 | int(offset[1]))
		}
		for i := range int(e.addrs) {
			copy(reply[dataAt(i):], records[dataAt(i+int(turn))-k.questionEnd():][:e.addrLen])
		}
	}
	if age := e.lease.Age(now); age > 0 {
		for ; ttls != ""; ttls = ttls[2:] {
			field := reply[int(ttls[0])<<8|int(ttls[1]):]
			ttl := be.Uint32(field)
			be.PutUint32(field, ttl-min(ttl, age))
		}
	}
	return buf
}

// newCachedReply takes apart reply, which holds all of a.
func newCachedReply(k *replyKey, reply []byte, a *lookup.Answer, now time.Time) *cachedReply {
	const ttlAt, lengthAt, dataAt = 4, 8, 10 // in a record, after its name
	count := len(a.Answers) + len(a.Authority) + len(a.Additional)
	records := reply[k.questionEnd():]
	var data strings.Builder
	data.Grow(len(k.bytes()) + afterIDLen + len(records) + 2*count)
	data.Write(k.bytes())
	data.Write(reply[flagsAt:wire.HeaderLen])
	data.Write(records)
	for off := k.questionEnd(); count > 0; count-- {
		off = skipName(reply, off)
		data.Write([]byte{byte((off + ttlAt) >> 8), byte(off + ttlAt)})
		off += dataAt + int(be.Uint16(reply[off+lengthAt:]))
	}
	e := &cachedReply{
		data:       data.String(),
		recordsLen: uint16(len(records)),
		rcode:      a.Rcode,
		source:     uint8(max(0, slices.Index(sources[:], a.Source))),
		lease:      a.Lease,
	}
	// A reply that fits the reply cache has fewer than 256 records.
	if start, end := lookup.AddressRun(a.Answers); a.Lease.Rotates && end-start > 1 {
		e.firstAddr, e.addrs, e.addrLen = uint8(start), uint8(end-start), uint8(len(a.Answers[start].Data))
	}
	// The TTLs in reply have aged already. If the resolver read the clock in a
	// later second than now, they stay one too low, which is the safe side.
	if age := e.lease.Age(now); age > 0 {
		e.lease.AgesFrom = e.lease.AgesFrom.Add(time.Duration(age) * time.Second)
	}
	return e
}

// skipName returns the offset after a name in a message of our own making.
func skipName(msg []byte, off int) int {
	for ; msg[off] != 0; off += 1 + int(msg[off]) {
		if msg[off] > wire.MaxLabel {
			return off + 2
		}
	}
	return off + 1
}

// find returns the entry for k if it is valid at now, or nil, and the turn of
// its addresses. An entry whose reply is over limit is not used.
func (c *replyCache) find(k *replyKey, limit int, now time.Time) (e *cachedReply, turn uint8) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e = c.entries[string(k.bytes())]
	if e == nil || e.replyLen(k) > limit {
		return nil, 0
	}
	if !e.lease.Valid(now) {
		c.removeLocked(string(k.bytes()))
		return nil, 0
	}
	e.used = true
	if e.addrs > 1 {
		e.turn = (e.turn + 1) % e.addrs
	}
	return e, e.turn
}

// store stores reply, which holds all of a, if a's lease allows.
func (c *replyCache) store(k *replyKey, reply []byte, a *lookup.Answer, now time.Time) {
	if len(reply) > maxCachedReply || a.Rcode > maxPlainRcode || !a.Lease.Valid(now) {
		return
	}
	e := newCachedReply(k, reply, a, now)
	key := e.data[:len(k.bytes())]

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[string]*cachedReply{}
	}
	c.removeLocked(key)
	for c.bytes += e.cost(); c.bytes > pressure.Bound(maxReplyCacheBytes); {
		c.removeLocked(c.victimLocked(now))
	}
	c.entries[key] = e
}

func (c *replyCache) removeLocked(key string) {
	if e := c.entries[key]; e != nil {
		c.bytes -= e.cost()
		delete(c.entries, key)
	}
}

// victimLocked picks from a random few the first entry that is spent, or that
// was not used since it was last looked at here.
func (c *replyCache) victimLocked(now time.Time) (key string) {
	seen := 0
	for k, e := range c.entries {
		seen++
		if !e.used || !e.lease.Valid(now) || seen == evictionSample {
			return k
		}
		e.used, key = false, k
	}
	return key
}

func (c *replyCache) size() (entries, bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.entries), c.bytes
}
