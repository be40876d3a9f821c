package querier

import (
	"cmp"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// maxListed bounds the questions of listings, counted once for each link. They take
	// no room from lookups and other watches.
	maxListed = 32768
	// listingDelay lets listings that begin together share a packet. It doubles with each
	// query of the last second, up to maxListingDelay, so that a stream of them does not
	// run into the rate limit. The random delay of RFC 6762 section 5.2 is left out, as
	// for lookups: a program is waiting.
	listingDelay, maxListingDelay = 10 * time.Millisecond, 80 * time.Millisecond

	// surveyTime is how long every device has to answer a question that is new on the
	// link. It is what Avahi gives them.
	surveyTime = 900 * time.Millisecond
	// recheckTime is enough after that, for as long as the cache has lost none of the
	// answers: slow devices have been heard, and newcomers announce themselves (section
	// 8.3). One that does not is still heard if it keeps to section 6's 120 ms.
	recheckTime = 200 * time.Millisecond
	// maxRecheckWait holds even if the rate limit delays that question.
	maxRecheckWait = 250 * time.Millisecond
	// longListGap is the least time between queries that cannot list all known answers.
	longListGap = time.Minute
	// quietTime without a new record shows that a burst of answers is over.
	quietTime = 150 * time.Millisecond
	// Listings that share a query settle staggerStep apart, staggerSteps at a time. The
	// dnssd backend of CUPS 2.4 sleeps 500 ms for each signal that it reads with another.
	staggerStep, staggerSteps = 2 * time.Millisecond, 8
	// maxSettleTime holds however long answers come, or the rate limit delays the question.
	maxSettleTime = 3 * time.Second

	// surveyMemory bounds the harm of an announcement that was lost.
	surveyMemory = 15 * time.Minute
	maxSurveys   = 1024
)

// surveyKey is a question whose answers are all in the cache, from surveyTime after it
// was first asked.
type surveyKey struct {
	name wire.Name
	typ  wire.Type
}

// survey is when such a question was first and last asked.
type survey struct{ first, last instant }

// unsettled is a watch that has yet to report Settled.
type unsettled struct {
	started, lastNews instant
	// due is no later than the time at which it can.
	due     instant
	stagger time.Duration
}

// families returns those that w reports.
func (w *watch) families() inet.Families { return cmp.Or(w.Only, bothFamilies) }

// report tells w of a change of e, and a listing once for each of families.
func (q *Querier) report(w *watch, e *entry, change mdns.Change, families inet.Families) {
	event := mdns.Event{Watch: w.id, Change: change, Found: e.found(q.now)}
	if !w.Listing {
		q.out.Events = append(q.out.Events, event)
		return
	}
	for _, family := range (families & w.families()).Each() {
		event.Family = family
		q.out.Events = append(q.out.Events, event)
		if w.unsettled != nil && change == mdns.Added {
			w.unsettled.lastNews = q.now
		}
	}
}

// notifyListings tells of a record that has come or gone in one family alone.
func (q *Querier) notifyListings(e *entry, change mdns.Change, family inet.Families) {
	for _, w := range q.watches[e.set.node.name] {
		if w.Listing && w.covers(e.set) {
			q.notifyOne(w, e, change, family)
		}
	}
}

func (q *Querier) isListed(e *entry) bool {
	return slices.ContainsFunc(q.watches[e.set.node.name], func(w *watch) bool { return w.Listing && w.covers(e.set) })
}

// oldestFirst lets a listing's client take the last record of a set for the newest.
func oldestFirst(entries []*entry) []*entry {
	if len(entries) < 2 {
		return entries
	}
	entries = slices.Clone(entries)
	slices.SortStableFunc(entries, func(a, b *entry) int { return cmp.Compare(a.added, b.added) })
	return entries
}

func (q *Querier) holdForListing(l *linkState, w *watch) {
	if l.listingStart <= q.now {
		queries := l.limiter.used(q.now) / max(1, len(l.Families.Each()))
		l.listingStart = q.now.add(min(listingDelay<<min(queries, 8), maxListingDelay))
	}
	nextSend := l.nextSend
	a := q.want(l, w.Name, w.Type, l.listingStart, true)
	a.watches++
	a.surveys = a.surveys || w.Settles
	if a.listings == 0 {
		q.listedCount++
	}
	a.listings++
	// Thousands may be answered from the cache in a second, and need no turn of send.
	if q.answeredForGood(l, a) {
		a.due, l.nextSend = never, nextSend
	}
}

func (q *Querier) releaseListing(a *activeQuestion) {
	a.listings--
	if a.listings == 0 {
		q.listedCount--
	}
}

// isAnsweredBy reports whether a unique record leaves w nothing to ask.
func (w *watch) isAnsweredBy(e *entry, l *linkState, a *activeQuestion) bool {
	switch missing := w.families() & l.Families &^ e.over(); {
	case !w.Listing || missing == 0:
		return true
	case w.Only != 0:
		return false
	}
	return !w.Settles || a.sent > 0
}

