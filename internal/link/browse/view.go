// Package browse follows DNS-SD services (RFC 6763) on the link and in unicast
// domains.
//
// A View keeps exactly the records that its reader last asked for. The reader is
// a plain function from records to a result, run again after each change, so the
// chain from PTR to SRV to address needs no state of its own.
package browse

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// settleTime lets the changes that one packet or goodbye brings be read as one.
const settleTime = 25 * time.Millisecond

// ErrLimit says that a view lacks records for want of room.
var ErrLimit = errors.New("too many services are being browsed at once; the list is incomplete")

// Source fills a feed with the records of a name and type, until stop is called.
type Source func(name wire.Name, t wire.Type, feed *Feed) (stop func(), err error)

// View is for one goroutine; its feeds are for any.
type View struct {
	source   Source
	account  quota.Account
	changedC chan struct{}
	feeds    map[wire.Question]*Feed
	// round counts the readings; started is set by one that began a feed.
	round   int
	started bool

	// mu guards the rest, and the contents of the feeds.
	mu      sync.Mutex
	arrival int
	limited bool
}

// Feed holds the records of one question. Its methods never block.
type Feed struct {
	view  *View
	stop  func()
	round int

	records map[recordKey]arrived
	err     error
	closed  bool
}

type recordKey struct {
	link int
	data string
}

type arrived struct {
	mdns.Found
	order int
}

func keyOf(f mdns.Found) recordKey { return recordKey{f.Link, f.FoldedData()} }

func costOf(f mdns.Found) quota.Cost {
	const overhead = 256
	return quota.Cost{Bytes: overhead + f.Len()}
}

// NewView returns a view whose watches and records are charged to account.
func NewView(source Source, account quota.Account) *View {
	return &View{source: source, account: account, changedC: make(chan struct{}, 1), feeds: map[wire.Question]*Feed{}}
}

// Read calls read, and then drops the feeds that it did not ask for.
func (v *View) Read(read func()) {
	// A new feed may bring cached records, which lead to further feeds.
	for v.started = true; v.started; {
		v.round, v.started = v.round+1, false
		read()
	}
	for q, f := range v.feeds {
		if f.round != v.round {
			delete(v.feeds, q)
			f.close()
		}
	}
}

// Close drops every feed.
func (v *View) Close() { v.Read(func() {}) }

// Wait reports true after a change or a value from also, and false when ctx ends.
func (v *View) Wait(ctx context.Context, also <-chan time.Time) bool {
	select {
	case <-v.changedC:
	case <-also:
	case <-ctx.Done():
		return false
	}
	select {
	case <-time.After(settleTime):
	case <-ctx.Done():
	}
	select {
	case <-v.changedC:
	default:
	}
	return ctx.Err() == nil
}

// Records returns what is known of a name and type, the newest first, and any
// reason why that may be nothing. It is for the function given to Read.
func (v *View) Records(name wire.Name, t wire.Type) ([]mdns.Found, error) {
	q := wire.NewQuestion(name.Fold(), t)
	f := v.feeds[q]
	if f == nil {
		var err error
		f, err = v.open(name, t)
		if err != nil {
			return nil, err
		}
		v.feeds[q], v.started = f, true
	}
	f.round = v.round
	v.mu.Lock()
	defer v.mu.Unlock()
	var found []mdns.Found
	for _, r := range slices.SortedFunc(maps.Values(f.records), func(a, b arrived) int { return cmp.Compare(b.order, a.order) }) {
		if r.Type == t {
			found = append(found, r.Found)
		}
	}
	return found, f.err
}

func (v *View) open(name wire.Name, t wire.Type) (f *Feed, err error) {
	err = ErrLimit
	if v.account.Take(quota.Cost{Count: 1}) {
		f = &Feed{view: v, records: map[recordKey]arrived{}}
		f.stop, err = v.source(name, t, f)
		if err != nil {
			v.account.Return(quota.Cost{Count: 1})
		}
	}
	if errors.Is(err, ErrLimit) || errors.Is(err, mdns.ErrTooManyWatches) {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.limited, err = true, ErrLimit
	}
	return f, err
}

// Limited reports whether a feed or a record has ever been refused.
func (v *View) Limited() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.limited
}

func (f *Feed) close() {
	f.stop()
	f.view.mu.Lock()
	defer f.view.mu.Unlock()
	for key := range f.records {
		f.removeLocked(key)
	}
	f.closed = true
	f.view.account.Return(quota.Cost{Count: 1})
}

// edit changes the feed, and wakes the view.
func (f *Feed) edit(change func()) {
	f.view.mu.Lock()
	defer f.view.mu.Unlock()
	if f.closed {
		return
	}
	change()
	wake.Send(f.view.changedC)
}

// Change adds or removes one record, and reports whether it found no room.
func (f *Feed) Change(r mdns.Found, removed bool) (full bool) {
	f.edit(func() {
		if removed {
			f.removeLocked(keyOf(r))
		} else {
			full = f.addLocked(r)
		}
	})
	return full
}

// Replace sets all the records, which belong to no link.
func (f *Feed) Replace(records []wire.Record) {
	f.edit(func() {
		stale := maps.Clone(f.records)
		for _, r := range records {
			delete(stale, keyOf(mdns.Found{Record: r}))
		}
		for key := range stale {
			f.removeLocked(key)
		}
		for _, r := range records {
			f.addLocked(mdns.Found{Record: r})
		}
		f.err = nil
	})
}

// Fail notes why the records could not be had. Those already known stay.
func (f *Feed) Fail(err error) { f.edit(func() { f.err = err }) }

func (f *Feed) addLocked(r mdns.Found) (full bool) {
	v, key := f.view, keyOf(r)
	if _, known := f.records[key]; known {
		return false
	}
	if !v.account.Take(costOf(r)) {
		v.limited = true
		return true
	}
	v.arrival++
	f.records[key], f.err = arrived{r, v.arrival}, nil
	return false
}

func (f *Feed) removeLocked(key recordKey) {
	if r, ok := f.records[key]; ok {
		delete(f.records, key)
		f.view.account.Return(costOf(r.Found))
	}
}
