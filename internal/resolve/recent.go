package resolve

import (
	"sync"
	"time"

	"dotlocal/internal/base/expiry"
	"dotlocal/internal/dns/wire"
)

// maxRecent bounds a set. Under a flood names are forgotten early, but libc's
// next question comes within a millisecond.
const maxRecent = 4096

// recentNames is an expiry.Set of names in any letter case, for concurrent use.
type recentNames struct {
	mu    sync.Mutex
	names expiry.Set[wire.Name]
}

func (s *recentNames) add(now time.Time, name wire.Name, life time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names.Limit = maxRecent
	s.names.Add(now, name.Fold(), life)
}

func (s *recentNames) has(now time.Time, name wire.Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.names.Has(now, name.Fold())
}

func (s *recentNames) remove(name wire.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names.Delete(name.Fold())
}

func (s *recentNames) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names.Clear()
}
