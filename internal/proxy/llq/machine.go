package llq

import (
	"net/netip"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/wire"
)

const (
	// maxQueries leaves DNS Push a third of the proxy's continuous queries.
	maxQueries = 2048
	// maxClientQueries allows for several machines behind one address.
	maxClientQueries = 256
	// The answers of all queries, and of those of one address. A record counts as
	// its size and recordOverhead.
	maxBytes, maxClientBytes, recordOverhead = 8 << 20, 2 << 20, 96

	// A client learns that its query has ended only when it refreshes it, and the
	// server that a client has gone only at an event. maxLease bounds both.
	minLease, maxLease = 10 * time.Second, 15 * time.Minute
)

// Verdict is what a Source says to a question.
type Verdict uint8

const (
	// NotOffered means that the zone is served without Long-Lived Queries.
	NotOffered Verdict = iota
	// Refused means that the name is not served, or not to this client.
	Refused
	// Static means that the answer never changes.
	Static
	// Live means that the answer can be followed.
	Live
)

// Source holds the records that one listener serves. It must be comparable.
type Source interface {
	// Check keeps nothing and sends nothing, as the client is not yet proven.
	Check(client netip.Addr, q wire.Question) Verdict
	// Open returns the feed of a Live question, or nil if there is no room for it.
	// changed must be called after each change to its records; it does not block.
	Open(client netip.Addr, q wire.Question, changed func()) Feed
}

// Feed is the set of records that answers a query. It is pulled when the client has
// acknowledged all that was sent, so a slow client has no queue.
type Feed interface {
	// Records returns the present set, which nobody may change.
	Records() []wire.Record
	Close()
}

// Peer is the way back to a client, from the address that it asked.
type Peer interface {
	AddrPort() netip.AddrPort
	// Send does not block.
	Send(msg []byte)
}

// Stats are a Server's state, and its counts since it was made.
type Stats struct {
	// Queries are those that are established now.
	Queries int
	// Events does not count retransmissions.
	Events uint64
	// Refused counts the queries that met a bound.
	Refused uint64
	// Dropped counts the queries whose client did not acknowledge an event.
	Dropped uint64
}

// endpoint is a client's socket, as one listener sees it.
type endpoint struct {
	source Source
	client netip.AddrPort
}

type idKey struct {
	endpoint
	id uint64
}

type questionKey struct {
	endpoint
	question wire.Question // folded
}

func (e endpoint) asking(q wire.Question) questionKey {
	q.Name = q.Name.Fold()
	return questionKey{e, q}
}

// query is a Long-Lived Query whose client has proven its address.
type query struct {
	idKey
	question wire.Question
	peer     Peer
	accepts  int
	expires  time.Time
	feed     Feed

	// ack is the header of the first ACK, while that waits for an answer.
	ack *wire.Header
	// records are what the client holds once it has event and unsent.
	records []wire.Record
	bytes   int
	unsent  []wire.Record
	// stale means that the feed may differ from records.
	stale bool
	// event is the one that awaits its acknowledgement, after so many sendings.
	event    []byte
	sendings int
	// due ends the wait of ack or event.
	due time.Time
}

// usage is what queries take.
type usage struct{ queries, bytes int }

// machine is the state of all queries. Only markStale may be called concurrently.
type machine struct {
	ids *issuer
	// messageID returns an unpredictable number.
	messageID func() uint16
	// wake asks for a call of advance. It does not block.
	wake func()

	byID       map[idKey]*query
	byQuestion map[questionKey]*query
	byClient   map[netip.Addr]usage
	bytes      int
	stats      Stats
	// next is no later than the first deadline, or zero if there is none.
	next time.Time

	// staleMu is taken by a source's notice of a change, so nothing waits under it.
	staleMu sync.Mutex
	stale   map[*query]bool
}

func newMachine(now time.Time, secret []byte, messageID func() uint16, wake func()) *machine {
	return &machine{
		ids: newIssuer(now, secret), messageID: messageID, wake: wake,
		byID: map[idKey]*query{}, byQuestion: map[questionKey]*query{}, byClient: map[netip.Addr]usage{},
	}
}

