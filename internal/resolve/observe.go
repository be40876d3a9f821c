package resolve

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// Frontend is the way by which a lookup came.
type Frontend string

// The frontends.
const (
	FromDNS     Frontend = "dns"
	FromNSS     Frontend = "nss"
	FromCommand Frontend = "command"
	// FromResolved is systemd-resolved's bus interface, or its varlink socket.
	FromResolved Frontend = "resolved"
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
	Frontend Frontend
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

// report tells the observers of a finished walk.
func (w *walk) report(res *result, began time.Time) {
	// Without leases every query comes this way, and so is seen.
	res.Lease = lookup.Lease{}
	d := w.Policy.Decide(w.req.Question.Name, w.req.Question.Type)
	w.r.observers.tell(Event{w.frontend, w.req, d, res.Answer, w.r.sources.Now().Sub(began)})
}

// beginStep adds a step to the trace and returns its index, or -1 if there is none.
func (w *walk) beginStep(q question, d *policy.Decision, route policy.Route) int {
	if w.steps == nil || q.aside {
		return -1
	}
	*w.steps = append(*w.steps, Step{Name: q.name, Decision: *d, Route: route})
	return len(*w.steps) - 1
}

func (w *walk) endStep(index int, res *result) {
	if index >= 0 && res != nil {
		(*w.steps)[index].Answer = res.Answer
	}
}
