package upstream

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/dnssec"
)

// A machine without a battery starts with its clock in the past, and needs DNS to
// set it. A forger can repeat old signatures, but has none from the future: one by
// a trust anchor's zone that begins later than our time proves the clock behind.
// That of any other zone proves nothing, for the forger may own it.
const (
	// clockKnownFor is the least time between looks at the anchor's signatures.
	clockKnownFor = 5 * time.Second
	// maxClockSignatures bounds the work for one look.
	maxClockSignatures = 4
)

// clockCheck holds what is proved of the wall clock.
type clockCheck struct {
	f *Forwarder
	// expired says that the anchor's signatures were all found to have run out.
	expired atomic.Bool

	mu sync.Mutex
	// The time was at least earliest when the cache's clock read lookedAt, by the
	// signature of zone. earliest is zero without a proof.
	earliest, lookedAt time.Time
	zone               wire.Name
}

// lag returns by how much, at least, the clock is behind. Setting it makes that 0.
func (c *clockCheck) lag() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.earliest.IsZero() {
		return 0
	}
	return max(c.earliest.Add(c.f.cache.now().Sub(c.lookedAt)).Sub(c.f.wall()), 0)
}

// validateInTime judges a reply at the best time known, and reports whether the
// clock is behind that.
func (c *check) validateInTime(ctx context.Context, reply *wire.Message, exempt func(wire.Name) bool) (res dnssec.Result, behind bool) {
	clock := c.trust.clock
	req := dnssec.Request{Question: reply.Questions[0], Reply: reply, Now: clock.f.wall(), Source: c.source, Exempt: exempt}
	if clock.lag() > 0 {
		c.lookAtClock(ctx)
	}
	lag := clock.lag()
	if lag == 0 {
		res = c.trust.strict.Validate(ctx, req)
		if res.Verdict == lookup.Secure {
			clock.expired.Store(false)
		}
		if res.Cause == dnssec.Untimely {
			c.lookAtClock(ctx)
		}
		lag = clock.lag()
	}
	if lag == 0 {
		return res, false
	}
	req.Now, req.IgnoreInception = clock.f.wall().Add(lag), true
	return c.trust.lenient.Validate(ctx, req), true
}

// lookAtClock compares the clock with the signatures on the anchor's SOA record,
// which are the freshest in a zone.
func (c *check) lookAtClock(ctx context.Context) {
	clock, f := c.trust.clock, c.key.group.f
	zone, _ := c.trust.Anchors.Closest(c.key.name)
	wasBehind := clock.lag() > 0
	clock.mu.Lock()
	known := !clock.lookedAt.IsZero() && f.cache.now().Sub(clock.lookedAt) < clockKnownFor
	if wasBehind {
		zone = clock.zone
	}
	clock.mu.Unlock()
	if known {
		return
	}
	soa, err := c.source.Fetch(ctx, zone, wire.TypeSOA)
	if err != nil {
		return
	}
	earliest, expired := c.signedAt(ctx, soa)
	if ctx.Err() != nil {
		return
	}
	clock.mu.Lock()
	first := clock.earliest.IsZero() && !earliest.IsZero()
	clock.earliest, clock.lookedAt, clock.zone = earliest, f.cache.now(), zone
	clock.mu.Unlock()
	if first {
		f.log.Warn("the clock is behind; until it is set, signatures are checked but for their start, and no answer is secure", "at_least", clock.lag().Round(time.Second))
	}
	if !clock.expired.Swap(expired) && expired {
		f.log.Warn("the trust anchor's signatures have expired: the clock is ahead, or a server repeats old data", "zone", zone)
	}
}

// signedAt returns the start of a sound signature on soa that is in the future, or
// else whether they are all over.
func (c *check) signedAt(ctx context.Context, soa *wire.Message) (start time.Time, expired bool) {
	now, q := c.key.group.f.wall(), soa.Questions[0]
	ofType := func(t wire.Type) []wire.Record {
		return slices.DeleteFunc(slices.Clone(soa.Answers), func(r wire.Record) bool { return r.Type != t || !r.Name.Equal(q.Name) })
	}
	records, signatures := ofType(wire.TypeSOA), ofType(wire.TypeRRSIG)
	expired = len(signatures) > 0
	for _, signature := range signatures[:min(len(signatures), maxClockSignatures)] {
		begins, ends, ok := signature.SignaturePeriod(now)
		expired = expired && ok && ends.Before(now)
		if !ok || !begins.After(now) || len(records) == 0 {
			continue
		}
		// One at a time, so that a sound one does not vouch for another's date.
		alone := &wire.Message{Answers: append(slices.Clip(records), signature)}
		req := dnssec.Request{Question: q, Reply: alone, Now: begins, Source: c.source, IgnoreInception: true}
		if c.trust.lenient.Validate(ctx, req).Verdict == lookup.Secure {
			return begins, false
		}
	}
	return time.Time{}, expired
}
