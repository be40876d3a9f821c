package finder

import (
	"errors"
	"slices"
	"sync/atomic"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// loopback is the index that Linux gives lo in every namespace.
	loopback = 1
	// maxAliases are followed for one feed, which also ends a loop of them.
	maxAliases = 8
	// fewFollowers fit a list.
	fewFollowers = 4
)

type feedKey struct {
	discovery.Where
	name wire.Name
	typ  wire.Type
	// settles is for browsers, which want to know when they have heard all.
	settles bool
}

// newKey leaves out what means nothing to unicast DNS, so that more can share a feed.
func newKey(name wire.Name, t wire.Type, scope dnssd.Scope, transport discovery.Transport) feedKey {
	if transport == discovery.Unicast {
		scope = dnssd.Scope{}
	}
	return feedKey{Where: discovery.Where{Scope: scope, Transport: transport}, name: name, typ: t}
}

// feed is the records of one key, oldest first. The user who opened it pays for it.
type feed struct {
	finder *Finder
	key    feedKey
	uid    uint32
	items  []item
	// origins are the key's name, and then the targets of aliases.
	origins []*origin
	// Most have one follower, but a host's address may have thousands.
	few  []reviewer
	many map[reviewer]bool

	settled bool
	// err is why unicast DNS gave no records, or that some found no room.
	err error
	// overrun is set by a source whose news found the inbox full.
	overrun atomic.Bool
}

type item struct {
	wire.Record
	place   discovery.Place
	arrival uint64
	origin  *origin
}

func (i item) cost() quota.Cost { return quota.Cost{Bytes: itemCost + i.Len()} }

// origin is one name that is watched for a feed.
type origin struct {
	// alias is the record that led to it, if any.
	alias  *item
	stops  [2]func()
	closed bool
}

func (f *Finder) feedFor(key feedKey, uid uint32) (*feed, error) {
	if fd := f.feeds[key]; fd != nil && !fd.incomplete() {
		return fd, nil
	}
	fd := &feed{finder: f, key: key, uid: uid}
	if err := fd.open(key.name, key.Scope, nil); err != nil {
		return nil, err
	}
	if f.feeds == nil {
		f.feeds = map[feedKey]*feed{}
	}
	f.feeds[key] = fd
	// What is cached is in the inbox by now, and each alias among it brings more.
	for range 1 + maxAliases {
		if !f.applyInbox() {
			break
		}
	}
	return fd, nil
}

func (fd *feed) incomplete() bool { return fd.overrun.Load() || errors.Is(fd.err, discovery.ErrLimit) }

func (fd *feed) account() quota.Account { return fd.finder.quota.Account(fd.uid) }

func (fd *feed) open(name wire.Name, scope dnssd.Scope, alias *item) error {
	if !fd.account().Take(quota.Cost{Bytes: feedCost}) {
		return discovery.ErrLimit
	}
	o := &origin{alias: alias}
	if fd.key.Transport == discovery.Unicast {
		o.stops[0] = fd.poll(o)
	} else if err := fd.watch(o, name, scope); err != nil {
		fd.account().Return(quota.Cost{Bytes: feedCost})
		return discovery.ErrLimit
	}
	fd.origins = append(fd.origins, o)
	return nil
}

func (fd *feed) watch(o *origin, name wire.Name, scope dnssd.Scope) (err error) {
	sources := &fd.finder.sources
	w := mdns.Watch{Name: name, Type: fd.key.typ, Link: scope.Link, Only: scope.Only, Listing: true, Settles: fd.key.settles && o.alias == nil}
	o.stops[0], err = sources.Links.Watch(w, func(e mdns.Event) {
		if e.Change == mdns.Settled {
			fd.post(o, fd.settle)
			return
		}
		fd.postChange(item{Record: e.Record, place: discovery.Place{Link: e.Link, Only: e.Family}, origin: o}, e.Change == mdns.Removed)
	})
	if err == nil && (scope.Link == mdns.AllLinks || scope.Link == loopback) && scope.Only != inet.IPv6 {
		o.stops[1] = sources.Loopback(name, fd.key.typ, func(r wire.Record, link int, removed bool) {
			fd.postChange(item{Record: r, place: discovery.Place{Link: link, Only: inet.IPv4}, origin: o}, removed)
		})
	}
	return err
}

