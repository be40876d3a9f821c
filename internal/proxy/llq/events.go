package llq

import (
	"math"
	"time"

	"dotlocal/internal/dns/wire"
)

// removedTTL is the -1 of RFC 8764 section 6.2.
const removedTTL = math.MaxUint32

// eventWaits follow the three sendings of an event (RFC 8764 section 6).
var eventWaits = [...]time.Duration{2 * time.Second, 4 * time.Second, 8 * time.Second}

// recordKey tells apart the answers of one query.
type recordKey struct {
	typ  wire.Type
	data string
}

func keyOf(r wire.Record) recordKey { return recordKey{r.Type, r.FoldedData()} }

func keysOf(records []wire.Record) map[recordKey]bool {
	keys := make(map[recordKey]bool, len(records))
	for _, r := range records {
		keys[keyOf(r)] = true
	}
	return keys
}

// addition gives r a TTL that no client takes for a removal.
func addition(r wire.Record) wire.Record {
	r.TTL, r.Flush = min(max(r.TTL, 1), math.MaxInt32), false
	return r
}

// changes returns the removals and then the additions that lead from before to after.
func changes(before, after []wire.Record) (list []wire.Record) {
	had, has := keysOf(before), keysOf(after)
	for _, r := range before {
		if !has[keyOf(r)] {
			r.TTL, r.Flush = removedTTL, false
			list = append(list, r)
		}
	}
	for _, r := range after {
		if !had[keyOf(r)] {
			list = append(list, addition(r))
		}
	}
	return list
}

// proceed sends what q's client lacks. Events go one at a time: they have no
// sequence numbers, so a retransmission must not follow a later event.
func (m *machine) proceed(now time.Time, q *query) {
	if !m.holds(q) || q.event != nil {
		return
	}
	if q.stale && len(q.unsent) == 0 {
		before := q.records
		if !m.pull(q) {
			m.stats.Refused++
			m.end(now, q)
			return
		}
		if q.ack == nil {
			q.unsent = changes(before, q.records)
		}
	}
	switch {
	case q.ack != nil && len(q.records) > 0:
		m.sendHeldAck(now, q)
	case len(q.unsent) > 0:
		m.stats.Events++
		q.event, q.sendings = q.nextEvent(m.messageID()), 0
		m.sendEvent(now, q)
	}
}

// nextEvent takes from unsent what fits a packet. A larger record goes alone, in
// fragments. If the client does not accept even that, TC tells it to ask over TCP.
func (q *query) nextEvent(messageID uint16) []byte {
	start := func(limit int) *wire.Builder {
		return newBuilder(wire.Header{ID: messageID, Flags: wire.QR | wire.AA}, []wire.Question{q.question}, []option{{op: opEvent, id: q.id}}, limit)
	}
	b, taken := start(min(q.accepts, packetSize)), 0
	for taken < len(q.unsent) && b.Add(wire.Answer, q.unsent[taken]) {
		taken++
	}
	if taken == 0 {
		b, taken = start(q.accepts), 1
		if !b.Add(wire.Answer, q.unsent[0]) {
			b.SetFlags(wire.TC)
		}
	}
	q.unsent = q.unsent[taken:]
	if len(q.unsent) == 0 {
		q.unsent = nil
	}
	return b.Finish()
}

func (m *machine) sendEvent(now time.Time, q *query) {
	q.peer.Send(q.event)
	q.due = now.Add(eventWaits[q.sendings])
	q.sendings++
	m.schedule(q)
}

// acknowledged takes a response, which need not repeat the question (RFC 8764
// section 6.3).
func (m *machine) acknowledged(now time.Time, msg *message, from endpoint) {
	for _, o := range msg.options {
		if q := m.byID[idKey{from, o.id}]; q != nil && o.op == opEvent && q.event != nil && be.Uint16(q.event) == msg.ID {
			q.event, q.due = nil, time.Time{}
			m.proceed(now, q)
		}
	}
}
