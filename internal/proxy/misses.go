package proxy

import (
	"maps"
	"sync"
	"time"

	"dotlocal/internal/dns/mdns"
)

const (
	// missMemory covers a resolver that minimises its questions: Unbound repeats
	// the last step as soon as it has the NODATA, and would wait six seconds again.
	missMemory = time.Second
	// maxMisses is more lookups than the querier lets wait at once.
	maxMisses = 1024
)

// misses remembers the lookups that have just found nothing. The zero value is empty.
type misses struct {
	mu    sync.Mutex
	ended map[mdns.Lookup]time.Time
}

func (m *misses) has(k mdns.Lookup) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.ended[k.Key()]) < missMemory
}

func (m *misses) add(k mdns.Lookup) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ended == nil {
		m.ended = map[mdns.Lookup]time.Time{}
	}
	if len(m.ended) >= maxMisses {
		maps.DeleteFunc(m.ended, func(_ mdns.Lookup, at time.Time) bool { return time.Since(at) >= missMemory })
	}
	if len(m.ended) < maxMisses {
		m.ended[k.Key()] = time.Now()
	}
}