// post is for any goroutine.
func (fd *feed) post(o *origin, news func()) {
	posted := fd.finder.post(func() {
		if !o.closed {
			news()
		}
	})
	if !posted && !fd.overrun.Swap(true) {
		go fd.finder.do(func() { fd.fail(discovery.ErrLimit) })
	}
}

func (fd *feed) postChange(i item, removed bool) {
	fd.post(i.origin, func() {
		switch isAlias := i.Type == wire.TypeCNAME && fd.key.typ != wire.TypeCNAME; {
		case isAlias && removed:
			fd.dropAliases(func(alias *item) bool { return alias.is(i) })
		case isAlias:
			fd.followAlias(i)
		case removed:
			fd.remove(i)
		default:
			fd.add(i)
		}
	})
}

func (i item) is(o item) bool { return i.Data == o.Data && i.place == o.place && i.origin == o.origin }

// followAlias keeps to the place where the alias was heard.
func (fd *feed) followAlias(alias item) {
	if target, ok := alias.Target(); ok && len(fd.origins) <= maxAliases {
		if err := fd.open(target, alias.place, &alias); err != nil {
			fd.fail(err)
		}
	}
}

func (fd *feed) dropAliases(gone func(alias *item) bool) {
	for _, o := range slices.Clone(fd.origins) {
		if o.alias != nil && (gone(o.alias) || o.alias.origin.closed) {
			fd.close(o)
		}
	}
}

func (fd *feed) close(o *origin) {
	o.closed = true
	for _, stop := range o.stops {
		if stop != nil {
			stop()
		}
	}
	fd.origins = slices.DeleteFunc(fd.origins, func(other *origin) bool { return other == o })
	fd.account().Return(quota.Cost{Bytes: feedCost})
	fd.removeFunc(func(i item) bool { return i.origin == o })
}

func (fd *feed) add(i item) {
	if !fd.account().Take(i.cost()) {
		fd.fail(discovery.ErrLimit)
		return
	}
	fd.finder.arrivals++
	i.arrival = fd.finder.arrivals
	fd.items = append(fd.items, i)
	fd.tell(discovery.Added, i)
}

// remove looks from the end, where the querier begins when it forgets a whole set.
func (fd *feed) remove(gone item) {
	for at := len(fd.items) - 1; at >= 0; at-- {
		if i := &fd.items[at]; i.place == gone.place && i.is(gone) {
			fd.removed(*i)
			fd.items = slices.Delete(fd.items, at, at+1)
			return
		}
	}
}

func (fd *feed) removeFunc(gone func(item) bool) {
	fd.items = slices.DeleteFunc(fd.items, func(i item) bool {
		if !gone(i) {
			return false
		}
		fd.removed(i)
		return true
	})
}

func (fd *feed) removed(i item) {
	fd.account().Return(i.cost())
	fd.tell(discovery.Removed, i)
}

func (fd *feed) settle() {
	fd.settled = true
	for r := range fd.followers {
		fd.finder.markStale(r)
	}
}

func (fd *feed) fail(err error) {
	fd.err = err
	fd.settle()
}

func (fd *feed) tell(change discovery.Change, i item) {
	for r := range fd.followers {
		r.changed(fd, change, i)
	}
}

func (fd *feed) followers(yield func(reviewer) bool) {
	for _, r := range fd.few {
		if !yield(r) {
			return
		}
	}
	for r := range fd.many {
		if !yield(r) {
			return
		}
	}
}

func (fd *feed) join(r reviewer) {
	if len(fd.few) < fewFollowers {
		fd.few = append(fd.few, r)
		return
	}
	if fd.many == nil {
		fd.many = map[reviewer]bool{}
	}
	fd.many[r] = true
}

// leave closes the feed after its last follower.
func (fd *feed) leave(r reviewer) {
	fd.few = slices.DeleteFunc(fd.few, func(other reviewer) bool { return other == r })
	delete(fd.many, r)
	if len(fd.few)+len(fd.many) > 0 {
		return
	}
	for len(fd.origins) > 0 {
		fd.close(fd.origins[0])
	}
	f := fd.finder
	if f.feeds[fd.key] == fd {
		delete(f.feeds, fd.key)
	}
	if len(f.feeds) == 0 {
		f.feeds = nil // a map never shrinks
	}
}
