package querier

import (
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
)

// The cache holds a record once for both IP versions, which lookups need not tell
// apart. For listings it also knows over which of them the record has come, and lets
// each lapse by itself. A goodbye in either ends both.

const bothFamilies = inet.IPv4 | inet.IPv6

// over returns the families in which e is alive.
func (e *entry) over() inet.Families {
	if e.otherLife > 0 {
		return bothFamilies
	}
	return e.family
}

// otherExpires is when e lapses in the family over which it did not last come.
func (e *entry) otherExpires() instant {
	if e.otherLife == 0 {
		return never
	}
	return min(e.expires, e.received.add(time.Duration(e.otherLife)*time.Millisecond))
}

// comesOver prepares e for being renewed now, and reports whether family is new to it.
func (e *entry) comesOver(family inet.Families, now instant) (isNew bool) {
	isNew = e.over()&family == 0
	other := e.otherExpires()
	if e.family != 0 && e.family != family {
		other, e.otherRefreshes = e.expires, e.refreshes
	}
	if other != never {
		e.otherLife = int32(max(1, other.sub(now).Milliseconds()))
	}
	e.family = family
	return isNew
}

// knownOver returns the families in which e is a known answer to a listing.
func (e *entry) knownOver(now instant) inet.Families {
	switch {
	case !e.isKnownAnswer(now):
		return 0
	case e.otherExpires().sub(now) <= seconds(e.ttl)/2:
		return e.family
	}
	return e.over()
}

// nextOtherRefresh is nextRefresh for the other family, which answers in the first
// alone would otherwise let lapse.
func (e *entry) nextOtherRefresh() instant {
	if e.otherLife == 0 || e.otherRefreshes >= refreshPoints || e.doubted {
		return never
	}
	return e.otherExpires().add(e.refreshAge(e.otherRefreshes) - seconds(e.ttl))
}

func (e *entry) passOtherRefreshPoints(now instant) bool {
	before := e.otherRefreshes
	for e.nextOtherRefresh() <= now {
		e.otherRefreshes++
	}
	return e.otherRefreshes != before
}

// forgetFamilies drops what was heard in families that a link no longer uses.
func (q *Querier) forgetFamilies(l *linkState, lost inet.Families) {
	for _, e := range slices.Clone(q.cache.schedule) {
		switch {
		case e.set.node.link != l || e.over()&lost == 0:
		case e.over()&^lost == 0:
			q.remove(e)
		default:
			e.family, e.otherLife = bothFamilies&^lost, 0
			q.notifyListings(e, mdns.Removed, lost)
		}
	}
}
