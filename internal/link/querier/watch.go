package querier

import (
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// maxWatches lets a browser follow the SRV, TXT and addresses of 1,000 services.
	maxWatches = 4096
	// A continuous query starts 20-120 ms late (RFC 6762 section 5.2).
	minFirstDelay, firstDelaySpread = 20 * time.Millisecond, 100 * time.Millisecond
	// Records are refreshed at 80, 85, 90 and 95% of their TTL, each up to 2%
	// later (RFC 6762 section 5.2).
	firstRefreshPercent, refreshStepPercent, refreshPoints, refreshJitterPercent = 80, 5, 4, 2
)

type watch struct {
	mdns.Watch
	id        mdns.WatchID
	unsettled *unsettled
}

func (w *watch) covers(s *rrset) bool {
	return s.node.link.in(w.Link) && (s.answers(w.Type) || s.typ == wire.TypeCNAME)
}

// Watch starts a continuous query. What is already cached is reported as Added.
func (q *Querier) Watch(now time.Time, spec mdns.Watch) (mdns.WatchID, error) {
	q.tick(now)
	full := q.watchCount-q.listingCount >= maxWatches || q.unlistedCount() >= maxActive
	if spec.Listing {
		full = max(q.listingCount, q.listedCount) >= maxListed
	}
	if full {
		return 0, mdns.ErrTooManyWatches
	}
	spec.Name = spec.Name.Fold()
	q.lastWatch++
	w := &watch{Watch: spec, id: q.lastWatch}
	q.watches[w.Name] = append(q.watches[w.Name], w)
	q.watchCount++
	if w.Listing {
		q.listingCount++
	}
	for _, l := range q.scope(w.Link) {
		q.holdForWatch(l, w)
		n := l.nodes[w.Name]
		if n == nil {
			continue
		}
		q.cache.use(n)
		for _, s := range n.sets {
			if w.covers(s) {
				for _, e := range oldestFirst(s.entries) {
					q.report(w, e, mdns.Added, e.over())
					q.reschedule(e)
				}
			}
		}
	}
	if w.Settles {
		q.beginSettling(w)
	}
	return w.id, nil
}

// Unwatch ends the watch that Watch started for name.
func (q *Querier) Unwatch(name wire.Name, id mdns.WatchID) {
	name = name.Fold()
	i := slices.IndexFunc(q.watches[name], func(w *watch) bool { return w.id == id })
	if i < 0 {
		return
	}
	w := q.watches[name][i]
	without(q.watches, name, w)
	q.watchCount--
	if w.Listing {
		q.listingCount--
	}
	w.unsettled = nil
	for _, l := range q.scope(w.Link) {
		a := l.activeQuestion(name, w.Type)
		a.watches--
		if w.Listing {
			q.releaseListing(a)
		}
		q.dropIfUnwanted(l, a)
	}
}

// firstQueryTime is the same for watches begun together, so that they share packets.
func (q *Querier) firstQueryTime(l *linkState) instant {
	if l.watchStart < q.now.add(minFirstDelay) {
		l.watchStart = q.now.add(minFirstDelay + time.Duration(q.rand.Int64N(int64(firstDelaySpread))))
	}
	return l.watchStart
}

func (q *Querier) holdForWatch(l *linkState, w *watch) {
	if w.Listing {
		q.holdForListing(l, w)
		return
	}
	q.want(l, w.Name, w.Type, q.firstQueryTime(l), w.Remote).watches++
}

// answeredForGood reports whether only watches want a, and each has a unique
// answer: their series then stops (RFC 6762 section 5.2).
func (q *Querier) answeredForGood(l *linkState, a *activeQuestion) bool {
	if a.local+a.remote+a.owed > 0 {
		return false
	}
	for _, w := range q.watches[a.name] {
		if questionType(w.Type) != a.typ || !l.in(w.Link) {
			continue
		}
		if s := l.nodes[a.name].set(w.Type); s == nil || !s.newest().unique || !w.isAnsweredBy(s.newest(), l, a) {
			return false
		}
	}
	return true
}

func (q *Querier) notify(e *entry, change mdns.Change) {
	for _, w := range q.watches[e.set.node.name] {
		if w.covers(e.set) {
			q.notifyOne(w, e, change, e.over())
		}
	}
}

func (q *Querier) notifyOne(w *watch, e *entry, change mdns.Change, families inet.Families) {
	q.report(w, e, change, families)
	// A series that a unique answer stopped goes on when that is gone.
	l := e.set.node.link
	gone := len(e.set.entries) == 0 || w.Listing && change == mdns.Removed
	if a := l.activeQuestion(w.Name, w.Type); gone && a != nil && a.due == never {
		q.want(l, w.Name, w.Type, q.firstQueryTime(l), w.givesWay())
	}
}

// givesWay reports whether this machine's lookups go first.
func (w *watch) givesWay() bool { return w.Remote || w.Listing }

func (q *Querier) watcherOf(e *entry) *watch {
	for _, w := range q.watches[e.set.node.name] {
		if w.covers(e.set) {
			return w
		}
	}
	return nil
}

func (e *entry) nextRefresh() instant {
	if e.refreshes >= refreshPoints || e.doubted {
		return never
	}
	return e.received.add(e.refreshAge(e.refreshes))
}

func (e *entry) refreshAge(point uint8) time.Duration {
	return seconds(e.ttl) / 100 * time.Duration(firstRefreshPercent+refreshStepPercent*point)
}

// passRefreshPoints uses up the points that now has passed, and reports whether
// there were any.
func (e *entry) passRefreshPoints(now instant) bool {
	before := e.refreshes
	for e.nextRefresh() <= now {
		e.refreshes++
	}
	return e.refreshes != before
}

func (q *Querier) reschedule(e *entry) {
	due, refresh := min(e.expires, e.otherExpires()), e.nextRefresh()
	if other := e.nextOtherRefresh(); other < refresh && q.isListed(e) {
		refresh = other
	}
	if refresh != never && q.watcherOf(e) != nil {
		jitter := time.Duration(q.rand.Int64N(int64(seconds(e.ttl) / 100 * refreshJitterPercent)))
		due = min(due, max(refresh.add(jitter), q.now+1))
	}
	q.cache.setDue(e, due)
}

// maintain expires records, and refreshes those that are watched.
func (q *Querier) maintain() {
	for q.cache.nextDue() <= q.now {
		e := q.cache.schedule[0]
		if e.expires <= q.now {
			q.remove(e)
			continue
		}
		if e.otherExpires() <= q.now {
			e.otherLife = 0
			e.set.node.link.noteLoss(e)
			q.notifyListings(e, mdns.Removed, bothFamilies&^e.family)
		}
		if w := q.watcherOf(e); w != nil {
			forOther := q.isListed(e) && e.passOtherRefreshPoints(q.now)
			if e.passRefreshPoints(q.now) || forOther {
				q.owe(e.set.node.link, w.Name, w.Type, 1, w.givesWay())
			}
		}
		q.reschedule(e)
	}
}
