package querier

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/socket"
)

// Service is safe for concurrent use.
type Service struct {
	// oneShot keeps off port 5353, for a process that is not the daemon.
	oneShot bool
	readers sync.WaitGroup
	// linkChanges keeps changes of the links, and the news of them, in order.
	linkChanges sync.Mutex
	routes      netlink.Routes

	mu       sync.Mutex
	querier  *Querier
	alarm    clock.Alarm
	ring     func() // wake, bound once
	waiting  map[mdns.Lookup]*waiter
	watchers map[mdns.WatchID]func(mdns.Event)
	links    map[int]*openLink
	// ephemeral and unicast are the sockets that belong to no link, by family.
	ephemeral, unicast map[inet.Families]*socket.Conn
	listener           Listener
}

// waiter is shared by all who wait for equal lookups.
type waiter struct {
	doneC  chan struct{}
	result mdns.Result
}

// New returns a service with no links.
func New(opts mdns.Options) *Service {
	s := &Service{
		querier:   NewQuerier(opts, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		waiting:   map[mdns.Lookup]*waiter{},
		watchers:  map[mdns.WatchID]func(mdns.Event){},
		links:     map[int]*openLink{},
		ephemeral: map[inet.Families]*socket.Conn{},
		unicast:   map[inet.Families]*socket.Conn{},
	}
	s.ring = s.wake
	return s
}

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
	s.mu.Lock()
	closeAll(s.ephemeral)
	closeAll(s.unicast)
	s.alarm.Set(time.Time{}, time.Time{}, s.ring)
	s.mu.Unlock()
	s.readers.Wait()
}

// do runs one event of the state machine, and carries out what comes of it.
func (s *Service) do(event func(now time.Time)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := clock.Now()
	event(now)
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
		closeAll(s.ephemeral)
	}
	s.alarm.Set(now, out.Next, s.ring)
}

func (s *Service) wake() {
	defer guard.Recover("mDNS timer")
	s.do(func(time.Time) { s.alarm.Rang() })
}

// SetOptions changes the querier's settings.
func (s *Service) SetOptions(opts mdns.Options) {
	s.do(func(time.Time) { s.querier.SetOptions(opts) })
}

// Cached answers a lookup if that takes no waiting.
func (s *Service) Cached(k mdns.Lookup) (result mdns.Result, ok bool) {
	s.do(func(now time.Time) { result, ok = s.querier.Cached(now, k) })
	return result, ok
}

// Lookup waits for the result of a lookup. It is Busy if ctx ends first.
func (s *Service) Lookup(ctx context.Context, k mdns.Lookup) (result mdns.Result) {
	var w *waiter
	s.do(func(now time.Time) {
		var done bool
		if result, done = s.querier.Start(now, k); done {
			return
		}
		key := k.Key()
		if w = s.waiting[key]; w == nil {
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
	s.do(func(now time.Time) {
		if id, err = s.querier.Watch(now, w); err == nil {
			s.watchers[id] = report
		}
	})
	if err != nil {
		return nil, err
	}
	return func() {
		s.do(func(time.Time) {
			s.querier.Unwatch(w.Name, id)
			delete(s.watchers, id)
		})
	}, nil
}

// Peek is Querier.Peek.
func (s *Service) Peek(name wire.Name, t wire.Type, link int) (found []mdns.Found) {
	s.do(func(now time.Time) { found = s.querier.Peek(now, name, t, link) })
	return found
}

// NameOf is Querier.NameOf.
func (s *Service) NameOf(addr netip.Addr) (found []mdns.Found) {
	s.do(func(now time.Time) { found = s.querier.NameOf(now, addr) })
	return found
}

// Related is Querier.Related.
func (s *Service) Related(answers []mdns.Found) (found []mdns.Found) {
	s.do(func(now time.Time) { found = s.querier.Related(now, answers) })
	return found
}

// Dump is Querier.Dump.
func (s *Service) Dump() (found []mdns.Found) {
	s.do(func(now time.Time) { found = s.querier.Dump(now) })
	return found
}

// Reconfirm is Querier.Reconfirm.
func (s *Service) Reconfirm(d mdns.Dispute) (records int) {
	s.do(func(now time.Time) { records = s.querier.Reconfirm(now, d) })
	return records
}

// Flush is Querier.Flush.
func (s *Service) Flush(name wire.Name) (records int) {
	s.do(func(now time.Time) { records = s.querier.Flush(now, name) })
	return records
}
