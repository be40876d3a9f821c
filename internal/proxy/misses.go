package proxy

import (
	"sync"
	"time"

	"dotlocal/internal/base/expiry"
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
	ended expiry.Set[mdns.Lookup]
}

func (m *misses) has(k mdns.Lookup) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.ended.Has(time.Now(), k.Key())
}

func (m *misses) add(k mdns.Lookup) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.ended.Limit = maxMisses
	m.ended.Add(time.Now(), k.Key(), missMemory)
}
