// Package upstream sends questions to upstream DNS servers and caches the answers.
//
// A question that misses the cache becomes a flight, which identical questions
// join. A flight has an exchange with each server that it asks, and an exchange
// has tries, each one message. Flights have no goroutines of their own: callers,
// the socket readers and one timer move them on, each holding the Forwarder's mutex.
package upstream

import (
	"context"
	cryptorand "crypto/rand"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/config/cafile"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Forwarder owns the cache, the sockets and the flights of all groups.
type Forwarder struct {
	log   *slog.Logger
	cache cache
	epoch time.Time
	// canarySeed signs the names that reveal loops.
	canarySeed maphash.Seed
	dial       func(ctx context.Context, network, address string) (net.Conn, error)
	workers    sync.WaitGroup
	waiters    sync.Pool

	mu      sync.Mutex
	closed  bool
	groups  []*Group
	trust   cafile.Authorities
	udp     datagrams
	streams map[*stream]struct{}
	// open has the flights that a question can still join; flights has all.
	open    map[key]*flight
	flights list[flight, *flight]
	// openTries is at least the number of sockets in use.
	openTries int
	timer     *time.Timer
	wakeAt    instant
	random    *rand.ChaCha8
	scratch   []byte
	counts    Counts
	drops     Drops
}

// New returns a Forwarder with no groups. It opens nothing until it is asked.
func New(log *slog.Logger) *Forwarder {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // never fails
	f := &Forwarder{
		log:        log,
		epoch:      time.Now().Add(-time.Hour),
		canarySeed: maphash.MakeSeed(),
		dial:       (&net.Dialer{KeepAlive: -1}).DialContext,
		streams:    map[*stream]struct{}{},
		open:       map[key]*flight{},
		wakeAt:     never,
		random:     rand.NewChaCha8(seed),
	}
	f.waiters.New = newWaiter
	f.cache.init(clock.Now)
	f.udp = &socketPool{f: f}
	return f
}

// NetworkChanged says that links or addresses have changed. Servers that were
// given up are asked again at once, and connections are made anew. A group
// that is now reached from another address is flushed: many networks have a
// server at 192.168.1.1, and each knows other names.
func (f *Forwarder) NetworkChanged() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, g := range f.groups {
		moved := false
		for _, s := range g.servers {
			moved = s.reconsider() || moved
		}
		if moved {
			g.flush()
		}
		g.failFastUntil = 0
	}
	f.cache.forgetFailures()
}

// Flush empties the cache and returns how many answers it held.
func (f *Forwarder) Flush() int {
	return f.cache.removeIf(func(*entry) bool { return true })
}

// FlushName drops the answers to all questions for name and returns their number.
func (f *Forwarder) FlushName(name wire.Name) int {
	name = name.Fold()
	return f.cache.removeIf(func(e *entry) bool { return e.key.name == name })
}

// Close fails the lookups under way and all later ones, and awaits the
// Forwarder's goroutines.
func (f *Forwarder) Close() {
	f.mu.Lock()
	f.closed = true
	for f.flights.first != nil {
		f.flights.first.abort(&errClosed)
	}
	for c := range f.streams {
		c.close()
	}
	if f.timer != nil {
		f.timer.Stop()
	}
	stop := f.udp.shutdown()
	f.mu.Unlock()
	stop()
	f.workers.Wait()
}

// Unreachable reports whether a is a Group's own finding that none of its
// servers can be reached, as opposed to a failure that a server reported.
func Unreachable(a lookup.Answer) bool {
	return a.Rcode == wire.ServFail && a.Source == lookup.FromLocal &&
		a.Error != nil && a.Error.Code == wire.ErrorNoReachableAuthority
}

func failure(code wire.ErrorCode, text string) lookup.Answer {
	return lookup.Failure(wire.ServFail, code, text)
}

// The failures whose text never varies.
var (
	errNoServers = failure(wire.ErrorNoReachableAuthority, "no upstream server is configured")
	errBusy      = failure(wire.ErrorOther, "too many upstream queries at once")
	errClosed    = failure(wire.ErrorNotReady, "shutting down")
	errCanceled  = failure(wire.ErrorOther, "the lookup was canceled")
	errInternal  = failure(wire.ErrorOther, "internal error")
	errSlow      = failure(wire.ErrorNetwork, "no upstream server answered this question in time")
	errLoop      = failure(wire.ErrorOther, "forwarding loop: the upstream server sends the question back")
)
