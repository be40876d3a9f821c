package browse

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/push"
)

const (
	// A poll follows the TTL by pollMargin, so that no cache answers it (RFC 8765
	// section 6.8), within these limits.
	pollMargin, minPoll, maxPoll = 2 * time.Second, 5 * time.Second, time.Hour
	// minDomainsPoll is for the list of domains to browse. Most networks have none, and
	// a home router's denial carries no TTL.
	minDomainsPoll = time.Minute
	// maxLookups are under way at once for one browser.
	maxLookups = 8
	// pushSettle is how long a new subscription has to confirm what was polled.
	pushSettle = 3 * time.Second
	// The wait before seeking a Push server again doubles between these.
	minRedial, maxRedial = 5 * time.Second, 15 * time.Minute
	dialTimeout          = 15 * time.Second
)

// Unicast is a source for ordinary DNS. It polls by TTL, except for what a DNS
// Push server tells it.
type Unicast struct {
	resolver lookup.Resolver
	ctx      context.Context
	cancel   func()
	tasks    sync.WaitGroup

	mu      sync.Mutex
	items   map[*item]bool
	queue   []*item
	lookups int
	client  *push.Client
}

// item is one question being followed.
type item struct {
	question wire.Question
	// answered takes what is polled, and feed what is pushed.
	feed     *Feed
	answered func(lookup.Answer)
	timer    *time.Timer
	queued   bool
	// pushed is nil unless there is a subscription.
	pushed      map[string]wire.Record
	unsubscribe func()
	// resubscribe is when a refused subscription may be tried again; else zero.
	resubscribe time.Time
}

// NewUnicast returns a source that asks resolver.
func NewUnicast(resolver lookup.Resolver) *Unicast {
	u := &Unicast{resolver: resolver, items: map[*item]bool{}}
	u.ctx, u.cancel = context.WithCancel(context.Background())
	return u
}

// Close waits for the lookups and the Push session. Stop the watches first.
func (u *Unicast) Close() {
	u.cancel()
	u.tasks.Wait()
}

// Watch is a Source.
func (u *Unicast) Watch(name wire.Name, t wire.Type, feed *Feed) (stop func(), err error) {
	it := &item{question: wire.NewQuestion(name, t), feed: feed}
	it.answered = it.fillFeed
	return u.start(it), nil
}

// Poll gives each answer to answered, which must not block. It is not for use with UsePush.
func (u *Unicast) Poll(name wire.Name, t wire.Type, answered func(lookup.Answer)) (stop func()) {
	return u.start(&item{question: wire.NewQuestion(name, t), answered: answered})
}

func (u *Unicast) start(it *item) (stop func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.items[it], it.timer = true, time.AfterFunc(0, func() { u.due(it) })
	if u.client != nil {
		u.subscribeLocked(it)
	}
	return func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		delete(u.items, it)
		u.queue = slices.DeleteFunc(u.queue, func(o *item) bool { return o == it })
		it.endSubscription()
		it.timer.Stop()
	}
}

func (u *Unicast) due(it *item) {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case !u.items[it] || it.queued:
	case it.pushed != nil:
		it.feed.Replace(slices.Collect(maps.Values(it.pushed)))
	default:
		if u.client != nil && !it.resubscribe.IsZero() {
			u.subscribeLocked(it) // RFC 8765 section 6.8
		}
		it.queued, u.queue = true, append(u.queue, it)
		if u.lookups < maxLookups {
			u.lookups++
			u.tasks.Go(u.work)
		}
	}
}

func (u *Unicast) work() {
	u.mu.Lock()
	defer u.mu.Unlock()
	for len(u.queue) > 0 {
		it := u.queue[0]
		u.queue = u.queue[1:]
		u.mu.Unlock()
		answer := lookup.Answer{Rcode: wire.ServFail}
		guard.Run("browsing lookup", func() { answer = u.resolver.Resolve(u.ctx, lookup.Request{Question: it.question}) })
		u.mu.Lock()
		it.queued = false
		if u.items[it] && it.pushed == nil {
			it.timer.Reset(it.take(answer))
		} else if u.items[it] {
			it.timer.Reset(pushSettle)
		}
	}
	u.lookups--
}

