package resolver

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
	"dotlocal/policy"
)

// Door is the way by which a lookup came.
type Door string

// The doors.
const (
	DoorDNS     Door = "dns"
	DoorNSS     Door = "nss"
	DoorCommand Door = "command"
)

// Step is one route taken for one name. A lookup has several when it goes
// through the search list, a fallback or an alias.
type Step struct {
	Name     wire.Name
	Decision policy.Decision
	// Route is the decision's own, or its fallback's.
	Route  policy.Route
	Answer lookup.Answer
}

// Event is a finished lookup.
type Event struct {
	Door     Door
	Request  lookup.Request
	Decision policy.Decision
	Answer   lookup.Answer
	Took     time.Duration
}

type observers struct {
	count atomic.Int32
	mu    sync.Mutex
	list  []*func(Event)
}

func (o *observers) any() bool { return o.count.Load() > 0 }

func (o *observers) tell(e Event) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, observe := range o.list {
		(*observe)(e)
	}
}

// Observe calls observe, which must not block, with each lookup until stop is
// called. Meanwhile the stub's fast path is off.
func (r *Resolver) Observe(observe func(Event)) (stop func()) {
	o := &r.observers
	change := func(edit func()) {
		o.mu.Lock()
		defer o.mu.Unlock()
		edit()
		o.count.Store(int32(len(o.list)))
	}
	change(func() { o.list = append(o.list, &observe) })
	r.generation.Advance()
	return func() {
		change(func() { o.list = slices.DeleteFunc(o.list, func(f *func(Event)) bool { return f == &observe }) })
	}
}
