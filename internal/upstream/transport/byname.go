package transport

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/guard"
)

const (
	// nextAddressAfter is the Connection Attempt Delay of RFC 8305 section 5.
	nextAddressAfter = 250 * time.Millisecond
	// The pause between lookups of a server that keeps failing doubles between these.
	minLookupPause = time.Second
	maxLookupPause = 4 * time.Second
)

// Locator finds a server that is given by name.
type Locator interface {
	// Locate returns at least one address, the best first, or an error. It is called
	// without Env.Lock, and ends by itself.
	Locate() ([]netip.Addr, error)
	// OnConnect tells, with Env.Lock held, where the server was reached.
	OnConnect(netip.AddrPort)
}

// finder keeps the addresses of a server, whatever their TTL, until it fails. It is
// guarded by Env.Lock. A nil one ignores successes and failures.
type finder struct {
	Locator
	addrs []netip.Addr
	// err is why the latest lookup found nothing.
	err error
	// last took the latest connection. failed is set if it has not served since a failure.
	last   netip.Addr
	failed bool
	// done is closed when the lookup under way ends. It is nil if there is none.
	done   chan struct{}
	nextAt Instant
	pause  time.Duration
}

func (f *finder) noteFailure() {
	if f != nil {
		f.failed = true
	}
}

func (f *finder) noteSuccess() {
	if f != nil {
		f.failed, f.pause, f.nextAt = false, 0, 0
	}
}

// lookUp returns a channel that is closed once the name has been looked up anew, or
// nil if it is too soon for that. A lookup that fails leaves the addresses.
func (f *finder) lookUp(env *Env) <-chan struct{} {
	if f.done != nil || env.Now() < f.nextAt {
		return f.done
	}
	f.done = make(chan struct{})
	env.Workers.Go(func() {
		var addrs []netip.Addr
		err := errBroken
		guard.Run("upstream lookup", func() { addrs, err = f.Locate() })
		env.Lock.Lock()
		defer env.Lock.Unlock()
		if err == nil {
			f.addrs = addrs
		}
		f.pause = min(max(2*f.pause, minLookupPause), maxLookupPause)
		if len(f.addrs) == 0 {
			f.pause = minLookupPause // the network may come up at any moment
		}
		close(f.done)
		f.err, f.done, f.nextAt = err, nil, env.Now()+f.pause
	})
	return f.done
}

// next returns an address that is not among tried: first the one in use or, if that
// has failed, those after it.
func (f *finder) next(tried []netip.Addr) (netip.Addr, bool) {
	start := slices.Index(f.addrs, f.last)
	if start < 0 || f.failed {
		start++
	}
	for i := range f.addrs {
		if addr := f.addrs[(start+i)%len(f.addrs)]; !slices.Contains(tried, addr) {
			return addr, true
		}
	}
	return netip.Addr{}, false
}

// attempt is the outcome of connecting to one address.
type attempt struct {
	to           netip.AddrPort
	secured, raw net.Conn
	err          error
}

// race is the attempts at one connection, which overlap as in RFC 8305.
type race struct {
	stream   *stream
	outcomes chan attempt
	tried    []netip.Addr
	running  int
	// lookedUp is set once a lookup was wanted. found is not nil while that is awaited.
	lookedUp bool
	found    <-chan struct{}
	err      error
}

// dialByName returns the first connection whose certificate is verified. The name is
// looked up if no address is known, if the last connection failed, or once all
// addresses have; those that are known are tried meanwhile.
func (s *stream) dialByName(ctx context.Context) (secured, raw net.Conn, err error) {
	r := race{stream: s, outcomes: make(chan attempt)}
	for {
		if err := r.advance(ctx); err != nil {
			return nil, nil, err
		}
		select {
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		case <-time.After(nextAddressAfter):
		case <-r.found:
			r.found = nil
		case a := <-r.outcomes:
			if a.err == nil {
				s.env.Lock.Lock()
				defer s.env.Lock.Unlock()
				s.finder.last = a.to.Addr()
				s.finder.OnConnect(a.to)
				return a.secured, a.raw, nil
			}
			r.running--
			// What a server said tells more than that another address has no route.
			if _, ofNetwork := plainError(a.err).(net.Error); r.err == nil || !ofNetwork { //nolint:errorlint // it is unwrapped
				r.err = a.err
			}
		}
	}
}

// advance starts the next attempt, and fails if there is nothing left to wait for.
func (r *race) advance(ctx context.Context) error {
	env, f := r.stream.env, r.stream.finder
	env.Lock.Lock()
	defer env.Lock.Unlock()
	if addr, ok := f.next(r.tried); ok {
		r.tried = append(r.tried, addr)
		r.running++
		env.Workers.Go(func() { r.try(ctx, addr) })
	}
	if !r.lookedUp && (f.failed || r.running == 0) {
		r.lookedUp, r.found = true, f.lookUp(env)
	}
	if r.running > 0 || r.found != nil {
		return nil
	}
	return cmp.Or(r.err, f.err)
}

func (r *race) try(ctx context.Context, addr netip.Addr) {
	to := r.stream.to
	to.Addr = netip.AddrPortFrom(addr, to.Addr.Port())
	a := attempt{to: to.Addr, err: errBroken}
	guard.Run("upstream connection", func() { a.secured, a.raw, a.err = r.stream.dialTo(ctx, to) })
	select {
	case r.outcomes <- a:
	case <-ctx.Done():
		if a.err == nil {
			_ = a.raw.Close()
		}
	}
}
