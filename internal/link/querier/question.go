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
	// maxActive bounds the questions in progress, counted once for each link.
	maxActive = 16384
)

// extraDelays are when, after its first query, a lookup on a lossy link also
// sends a one-shot query (RFC 6762 section 5.1). Those are answered by unicast,
// which Wi-Fi repeats until it arrives, and outside the responder's limit of one
// multicast a second.
var extraDelays = [...]time.Duration{150 * time.Millisecond, 350 * time.Millisecond, 650 * time.Millisecond, 1250 * time.Millisecond}

// activeQuestion is in progress on one link, shared by all who want it.
type activeQuestion struct {
	name wire.Name // folded
	typ  wire.Type // see askType
	// It lives while lookups or watches hold it, or queries are owed.
	local, remote, watches int
	owed                   int
	// listings are among the watches. surveys is set once one of them has been to settle.
	listings int
	surveys  bool
	// forRemote is set while only remote clients and listings have wanted it.
	forRemote bool

	created, firstSent, lastSent, due instant
	sent, extras                      int
	// heard holds the families in which another host has just asked the same;
	// the second element is for the AAAA half of an address question.
	heard [2]inet.Families
}

// questionType folds AAAA into A: an address question always asks for both, since a
// device that lacks one family is often just silent about it.
func questionType(t wire.Type) wire.Type {
	if t == wire.TypeAAAA {
		return wire.TypeA
	}
	return t
}

func (a *activeQuestion) questions() []wire.Question {
	if a.typ == wire.TypeA {
		return []wire.Question{wire.NewQuestion(a.name, wire.TypeA), wire.NewQuestion(a.name, wire.TypeAAAA)}
	}
	return []wire.Question{wire.NewQuestion(a.name, a.typ)}
}

func (l *linkState) activeQuestion(name wire.Name, t wire.Type) *activeQuestion {
	for _, a := range l.active[name] {
		if a.typ == questionType(t) {
			return a
		}
	}
	return nil
}

// want returns the active question, and sees that it is sent soon: at start,
// but never within a second of the last time.
func (q *Querier) want(l *linkState, name wire.Name, t wire.Type, start instant, remote bool) *activeQuestion {
	a := l.activeQuestion(name, t)
	if a == nil {
		a = &activeQuestion{name: name, typ: questionType(t), created: q.now, due: never, forRemote: remote}
		if r := l.nodes[name].round(t); r != nil {
			a.lastSent = r.last
		}
		l.active[name] = append(l.active[name], a)
		q.activeCount++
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

// unlistedCount is what maxActive bounds.
func (q *Querier) unlistedCount() int { return q.activeCount - q.listedCount }

// owe sends a question so many times although nobody waits for the answer.
func (q *Querier) owe(l *linkState, name wire.Name, t wire.Type, times int, remote bool) {
	// Half of the room is kept for those who wait.
	if q.unlistedCount() < maxActive/2 {
		a := q.want(l, name, t, q.now, remote)
		a.owed = max(a.owed, times)
	}
}

// dropIfUnwanted deletes a question that nobody wants any more.
func (q *Querier) dropIfUnwanted(l *linkState, a *activeQuestion) {
	if a.local+a.remote+a.watches+a.owed == 0 {
		without(l.active, a.name, a)
		q.activeCount--
	}
	if len(l.active) == 0 {
		l.nextSend = never
	}
}

func (q *Querier) dropQuestions(l *linkState) {
	for _, group := range l.active {
		q.activeCount -= len(group)
		for _, a := range group {
			q.listedCount -= min(a.listings, 1)
		}
	}
	l.active, l.nextSend = map[wire.Name][]*activeQuestion{}, never
}

// markSent moves the series on, after a query by this host or another.
func (q *Querier) markSent(l *linkState, a *activeQuestion) {
	gap := firstGap
	if a.sent == 0 {
		a.firstSent = q.now
	} else {
		gap = min(2*max(q.now.sub(a.lastSent), firstGap), maxGap)
	}
	a.sent++
	a.lastSent, a.due, a.heard = q.now, q.now.add(gap), [2]inet.Families{}
	a.owed = max(0, a.owed-1)
	q.noteSurvey(l, a)
	if n := l.nodes[a.name]; n != nil {
		n.noteAsked(a.typ, q.now)
		q.startGrace(a.name)
	}
	q.dropIfUnwanted(l, a)
}

// imminent reports whether the next query is nearer than the last one.
func (a *activeQuestion) imminent(now instant) bool {
	return a.due != never && (a.sent == 0 || a.due.sub(now) <= now.sub(a.lastSent))
}

func (a *activeQuestion) hear(t wire.Type, family inet.Families) {
	if t != wire.TypeAAAA {
		a.heard[0] |= family
	}
	if t != wire.TypeA {
		a.heard[1] |= family
	}
}

func (a *activeQuestion) heardFor(t wire.Type) inet.Families {
	if t == wire.TypeAAAA {
		return a.heard[1]
	}
	return a.heard[0]
}

// needs returns the families in which the question must still be sent.
func (a *activeQuestion) needs(l *linkState) inet.Families {
	return l.Families &^ (a.heard[0] & a.heard[1])
}

// extraDue returns when the next extra one-shot query is due.
func (a *activeQuestion) extraDue(l *linkState, now instant) instant {
	if now >= l.lossyUntil || a.local == 0 || a.sent == 0 || a.extras >= len(extraDelays) || isShared(a.name, a.typ) {
		return never
	}
	return a.firstSent.add(extraDelays[a.extras])
}

// passExtras uses up the extra queries that are due, and reports whether any were.
func (a *activeQuestion) passExtras(l *linkState, now instant) bool {
	before := a.extras
	for a.extraDue(l, now) <= now {
		a.extras++
	}
	return a.extras != before
}
