package publish

import (
	"slices"
	"sync"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/responder"
)

// loopback is a copy of what the responder has on that interface. Its watchers outlast
// the responder being turned off.
type loopback struct {
	mu sync.Mutex
	// records has one twice if both the host and a group publish it.
	records  map[wire.Name][]responder.LoopbackChange
	watchers map[wire.Name][]*loopbackWatcher
}

type loopbackWatcher struct {
	typ    wire.Type
	report func(responder.LoopbackChange)
}

func (w *loopbackWatcher) offer(c responder.LoopbackChange) {
	if c.Type == w.typ || w.typ == wire.TypeANY || c.Type == wire.TypeCNAME {
		w.report(c)
	}
}

func (l *loopback) apply(c responder.LoopbackChange) {
	l.mu.Lock()
	defer l.mu.Unlock()
	name := c.Name.Fold()
	others := l.records[name]
	if c.Removed {
		i := slices.IndexFunc(others, func(o responder.LoopbackChange) bool { return o.Record == c.Record })
		others = slices.Delete(others, i, i+1)
		setList(&l.records, name, others)
	} else {
		setList(&l.records, name, append(others, c))
	}
	if len(l.watchers[name]) == 0 || hasRecord(others, c.Record) {
		return
	}
	for _, w := range l.watchers[name] {
		w.offer(c)
	}
}

func hasRecord(list []responder.LoopbackChange, r wire.Record) bool {
	return slices.ContainsFunc(list, func(o responder.LoopbackChange) bool { return o.Type == r.Type && o.Data == r.Data })
}

// setList keeps no empty list, and makes the map only when there is a use for it.
func setList[T any](index *map[wire.Name][]T, name wire.Name, list []T) {
	if len(list) == 0 {
		delete(*index, name)
		return
	}
	if *index == nil {
		*index = map[wire.Name][]T{}
	}
	(*index)[name] = list
}

// WatchLoopback follows the records of a name and type, and any CNAME there, on the
// loopback interface. report must neither block nor call the Publisher.
func (p *Publisher) WatchLoopback(name wire.Name, t wire.Type, report func(responder.LoopbackChange)) (stop func()) {
	l, w, name := &p.loopback, &loopbackWatcher{t, report}, name.Fold()
	l.mu.Lock()
	defer l.mu.Unlock()
	setList(&l.watchers, name, append(l.watchers[name], w))
	seen := map[wire.Record]bool{}
	for _, c := range l.records[name] {
		if key := (wire.Record{Type: c.Type, Data: c.Data}); !seen[key] {
			seen[key] = true
			w.offer(c)
		}
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		setList(&l.watchers, name, slices.DeleteFunc(l.watchers[name], func(o *loopbackWatcher) bool { return o == w }))
	}
}

// ServiceOrigin is Local for an instance here whose SRV record points at this machine.
func (p *Publisher) ServiceOrigin(scope dnssd.Scope, instance wire.Name) dnssd.Origin {
	if d := p.driver.Load(); d != nil {
		return d.ServiceOrigin(scope, instance)
	}
	return dnssd.Origin{}
}

// RecordOrigin is Local for a record that is published here.
func (p *Publisher) RecordOrigin(scope dnssd.Scope, r wire.Record) dnssd.Origin {
	if d := p.driver.Load(); d != nil {
		return d.RecordOrigin(scope, r)
	}
	return dnssd.Origin{}
}
