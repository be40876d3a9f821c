package llmnr

import (
	"context"
	"maps"
	"reflect"
	"sync"
	"time"

	"dotlocal/internal/clock"
	"dotlocal/internal/guard"
	"dotlocal/internal/lookup"
	"dotlocal/internal/mdns"
	"dotlocal/internal/netlinks"
	"dotlocal/internal/wire"
)

const (
	// maxFlights names are sought at once, which also bounds the packets sent.
	maxFlights = 32
	maxCached  = 512
	// missLife keeps each door and each type from paying for one miss again.
	missLife = 5 * time.Second
)

// Querier finds the addresses of single-label names, and implements
// lookup.Resolver. It has sockets only while it asks. The zero value has no links.
type Querier struct {
	tasks sync.WaitGroup

	mu    sync.Mutex
	links []mdns.Link
	// hosts has the names being sought, and the results that still hold.
	hosts   map[wire.Name]*host
	flights int
	// ctx ends the flights when the last link goes.
	ctx    context.Context
	cancel func()
}

// host is the result for a name, in both families. The rest is set before doneC closes.
type host struct {
	doneC   chan struct{}
	exists  bool
	records []wire.Record
	expires time.Time
	err     error
}

func (h *host) done() bool {
	select {
	case <-h.doneC:
		return true
	default:
		return false
	}
}

// SetLinks asks on exactly these interfaces, and forgets what others said.
func (q *Querier) SetLinks(interfaces []netlinks.Interface) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if links := linksOf(interfaces); !reflect.DeepEqual(links, q.links) {
		q.links, q.hosts = links, nil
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
	if h := q.knownLocked(req.Question.Name); h != nil && h.done() {
		return h.answer(req.Question, true), true
	}
	return lookup.Answer{}, false
}

func (q *Querier) knownLocked(name wire.Name) *host {
	if len(q.links) == 0 {
		h := &host{doneC: make(chan struct{})}
		close(h.doneC)
		return h
	}
	if h := q.hosts[name.Fold()]; h != nil && (!h.done() || clock.Now().Before(h.expires)) {
		return h
	}
	return nil
}

// Resolve implements lookup.Resolver.
func (q *Querier) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	if h := q.seek(req.Question.Name); h != nil {
		cached := h.done()
		select {
		case <-h.doneC:
			return h.answer(req.Question, cached)
		case <-ctx.Done():
		}
	}
	return lookup.Failure(wire.ServFail, wire.ErrorOther, "too many LLMNR questions at once")
}

// seek returns nil when there is no room for another flight.
func (q *Querier) seek(name wire.Name) *host {
	q.mu.Lock()
	defer q.mu.Unlock()
	if h := q.knownLocked(name); h != nil || q.flights >= maxFlights {
		return h
	}
	if q.ctx == nil {
		q.ctx, q.cancel = context.WithCancel(context.Background())
	}
	q.makeRoomLocked()
	h := &host{doneC: make(chan struct{})}
	q.hosts[name.Fold()] = h
	q.flights++
	ctx, f := q.ctx, newFlight(name, q.links, h)
	q.tasks.Go(func() {
		guard.Run("LLMNR lookup", func() { f.run(ctx) })
		f.finish()
		q.mu.Lock()
		defer q.mu.Unlock()
		q.flights--
	})
	return h
}

// makeRoomLocked drops misses and lapsed results first, and then any result.
func (q *Querier) makeRoomLocked() {
	if q.hosts == nil {
		q.hosts = map[wire.Name]*host{}
	}
	if now := clock.Now(); len(q.hosts) >= maxCached {
		maps.DeleteFunc(q.hosts, func(_ wire.Name, h *host) bool { return h.done() && (!h.exists || now.After(h.expires)) })
		maps.DeleteFunc(q.hosts, func(_ wire.Name, h *host) bool { return h.done() && len(q.hosts) >= maxCached })
	}
}

// answer gives NODATA for a host that lacks the type, as musl would drop its other
// answer after NXDOMAIN.
func (h *host) answer(question wire.Question, cached bool) lookup.Answer {
	if h.err != nil {
		return lookup.Failure(wire.ServFail, wire.ErrorNetwork, "cannot ask by LLMNR: "+h.err.Error())
	}
	a := lookup.Answer{Source: lookup.FromLLMNR, Cached: cached}
	if !h.exists {
		a.Rcode = wire.NXDomain
	}
	left := uint32(max(0, h.expires.Sub(clock.Now())/time.Second))
	for _, r := range h.records {
		if r.Type == question.Type {
			r.Name, r.TTL = question.Name, left
			a.Answers = append(a.Answers, r)
		}
	}
	return a
}