func (m *machine) markStale(q *query) {
	m.staleMu.Lock()
	defer m.staleMu.Unlock()
	if m.stale == nil {
		m.stale = map[*query]bool{}
	}
	m.stale[q] = true
	m.wake()
}

func (m *machine) takeStale() map[*query]bool {
	m.staleMu.Lock()
	defer m.staleMu.Unlock()
	stale := m.stale
	m.stale = nil
	return stale
}

// advance does what is due at now. The caller calls it again at m.next.
func (m *machine) advance(now time.Time) {
	if !m.next.IsZero() && !now.Before(m.next) {
		m.next = time.Time{}
		for _, q := range m.byID {
			m.runTimers(now, q)
		}
	}
	for q := range m.takeStale() {
		q.stale = true
		m.proceed(now, q)
	}
}

func (m *machine) runTimers(now time.Time, q *query) {
	switch {
	case !now.Before(q.expires):
		m.end(now, q)
	case q.due.IsZero() || now.Before(q.due):
	case q.ack != nil:
		m.sendHeldAck(now, q)
	case q.sendings < len(eventWaits):
		m.sendEvent(now, q)
	default:
		m.stats.Dropped++
		m.end(now, q)
	}
	if m.holds(q) {
		m.schedule(q)
	}
}

func (m *machine) schedule(q *query) {
	m.next = clock.Earliest(m.next, clock.Earliest(q.expires, q.due))
}

func (m *machine) holds(q *query) bool { return m.byID[q.idKey] == q }

func (m *machine) hasRoom(client netip.Addr) bool {
	return !pressure.Full(len(m.byID), maxQueries) && m.byClient[client].queries < maxClientQueries
}

func (m *machine) charge(client netip.Addr, change usage) {
	u := m.byClient[client]
	m.byClient[client] = usage{u.queries + change.queries, u.bytes + change.bytes}
	m.bytes += change.bytes
	if m.byClient[client].queries == 0 {
		delete(m.byClient, client)
	}
}

func (m *machine) add(q *query) {
	m.byID[q.idKey], m.byQuestion[q.asking(q.question)] = q, q
	m.charge(q.client.Addr(), usage{queries: 1})
}

// open gives q a feed, if its source has one.
func (m *machine) open(q *query) bool {
	q.feed, q.stale = q.source.Open(q.client.Addr(), q.question, func() { m.markStale(q) }), true
	return q.feed != nil
}

// pull takes the feed's records, unless they are more than may be kept.
func (m *machine) pull(q *query) bool {
	records, bytes := q.feed.Records(), 0
	for _, r := range records {
		bytes += r.Len() + recordOverhead
	}
	growth := bytes - q.bytes
	if m.bytes+growth > maxBytes || m.byClient[q.client.Addr()].bytes+growth > maxClientBytes {
		return false
	}
	m.charge(q.client.Addr(), usage{bytes: growth})
	q.records, q.bytes, q.stale = records, bytes, false
	return true
}

// end forgets q. The protocol has no way to tell the client.
func (m *machine) end(now time.Time, q *query) {
	delete(m.byID, q.idKey)
	if key := q.asking(q.question); m.byQuestion[key] == q {
		delete(m.byQuestion, key)
	}
	m.charge(q.client.Addr(), usage{-1, -q.bytes})
	m.ids.retire(now, q.id)
	if q.feed != nil {
		q.feed.Close()
	}
}

// reopen moves every query to a new feed, and ends those that are no longer served.
// The old feeds go first, to make room.
func (m *machine) reopen(now time.Time) {
	for _, q := range m.byID {
		q.feed.Close()
		q.feed = nil
	}
	for _, q := range m.byID {
		if q.source.Check(q.client.Addr(), q.question) == Live && m.open(q) {
			m.proceed(now, q)
		} else {
			m.end(now, q)
		}
	}
}
