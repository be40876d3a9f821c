package resolve

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// stalled is an upstream that answers once it is released.
type stalled struct {
	waiting  sync.WaitGroup
	released chan struct{}
}

func (*stalled) Cached(lookup.Request) (lookup.Answer, bool) { return lookup.Answer{}, false }

func (s *stalled) Resolve(context.Context, lookup.Request) lookup.Answer {
	s.waiting.Done()
	<-s.released
	return lookup.Answer{Rcode: wire.NXDomain}
}

// BenchmarkWaitingWalk reports the stack that a lookup holds while it waits
// upstream. Over a thousand may, and stacks grow by doubling.
func BenchmarkWaitingWalk(b *testing.B) {
	const walks = 1000
	for b.Loop() {
		up := &stalled{released: make(chan struct{})}
		r := New(Sources{Now: time.Now}, &Snapshot{Policy: &policy.Config{}, Default: up})
		var before, during runtime.MemStats
		var done sync.WaitGroup
		runtime.GC()
		runtime.ReadMemStats(&before)
		up.waiting.Add(walks)
		for range walks {
			done.Go(func() { r.Resolve(context.Background(), request("www.example A")) })
		}
		up.waiting.Wait()
		runtime.ReadMemStats(&during)
		close(up.released)
		done.Wait()
		b.ReportMetric(float64(during.StackInuse-before.StackInuse)/walks, "stack-B/walk")
	}
}

// instant is an upstream whose cache has every name.
type instant struct{ answer lookup.Answer }

func (u *instant) Cached(lookup.Request) (lookup.Answer, bool)           { return u.answer, true }
func (u *instant) Resolve(context.Context, lookup.Request) lookup.Answer { return u.answer }

func cachedWalk() func() {
	r := New(Sources{Now: time.Now}, &Snapshot{Policy: &policy.Config{}, Default: new(instant)})
	req := request("www.example A")
	return func() { r.Cached(req) }
}

func TestPlainWalkAllocatesNothing(t *testing.T) {
	// The average is rounded down, so the race detector's sampling of pools passes.
	if n := testing.AllocsPerRun(100, cachedWalk()); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkCachedWalk(b *testing.B) {
	for walk := cachedWalk(); b.Loop(); {
		walk()
	}
}
