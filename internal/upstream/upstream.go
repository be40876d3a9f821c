// Package upstream sends questions to upstream DNS servers and caches the answers.
//
// A question that misses the cache becomes a fetch, which identical questions
// join. A fetch has an exchange with each server that it asks, and an exchange
// has tries, each one message. Fetches have no goroutines of their own: callers,
// the socket readers and one timer move them on, each holding the Forwarder's mutex.
// Only the validation of a reply, which may wait for keys, takes a goroutine.
package upstream

import (
	cryptorand "crypto/rand"
	"crypto/x509"
	"hash/maphash"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/transport"
)

// datagrams is transport.Sockets, or a simulated network.
type datagrams interface {
	UDP(transport.Destination) transport.Transport
	Source(transport.Destination) netip.Addr
	CatchUp()
	Trim()
	Shutdown() func()
}

// Forwarder owns the cache, the sockets and the fetches of all groups.
type Forwarder struct {
	log   *slog.Logger
	cache cache
	epoch time.Time
	// wall is the clock by which signatures are judged.
	wall func() time.Time
	// canarySeed signs the names that reveal loops.
	canarySeed maphash.Seed
	waiters    sync.Pool

	mu     sync.Mutex
	closed bool
	groups []*Group
	trust  *x509.CertPool
	env    transport.Env
	udp    datagrams
	// bootstraps is replaced, never changed.
	bootstraps map[string]lookup.Bootstrap
	// open has the fetches that a question can still join; fetches has all.
	open    map[key]*fetch
	fetches list[fetch, *fetch]
	// openTries is at least the number of sockets in use.
	openTries  int
	timer      *time.Timer
	wakeAt     instant
	random     *rand.ChaCha8
	scratch    []byte
	counts     Counts
	drops      Drops
	validation validation
}

// New returns a Forwarder with no groups. It opens nothing until it is asked.
func New(log *slog.Logger) *Forwarder {
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // never fails
	f := &Forwarder{
		log:        log,
		epoch:      time.Now().Add(-time.Hour),
		wall:       time.Now,
		canarySeed: maphash.MakeSeed(),
		open:       map[key]*fetch{},
		wakeAt:     never,
		random:     rand.NewChaCha8(seed),
	}
	f.waiters.New = newWaiter
	f.cache.init(clock.Now)
	f.env.Lock, f.env.Now, f.env.Dial = &f.mu, f.now, transport.DialTCP
	f.udp = transport.NewSockets(&f.env)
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
	f.forgetEvidence()
	f.cache.forgetFailures()
}

// ResetServers forgets all that was learnt about the servers.
func (f *Forwarder) ResetServers() {
	f.mu.Lock()
	for _, g := range f.groups {
		for _, s := range g.servers {
			s.revive()
			s.forgetReplies()
		}
	}
	f.mu.Unlock()
	f.NetworkChanged()
}

// Flush empties the cache and returns how many answers it held.
func (f *Forwarder) Flush() int {
	f.forgetKeys()
	return f.cache.removeIf(func(*entry) bool { return true })
}

// FlushName drops the answers to all questions for name and returns their number.
func (f *Forwarder) FlushName(name wire.Name) int {
	f.forgetKeys() // they may be what is wrong with it
	name = name.Fold()
	return f.cache.removeIf(func(e *entry) bool { return e.key.name == name })
}

// Close fails the lookups under way and all later ones, and awaits the
// Forwarder's goroutines.
func (f *Forwarder) Close() {
	f.mu.Lock()
	f.closed = true
	for f.fetches.first != nil {
		f.fetches.first.abort(&errClosed)
	}
	f.env.CloseConnections()
	if f.timer != nil {
		f.timer.Stop()
	}
	stop := f.udp.Shutdown()
	f.mu.Unlock()
	stop()
	f.env.Workers.Wait()
}

// Unreachable reports whether a is a Group's own finding that none of its
// servers can be reached, as opposed to a failure that a server reported.
func Unreachable(a lookup.Answer) bool {
	return a.Rcode == wire.ServFail && a.Source == lookup.FromLocal &&
		a.Error != nil && a.Error.Code == wire.ErrorNoReachableAuthority
}

// NoServers reports whether a says that no server takes the question.
func NoServers(a lookup.Answer) bool { return a.Error == errNoServers.Error }

func failure(code wire.ErrorCode, text string) lookup.Answer {
	return lookup.Failure(wire.ServFail, code, text)
}

// The failures whose text never varies.
var (
	errNoServers    = failure(wire.ErrorNoReachableAuthority, "no upstream server is configured")
	errBusy         = failure(wire.ErrorOther, "too many upstream queries at once")
	errClosed       = failure(wire.ErrorNotReady, "shutting down")
	errCanceled     = failure(wire.ErrorOther, "the lookup was canceled")
	errInternal     = failure(wire.ErrorOther, "internal error")
	errSlow         = failure(wire.ErrorNetwork, "no upstream server answered this question in time")
	errUnverifiable = failure(wire.ErrorIndeterminate, "the server's reply is too incomplete to be validated")
	errLoop         = failure(wire.ErrorOther, "forwarding loop: the upstream server sends the question back")
)
