package finder

import (
	"errors"
	"slices"
	"time"

	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

const (
	// maxDomains bounds the lookups that a neighbour's list of browse domains can cause.
	maxDomains = 8
	// domainsWait is the longest that a browser waits for domains that it did not name.
	domainsWait = time.Second
)

type browser struct {
	job
	query  discovery.Query
	report func(discovery.Event)
	// transport is chosen once, so that a reload takes no items away.
	transport discovery.Transport
	// timer ends the wait for other domains, and sets waited.
	timer *time.Timer

	waited, cacheRead, settled, overLimit bool
}

// Browse reports records as they come and go, until stop is called. See api.Finder.
func (f *Finder) Browse(uid uint32, q discovery.Query, report func(discovery.Event)) (stop func(), err error) {
	if q.PreferIPP {
		report = f.withoutSpareLPD(report)
	}
	b := &browser{job: job{finder: f, uid: uid}, query: q, report: report, transport: f.transports(q.Name, q.Type, q.Transport)[0]}
	return f.start(b, func() {
		delete(f.roaming, b)
		if b.timer != nil {
			b.timer.Stop()
		}
	})
}

// lists reports whether fd has the client's items, and not domains to browse.
func (b *browser) lists(fd *feed) bool {
	return !b.query.BrowseDomains || !dnssd.IsBrowseDomainsName(fd.key.name)
}

func (b *browser) changed(fd *feed, change discovery.Change, i item) {
	if b.lists(fd) {
		b.report(discovery.Event{Change: change, Item: discovery.Item{Record: i.Record, Place: i.place}})
	} else {
		b.finder.markStale(b)
	}
}

func (b *browser) hold(name wire.Name, transport discovery.Transport) (*feed, error) {
	key := newKey(name, b.query.Type, b.query.Scope, transport)
	key.settles = true
	h, isNew, err := holdFeed(b, key)
	if isNew && b.lists(h.feed) {
		for _, i := range h.items {
			b.report(discovery.Event{Change: discovery.Added, Item: discovery.Item{Record: i.Record, Place: i.place, Cached: true}})
		}
	}
	return h.feed, err
}

func (b *browser) review() {
	main, err := b.hold(b.query.Name, b.transport)
	if err == nil && b.query.BrowseDomains {
		b.holdBrowseDomains()
	}
	releaseUnwanted(b, func(fd *feed) {
		for _, i := range fd.items {
			b.changed(fd, discovery.Removed, i)
		}
	})
	if !b.cacheRead {
		b.cacheRead = true
		b.report(discovery.Event{Change: discovery.CacheRead})
	}
	if err == nil {
		err = main.err
	}
	switch {
	case errors.Is(err, discovery.ErrLimit) && !b.overLimit:
		b.overLimit, b.settled = true, true
		b.report(discovery.Event{Change: discovery.Failed, Err: err})
	case b.settled || !main.settled:
	case err != nil:
		b.settled = true
		b.report(discovery.Event{Change: discovery.Failed, Err: err})
	case b.waited || !slices.ContainsFunc(b.holds, func(h hold) bool { return !h.settled }):
		b.settled = true
		b.report(discovery.Event{Change: discovery.Settled})
	}
}

// holdBrowseDomains asks the search domains and the link which domains to browse
// (RFC 6763 section 11), and browses them. Their failures are no concern of the client's.
func (b *browser) holdBrowseDomains() {
	f := b.finder
	if b.timer == nil {
		if f.roaming == nil {
			f.roaming = map[*browser]bool{}
		}
		f.roaming[b] = true
		b.timer = time.AfterFunc(domainsWait, func() {
			f.do(func() {
				b.waited = true
				f.markStale(b)
			})
		})
	}
	holdByPolicy := func(name wire.Name) (*feed, error) {
		return b.hold(name, f.transports(name, b.query.Type, discovery.ByPolicy)[0])
	}
	domains := []wire.Name{wire.Local}
	for _, parent := range append(f.SearchDomains(), wire.Local) {
		name, ok := dnssd.BrowseDomainsName(parent)
		if !ok {
			continue
		}
		offers, err := holdByPolicy(name)
		if err != nil {
			continue
		}
		for _, offer := range offers.items {
			domain, _ := offer.Target()
			if len(domains) <= maxDomains && !domain.IsRoot() && !slices.ContainsFunc(domains, domain.Equal) {
				domains = append(domains, domain)
			}
		}
	}
	for _, domain := range domains[1:] {
		if name, ok := b.query.Name.Rebase(wire.Local, domain); ok {
			_, _ = holdByPolicy(name)
		}
	}
}

// SearchDomains returns the search list, without the root and repeats.
func (f *Finder) SearchDomains() []wire.Name {
	var domains []wire.Name
	for _, domain := range f.sources.Policy().Search {
		if !domain.IsRoot() && !slices.ContainsFunc(domains, domain.Equal) {
			domains = append(domains, domain)
		}
	}
	return domains
}