// take hands on an answer, and returns how long it lasts.
func (it *item) take(answer lookup.Answer) time.Duration {
	it.answered(answer)
	least := minPoll
	if dnssd.IsBrowseDomainsName(it.question.Name) {
		least = minDomainsPoll
	}
	var ttls []uint32
	for _, r := range slices.Concat(answer.Answers, answer.Authority) {
		ttls = append(ttls, r.TTL)
	}
	if len(ttls) == 0 || IsFailure(answer) {
		return least
	}
	return min(max(time.Duration(slices.Min(ttls))*time.Second+pollMargin, least), maxPoll)
}

// IsFailure reports whether an answer says nothing about the records.
func IsFailure(answer lookup.Answer) bool {
	return answer.Rcode != wire.NoError && answer.Rcode != wire.NXDomain
}

func (it *item) fillFeed(answer lookup.Answer) {
	if !IsFailure(answer) {
		it.feed.Replace(slices.DeleteFunc(slices.Clone(answer.Answers), func(r wire.Record) bool { return r.Type != it.question.Type }))
		return
	}
	why := answer.Rcode.String()
	if answer.Error != nil && answer.Error.Text != "" {
		why = wire.Printable(answer.Error.Text)
	}
	it.feed.Fail(fmt.Errorf("cannot look up %s: %s", it.question.Name.Short(), why))
}

// UsePush keeps a session from dial, whenever one is to be had, until Close.
func (u *Unicast) UsePush(dial func(context.Context) (*push.Client, error)) {
	u.tasks.Go(func() {
		defer guard.Recover("DNS Push session")
		for wait := minRedial; ; wait = min(2*wait, maxRedial) {
			ctx, cancel := context.WithTimeout(u.ctx, dialTimeout)
			client, err := dial(ctx)
			cancel()
			if err == nil {
				wait, err = minRedial, u.follow(client)
			}
			pause := wait
			if delay, ok := push.StayAway(err); ok {
				pause = max(delay, time.Second)
			}
			select {
			case <-time.After(pause):
			case <-u.ctx.Done():
				return
			}
		}
	})
}

// follow moves every question to client, and back to polling when it ends.
func (u *Unicast) follow(client *push.Client) error {
	u.setClient(client)
	select {
	case <-client.Done():
	case <-u.ctx.Done():
	}
	client.Close()
	u.setClient(nil)
	return client.Err()
}

func (u *Unicast) setClient(client *push.Client) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.client = client
	for it := range u.items {
		if client != nil {
			u.subscribeLocked(it)
		} else if it.endSubscription() {
			// Not at once: the session may be back sooner, and a cache may be stale.
			it.timer.Reset(minPoll)
		}
	}
}

func (u *Unicast) subscribeLocked(it *item) {
	if time.Now().Before(it.resubscribe) {
		return
	}
	it.pushed, it.resubscribe = map[string]wire.Record{}, time.Time{}
	it.timer.Reset(pushSettle)
	it.unsubscribe = u.client.Subscribe(it.question.Name, it.question.Type, push.Subscriber{
		Changed: func(r wire.Record, removed bool) {
			u.mu.Lock()
			defer u.mu.Unlock()
			if it.pushed == nil {
				return
			}
			if r.Type != it.question.Type { // an alias, which only the resolver follows
				it.endSubscription()
				it.timer.Reset(0)
				return
			}
			it.pushed[r.FoldedData()] = r
			if removed {
				delete(it.pushed, r.FoldedData())
			}
			// The session must not go on holding what the budget has refused.
			if full := it.feed.Change(mdns.Found{Record: r}, removed); full {
				it.endSubscription()
				it.timer.Reset(minPoll)
			}
		},
		Refused: func(told *push.RetryError) {
			u.mu.Lock()
			defer u.mu.Unlock()
			if it.endSubscription() {
				it.resubscribe = time.Now().Add(max(told.Delay, minPoll))
				it.timer.Reset(0)
			}
		},
	})
}

// endSubscription reports whether there was one.
func (it *item) endSubscription() bool {
	if it.pushed == nil {
		return false
	}
	it.pushed = nil
	it.unsubscribe()
	return true
}