// IsBarelyAsked reports whether a question has yet to be sent on a link, or its first
// query has yet to have surveyTime. Silence means nothing then.
func (q *Querier) IsBarelyAsked(now time.Time, name wire.Name, t wire.Type, index int) bool {
	q.tick(now)
	return slices.ContainsFunc(q.scope(index), func(l *linkState) bool {
		a := l.activeQuestion(name.Fold(), t)
		return a != nil && a.due != never && (a.firstSent == 0 || a.sent == 1 && q.now < a.firstSent.add(surveyTime))
	})
}

// noteSurvey follows each query for a.
func (q *Querier) noteSurvey(l *linkState, a *activeQuestion) {
	if a.surveys {
		key := surveyKey{a.name, a.typ}
		s, _ := l.surveys.Get(q.now.time(), key)
		l.surveys.Limit = maxSurveys
		l.surveys.Put(q.now.time(), key, survey{cmp.Or(s.first, q.now), q.now}, surveyMemory)
	}
}

// isForListings reports whether nobody else wants a.
func (a *activeQuestion) isForListings() bool {
	return a.local+a.remote+a.owed == 0 && a.watches == a.listings
}

// putOffLongList postpones a query that would only make hundreds of devices repeat
// themselves: its known answers do not fit the rate limit, and the last one brought
// nothing new. It reports whether it did.
func (q *Querier) putOffLongList(l *linkState, a *activeQuestion) bool {
	set := l.nodes[a.name].set(a.typ)
	s, surveyed := l.surveys.Get(q.now.time(), surveyKey{a.name, a.typ})
	if set == nil || !surveyed || !a.isForListings() || q.now >= s.last.add(longListGap) {
		return false
	}
	const recordHead = 12
	size := 0
	for _, e := range set.entries {
		if e.added >= s.last {
			return false
		}
		// The data of a pointer ends in the name, which is compressed to two bytes.
		size += recordHead + max(0, len(e.data)-a.name.Len()) + 2
	}
	if size <= q.knownAnswerPackets(l, a, l.Families)*(l.MessageLimit()-wire.HeaderLen-a.name.Len()) {
		return false
	}
	a.due = s.last.add(longListGap)
	return true
}

// noteLoss follows the removal of e. Unless there was a sign that it has gone, its
// owner may still be there, and may be slow.
func (l *linkState) noteLoss(e *entry) {
	if !e.doubted && l.surveys.Len() > 0 {
		l.surveys.Delete(surveyKey{e.set.node.name, questionType(e.set.typ)})
	}
}

func (q *Querier) beginSettling(w *watch) {
	w.unsettled = &unsettled{started: q.now, stagger: staggerStep * time.Duration(len(q.unsettled)%staggerSteps)}
	w.unsettled.due = q.settleTime(w)
	q.unsettled = append(q.unsettled, w)
	q.nextSettle = min(q.nextSettle, w.unsettled.due)
}

func (q *Querier) settleDue() {
	q.nextSettle = never
	q.unsettled = slices.DeleteFunc(q.unsettled, func(w *watch) bool {
		u := w.unsettled
		if u == nil {
			return true // it has ended
		}
		if u.due <= q.now {
			u.due = q.settleTime(w)
		}
		if u.due > q.now {
			q.nextSettle = min(q.nextSettle, u.due)
			return false
		}
		w.unsettled = nil
		q.out.Events = append(q.out.Events, mdns.Event{Watch: w.id, Change: mdns.Settled})
		return true
	})
}

// settleTime returns when w will have heard all that there is, if nothing more comes.
func (q *Querier) settleTime(w *watch) instant {
	due := w.unsettled.lastNews.add(quietTime)
	for _, l := range q.scope(w.Link) {
		if l.Families&w.families() != 0 {
			due = max(due, q.answeredAt(l, w))
		}
	}
	return min(due.add(w.unsettled.stagger), w.unsettled.started.add(maxSettleTime))
}

func (q *Querier) answeredAt(l *linkState, w *watch) instant {
	a, started := l.activeQuestion(w.Name, w.Type), w.unsettled.started
	if a.due == never {
		return 0
	}
	asked := a.lastSent.add(firstGap) > started
	rechecked := a.lastSent.add(recheckTime)
	if !asked {
		rechecked = max(a.due, q.now).add(recheckTime)
	}
	// Announcements may not be heard where packets get lost, or without port 5353.
	s, surveyed := l.surveys.Get(q.now.time(), surveyKey{a.name, a.typ})
	switch {
	case surveyed && q.now >= l.lossyUntil && l.OneShot == 0:
		return max(s.first.add(surveyTime), min(rechecked, started.add(maxRecheckWait)))
	case asked:
		return cmp.Or(a.firstSent, a.lastSent).add(surveyTime)
	}
	return rechecked // to look again
}
