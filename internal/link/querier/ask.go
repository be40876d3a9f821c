package querier

import (
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

const (
	// Gaps between queries start at one second and double up to an hour (RFC
	// 6762 section 5.2).
	firstGap = time.Second
	maxGap   = time.Hour
	// maxAsks bounds the questions in progress, counted once for each link.
	maxAsks = 16384
)

// extraDelays are when, after its first query, a lookup on a lossy link also
// sends a one-shot query (RFC 6762 section 5.1). Those are answered by unicast,
// which Wi-Fi repeats until it arrives, and outside the responder's limit of one
// multicast a second.
var extraDelays = [...]time.Duration{150 * time.Millisecond, 350 * time.Millisecond, 650 * time.Millisecond, 1250 * time.Millisecond}

// ask is a question in progress on one link, shared by all who want it.
type ask struct {
	name wire.Name // folded
	typ  wire.Type // see askType
	// The ask lives while lookups or watches hold it, or queries are owed.
	local, remote, watches int
	owed                   int
	// forRemote is set while only remote clients have wanted it.
	forRemote bool

	created, firstSent, lastSent, due instant
	sent, extras                      int
	// heard holds the families in which another host has just asked the same;
	// the second element is for the AAAA half of an address question.
	heard [2]inet.Families
}

// askType folds AAAA into A: an address question always asks for both, since a
// device that lacks one family is often just silent about it.
func askType(t wire.Type) wire.Type {
	if t == wire.TypeAAAA {
		return wire.TypeA
	}
	return t
}

func (a *ask) questions() []wire.Question {
	if a.typ == wire.TypeA {
		return []wire.Question{wire.NewQuestion(a.name, wire.TypeA), wire.NewQuestion(a.name, wire.TypeAAAA)}
	}
	return []wire.Question{wire.NewQuestion(a.name, a.typ)}
}

func (l *linkState) ask(name wire.Name, t wire.Type) *ask {
	for _, a := range l.asks[name] {
		if a.typ == askType(t) {
			return a
		}
	}
	return nil
}

// want returns the ask for a question, and sees that it is sent soon: at start,
// but never within a second of the last time.
func (q *Querier) want(l *linkState, name wire.Name, t wire.Type, start instant, remote bool) *ask {
	a := l.ask(name, t)
	if a == nil {
		a = &ask{name: name, typ: askType(t), created: q.now, due: never, forRemote: remote}
		if r := l.nodes[name].round(t); r != nil {
			a.lastSent = r.last
		}
		l.asks[name] = append(l.asks[name], a)
		q.askCount++
	}
	a.forRemote = a.forRemote && remote
	// A series that has backed off starts again for a new client, unless it
	// has only just asked.
	if a.due == never || a.due > start.add(firstGap) && q.now >= a.lastSent.add(firstGap) {
		a.due, a.sent, a.extras = max(start, a.lastSent.add(firstGap)), 0, 0
	}
	l.nextSend = min(l.nextSend, max(a.due, q.sendableAt(l, a.forRemote)))
	return a
}

// owe sends a question so many times although nobody waits for the answer.
func (q *Querier) owe(l *linkState, name wire.Name, t wire.Type, times int, remote bool) {
	// Half of the room is kept for those who wait.
	if q.askCount < maxAsks/2 {
		a := q.want(l, name, t, q.now, remote)
		a.owed = max(a.owed, times)
	}
}

// settle deletes an ask that nobody wants any more.
func (q *Querier) settle(l *linkState, a *ask) {
	if a.local+a.remote+a.watches+a.owed == 0 {
		without(l.asks, a.name, a)
		q.askCount--
	}
	if len(l.asks) == 0 {
		l.nextSend = never
	}
}

func (q *Querier) dropAsks(l *linkState) {
	for _, group := range l.asks {
		q.askCount -= len(group)
	}
	l.asks, l.nextSend = map[wire.Name][]*ask{}, never
}

// markSent moves the series on, after a query by this host or another.
func (q *Querier) markSent(l *linkState, a *ask) {
	gap := firstGap
	if a.sent == 0 {
		a.firstSent = q.now
	} else {
		gap = min(2*max(q.now.sub(a.lastSent), firstGap), maxGap)
	}
	a.sent++
	a.lastSent, a.due, a.heard = q.now, q.now.add(gap), [2]inet.Families{}
	a.owed = max(0, a.owed-1)
	if n := l.nodes[a.name]; n != nil {
		n.noteAsked(a.typ, q.now)
		q.startGrace(a.name)
	}
	q.settle(l, a)
}

// imminent reports whether the next query is nearer than the last one.
func (a *ask) imminent(now instant) bool {
	return a.due != never && (a.sent == 0 || a.due.sub(now) <= now.sub(a.lastSent))
}

func (a *ask) hear(t wire.Type, family inet.Families) {
	if t != wire.TypeAAAA {
		a.heard[0] |= family
	}
	if t != wire.TypeA {
		a.heard[1] |= family
	}
}

func (a *ask) heardFor(t wire.Type) inet.Families {
	if t == wire.TypeAAAA {
		return a.heard[1]
	}
	return a.heard[0]
}

// needs returns the families in which the question must still be sent.
func (a *ask) needs(l *linkState) inet.Families { return l.Families &^ (a.heard[0] & a.heard[1]) }

// extraDue returns when the next extra one-shot query is due.
func (a *ask) extraDue(l *linkState, now instant) instant {
	if now >= l.lossyUntil || a.local == 0 || a.sent == 0 || a.extras >= len(extraDelays) || isShared(a.name, a.typ) {
		return never
	}
	return a.firstSent.add(extraDelays[a.extras])
}

// passExtras uses up the extra queries that are due, and reports whether any were.
func (a *ask) passExtras(l *linkState, now instant) bool {
	before := a.extras
	for a.extraDue(l, now) <= now {
		a.extras++
	}
	return a.extras != before
}
