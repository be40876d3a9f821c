package resolve

import (
	"sync"
	"time"

	"dotlocal/internal/dns/wire"
)

// maxRecent bounds each half of a table. Under a flood names are forgotten
// early, but libc's next question comes within a millisecond.
const maxRecent = 4096

// recentNames is a set whose members expire.
type recentNames struct {
	mu           sync.Mutex
	recent, past map[wire.Name]time.Time
}

func (s *recentNames) add(name wire.Name, until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.recent == nil || len(s.recent) >= maxRecent {
		s.recent, s.past = map[wire.Name]time.Time{}, s.recent
	}
	s.recent[name.Fold()] = until
}

func (s *recentNames) has(now time.Time, name wire.Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	name = name.Fold()
	return now.Before(s.recent[name]) || now.Before(s.past[name])
}

func (s *recentNames) remove(name wire.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	name = name.Fold()
	delete(s.recent, name)
	delete(s.past, name)
}

func (s *recentNames) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recent, s.past = nil, nil
}
