package llmnr

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
)

const (
	// maxQueries names are sought at once, which also bounds the packets sent.
	maxQueries = 32
	// maxCached is both types of 512 names.
	maxCached = 1024
)

var errInternal = errors.New("internal error")

// Querier finds the addresses of single-label names, and implements
// lookup.Resolver. It has sockets only while it asks. The zero value has no links.
type Querier struct {
	// simulated, if not nil, takes the place of the kernel.
	simulated system
	tasks     sync.WaitGroup

	mu     sync.Mutex
	routes inet.Routes
	links  []inet.Link
	// cache has the questions being asked, and the outcomes that still hold.
	cache   map[cacheKey]*entry
	queries int
	// ctx ends the queries when the last link goes.
	ctx    context.Context
	cancel func()
}

func (q *Querier) system() system {
	if q.simulated != nil {
		return q.simulated
	}
	return kernel{}
}

// entry is the result for a name and type. The rest is set before doneC closes.
type entry struct {
	doneC chan struct{}
	outcome
	expires time.Time
	err     error
}

func newEntry() *entry { return &entry{doneC: make(chan struct{})} }

func (e *entry) done() bool {
	select {
	case <-e.doneC:
		return true
	default:
		return false
	}
}

// complete keeps even an outcome that is not to be cached while its query goes on
// collecting replies, so that one busy client cannot take every place.
func (e *entry) complete(now time.Time, o *outcome) {
	if o != nil && !e.done() {
		e.outcome, e.expires = *o, now.Add(max(o.life, collecting))
		close(e.doneC)
	}
}

func (e *entry) fail(err error) {
	if !e.done() {
		e.err = err
		close(e.doneC)
	}
}

// SetLinks asks on exactly these interfaces, and forgets what others said.
func (q *Querier) SetLinks(interfaces []netlink.Interface) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.routes == nil {
		q.routes = q.system().NewRoutes()
	}
	if links := link.FromInterfaces(interfaces, q.routes); !reflect.DeepEqual(links, q.links) {
		q.links, q.cache = links, nil
	}
	if len(q.links) == 0 && q.cancel != nil {
		q.cancel()
		q.ctx, q.cancel = nil, nil
	}
}

// Close ends the lookups under way, and waits for them.
func (q *Querier) Close() {
	q.SetLinks(nil)
	q.tasks.Wait()
}

// Cached implements lookup.Resolver.
func (q *Querier) Cached(req lookup.Request) (lookup.Answer, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if e := q.knownLocked(keyOf(req.Question, req.Link), req.NoCache); e != nil && e.done() {
		return e.answer(q.system().Now(), &req, true), true
	}
	return lookup.Answer{}, false
}

// cacheKey is a question, and the only link to ask or 0.
type cacheKey struct {
	wire.Question
	link int32
}

// keyOf takes any type but AAAA as A, whose outcome tells whether the name exists.
func keyOf(q wire.Question, link int32) cacheKey {
	if q.Type != wire.TypeAAAA {
		q.Type = wire.TypeA
	}
	return cacheKey{wire.NewQuestion(q.Name.Fold(), q.Type), link}
}

func (k cacheKey) takes(l inet.Link) bool { return k.link == 0 || l.Index == int(k.link) }

// knownLocked returns an entry that is being asked, or else one that is cached, unless noCache.
func (q *Querier) knownLocked(key cacheKey, noCache bool) *entry {
	if !slices.ContainsFunc(q.links, key.takes) {
		e := newEntry()
		close(e.doneC)
		return e
	}
	if e := q.cache[key]; e != nil && (!e.done() || !noCache && q.system().Now().Before(e.expires)) {
		return e
	}
	return nil
}

// Resolve implements lookup.Resolver.
func (q *Querier) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	if e := q.startQuery(&req); e != nil {
		cached := e.done()
		select {
		case <-e.doneC:
			return e.answer(q.system().Now(), &req, cached)
		case <-ctx.Done():
		}
	}
	return lookup.Failure(wire.ServFail, wire.ErrorOther, "too many LLMNR questions at once")
}

// startQuery returns nil when there is no room for another query.
func (q *Querier) startQuery(req *lookup.Request) *entry {
	q.mu.Lock()
	defer q.mu.Unlock()
	asked := keyOf(req.Question, req.Link)
	if e := q.knownLocked(asked, req.NoCache); e != nil || q.queries >= maxQueries {
		return e
	}
	if q.ctx == nil {
		q.ctx, q.cancel = context.WithCancel(context.Background())
	}
	q.makeRoomLocked()
	links := slices.DeleteFunc(slices.Clone(q.links), func(l inet.Link) bool { return !asked.takes(l) })
	ctx, started := q.ctx, &query{name: req.Question.Name, links: links, ids: [2]uint16{uint16(rand.Uint32()), uint16(rand.Uint32())}}
	entries := [2]*entry{newEntry(), newEntry()}
	for i, e := range entries {
		if key := keyOf(started.question(i), req.Link); q.knownLocked(key, req.NoCache) == nil {
			q.cache[key] = e
		}
	}
	q.queries++
	q.tasks.Go(func() {
		ask(ctx, q.system(), started, entries)
		q.mu.Lock()
		defer q.mu.Unlock()
		q.queries--
	})
	return q.cache[asked]
}

// ask leaves both entries done.
func ask(ctx context.Context, system system, q *query, entries [2]*entry) {
	var err error
	guard.Run("LLMNR lookup", func() {
		err = q.run(ctx, system, func(now time.Time) {
			for i, e := range entries {
				e.complete(now, q.outcomes[i])
			}
		})
	})
	// Without an error, only a panic leaves an entry open.
	for _, e := range entries {
		e.fail(cmp.Or(err, errInternal))
	}
}

// makeRoomLocked drops misses and lapsed results first, and then any result.
func (q *Querier) makeRoomLocked() {
	if q.cache == nil {
		q.cache = map[cacheKey]*entry{}
	}
	full := func() bool { return len(q.cache)+len(addressTypes) > maxCached }
	if now := q.system().Now(); full() {
		maps.DeleteFunc(q.cache, func(_ cacheKey, e *entry) bool { return e.done() && (!e.exists || now.After(e.expires)) })
		maps.DeleteFunc(q.cache, func(_ cacheKey, e *entry) bool { return e.done() && full() })
	}
}

// answer gives NODATA for a host that lacks the type, as musl would drop its other
// answer after NXDOMAIN.
func (e *entry) answer(now time.Time, req *lookup.Request, cached bool) lookup.Answer {
	if e.err != nil {
		return lookup.Failure(wire.ServFail, wire.ErrorNetwork, "cannot ask by LLMNR: "+e.err.Error())
	}
	a := lookup.Answer{Source: lookup.FromLLMNR, Cached: cached, Link: int(req.Link)}
	if !e.exists {
		a.Rcode = wire.NXDomain
	}
	left := uint32(max(0, e.expires.Sub(now)/time.Second))
	for _, r := range e.records {
		if r.Type == req.Question.Type {
			r.Name, r.TTL = req.Question.Name, left
			a.Answers = append(a.Answers, r)
		}
	}
	return a
}
