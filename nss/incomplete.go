package nss

import (
	"os"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/pressure"
)

// Bounds on connections whose request has not all come. A real client is one of
// them for a moment at most, when accept outruns its send.
const (
	maxIncompletePerUser = 128
	maxIncomplete        = 512
)

// incompleteRequests holds those connections, oldest first. A newcomer is never
// refused, since its answer may be in the cache. The zero value is ready.
type incompleteRequests struct {
	mu      sync.Mutex
	clients []incompleteRequest
	users   map[uint32]int
}

type incompleteRequest struct {
	uid  uint32
	file *os.File
}

// add takes a client in. Past a bound it ends the read of the oldest client of
// that user, or else of the user who has most, and reports that.
func (s *incompleteRequests) add(c incompleteRequest) (evicted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == nil {
		s.users = map[uint32]int{}
	}
	s.clients = append(s.clients, c)
	s.users[c.uid]++
	if !pressure.Full(s.users[c.uid]-1, maxIncompletePerUser) && !pressure.Full(len(s.clients)-1, maxIncomplete) {
		return false
	}
	victim := s.clients[0]
	for _, o := range s.clients {
		if s.users[o.uid] > s.users[victim.uid] {
			victim = o
		}
	}
	interrupt(victim.file)
	s.removeLocked(victim)
	return true
}

func (s *incompleteRequests) remove(c incompleteRequest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.removeLocked(c)
}

func (s *incompleteRequests) removeLocked(c incompleteRequest) {
	if i := slices.Index(s.clients, c); i >= 0 {
		s.clients = slices.Delete(s.clients, i, i+1)
		s.users[c.uid]--
		if s.users[c.uid] == 0 {
			delete(s.users, c.uid)
		}
	}
}

func interrupt(f *os.File) { _ = f.SetReadDeadline(time.Unix(1, 0)) }
