package querier

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
)

// Service runs a Querier on sockets and a clock, and lends those sockets to the
// responder. It is safe for concurrent use.
type Service struct {
	system link.System
	// oneShot keeps off port 5353, for a process that is not the daemon.
	oneShot bool
	routes  inet.Routes
	// linkChanges keeps changes of the links, and the news of them, in order.
	linkChanges sync.Mutex

	// loop guards the rest.
	loop     *link.Loop
	sockets  *link.Sockets
	querier  *Querier
	waiting  map[mdns.Lookup]*waiter
	watchers map[mdns.WatchID]func(mdns.Event)
	links    map[int]*openLink
	listener Listener
}

// waiter is shared by all who wait for equal lookups.
type waiter struct {
	doneC  chan struct{}
	result mdns.Result
}

// New returns a service with no links.
func New(opts mdns.Options) *Service { return NewOn(link.Kernel{}, opts) }

// NewOn is New on any system.
func NewOn(system link.System, opts mdns.Options) *Service {
	s := &Service{
		system:   system,
		routes:   system.NewRoutes(),
		querier:  NewQuerier(opts, system.NewRand()),
		waiting:  map[mdns.Lookup]*waiter{},
		watchers: map[mdns.WatchID]func(mdns.Event){},
	}
	s.loop = link.NewLoop(system, link.Protocol{Name: "mDNS", Advance: s.advance})
	s.sockets = link.NewSockets(s.loop, mdns.Group, s.receive)
	return s
}

// System returns what s runs on.
func (s *Service) System() link.System { return s.system }

// NewOneShot returns a service that only sends one-shot queries (RFC 6762
// section 5.1), and so neither joins a group nor binds port 5353.
func NewOneShot(opts mdns.Options) *Service {
	s := New(opts)
	s.oneShot = true
	return s
}

// Close leaves every link and waits for the readers.
func (s *Service) Close() {
	s.SetLinks(nil)
	s.loop.Stop(func(time.Time) { s.sockets.Close() })
}

func (s *Service) advance(now time.Time) (next time.Time) {
	out := s.querier.Advance(now)
	for _, p := range out.Packets {
		s.send(p)
	}
	for _, f := range out.Finished {
		if w := s.waiting[f.Lookup]; w != nil {
			delete(s.waiting, f.Lookup)
			w.result = f.Result
			close(w.doneC)
		}
	}
	for _, e := range out.Events {
		if watcher := s.watchers[e.Watch]; watcher != nil {
			watcher(e)
		}
	}
	if !out.AwaitsOneShot {
		s.sockets.CloseEphemeral()
	}
	return out.Next
}

// SetOptions changes the querier's settings.
func (s *Service) SetOptions(opts mdns.Options) {
	s.loop.Do(func(time.Time) { s.querier.SetOptions(opts) })
}

// Cached answers a lookup if that takes no waiting.
func (s *Service) Cached(k mdns.Lookup) (result mdns.Result, ok bool) {
	s.loop.Do(func(now time.Time) { result, ok = s.querier.Cached(now, k) })
	return result, ok
}

// Lookup waits for the result of a lookup. It is Busy if ctx ends first.
func (s *Service) Lookup(ctx context.Context, k mdns.Lookup) (result mdns.Result) {
	var w *waiter
	s.loop.Do(func(now time.Time) {
		var done bool
		result, done = s.querier.Start(now, k)
		if done {
			return
		}
		key := k.Key()
		w = s.waiting[key]
		if w == nil {
			w = &waiter{doneC: make(chan struct{})}
			s.waiting[key] = w
		}
	})
	if w == nil {
		return result
	}
	select {
	case <-w.doneC:
		return w.result
	case <-ctx.Done():
		return mdns.Result{Outcome: mdns.Busy}
	}
}

// Watch runs a continuous query until stop is called. report is called with the
// service locked, the first times before Watch returns: it must neither block
// nor call the service.
func (s *Service) Watch(w mdns.Watch, report func(mdns.Event)) (stop func(), err error) {
	var id mdns.WatchID
	s.loop.Do(func(now time.Time) {
		id, err = s.querier.Watch(now, w)
		if err == nil {
			s.watchers[id] = report
		}
	})
	if err != nil {
		return nil, err
	}
	return func() {
		s.loop.Do(func(time.Time) {
			s.querier.Unwatch(w.Name, id)
			delete(s.watchers, id)
		})
	}, nil
}

// IsBarelyAsked is Querier.IsBarelyAsked.
func (s *Service) IsBarelyAsked(name wire.Name, t wire.Type, ifIndex int) (barely bool) {
	s.loop.Do(func(now time.Time) { barely = s.querier.IsBarelyAsked(now, name, t, ifIndex) })
	return barely
}

// Peek is Querier.Peek.
func (s *Service) Peek(name wire.Name, t wire.Type, ifIndex int) (found []mdns.Found) {
	s.loop.Do(func(now time.Time) { found = s.querier.Peek(now, name, t, ifIndex) })
	return found
}

// NameOf is Querier.NameOf.
func (s *Service) NameOf(addr netip.Addr) (found []mdns.Found) {
	s.loop.Do(func(now time.Time) { found = s.querier.NameOf(now, addr) })
	return found
}

// Related is Querier.Related.
func (s *Service) Related(answers []mdns.Found) (found []mdns.Found) {
	s.loop.Do(func(now time.Time) { found = s.querier.Related(now, answers) })
	return found
}

// Dump is Querier.Dump.
func (s *Service) Dump() (found []mdns.Found) {
	s.loop.Do(func(now time.Time) { found = s.querier.Dump(now) })
	return found
}

// Reconfirm is Querier.Reconfirm.
func (s *Service) Reconfirm(d mdns.Dispute) (records int) {
	s.loop.Do(func(now time.Time) { records = s.querier.Reconfirm(now, d) })
	return records
}

// Flush is Querier.Flush.
func (s *Service) Flush(name wire.Name) (records int) {
	s.loop.Do(func(now time.Time) { records = s.querier.Flush(now, name) })
	return records
}
