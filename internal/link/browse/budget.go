package browse

import "sync"

// Cost is what browsing holds in the daemon.
type Cost struct{ Watches, Bytes int }

var (
	// A service takes two watches and its host two more, so one user can follow
	// from 380 to 760 services. Root's share and the others' together leave some of
	// the querier's 4,096 watches to a Discovery Proxy.
	maxPerUser      = Cost{Watches: 1536, Bytes: 2 << 20}
	maxUnprivileged = Cost{Watches: 2048, Bytes: 3 << 20}
)

func (c Cost) plus(o Cost) Cost   { return Cost{c.Watches + o.Watches, c.Bytes + o.Bytes} }
func (c Cost) within(o Cost) bool { return c.Watches <= o.Watches && c.Bytes <= o.Bytes }

// Budget bounds what each user holds, and what all but root hold together. The
// zero value is ready.
type Budget struct {
	mu           sync.Mutex
	byUser       map[uint32]Cost
	unprivileged Cost
}

// Account is one user's part of a Budget.
type Account struct {
	Budget *Budget
	UID    uint32
}

// Take charges c, unless that would pass a bound.
func (a Account) Take(c Cost) bool {
	b := a.Budget
	b.mu.Lock()
	defer b.mu.Unlock()
	held, together := b.byUser[a.UID].plus(c), b.unprivileged
	if a.UID != 0 {
		together = together.plus(c)
	}
	if !held.within(maxPerUser) || !together.within(maxUnprivileged) {
		return false
	}
	if b.byUser == nil {
		b.byUser = map[uint32]Cost{}
	}
	if b.byUser[a.UID], b.unprivileged = held, together; held == (Cost{}) {
		delete(b.byUser, a.UID)
	}
	return true
}

// Return gives back what Take charged.
func (a Account) Return(c Cost) { a.Take(Cost{-c.Watches, -c.Bytes}) }
