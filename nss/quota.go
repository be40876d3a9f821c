package nss

import "sync"

// Bounds on connections that wait for the link. One that is answered from the
// cache is never counted or refused.
const (
	maxWaitingPerUser = 256
	maxWaiting        = 1024
	// The last places are kept for users who hold few, so that a handful of
	// accounts cannot shut out the rest.
	reservedPlaces = 256
	modestShare    = 8
)

// quota counts waiting connections by user ID. The zero value is ready.
type quota struct {
	mu    sync.Mutex
	total int
	users map[uint32]int
}

func (q *quota) acquire(uid uint32) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	share := maxWaitingPerUser
	if q.total >= maxWaiting-reservedPlaces {
		share = modestShare
	}
	if q.total >= maxWaiting || q.users[uid] >= share {
		return false
	}
	if q.users == nil {
		q.users = make(map[uint32]int)
	}
	q.users[uid]++
	q.total++
	return true
}

func (q *quota) release(uid uint32) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.total--
	if q.users[uid]--; q.users[uid] == 0 {
		delete(q.users, uid)
	}
}
