// Package quota bounds what each local user may hold in the daemon, and what all
// hold together.
package quota

import (
	"sync"

	"dotlocal/internal/base/pressure"
)

// Cost is an amount held.
type Cost struct {
	// Count is of whatever the quota is for: connections, lookups, watches.
	Count int
	Bytes int
}

func (c Cost) plus(o Cost) Cost   { return Cost{c.Count + o.Count, c.Bytes + o.Bytes} }
func (c Cost) minus(o Cost) Cost  { return Cost{c.Count - o.Count, c.Bytes - o.Bytes} }
func (c Cost) within(o Cost) bool { return c.Count <= o.Count && c.Bytes <= o.Bytes }

// Limits are a quota's bounds.
type Limits struct {
	// PerUser bounds each user, and Total all of them together.
	PerUser, Total Cost
	// Root, if set, is root's own bound. Root then stands outside the other limits,
	// so that no user can crowd it out.
	Root Cost
	// Reserved is the last part of Total. It is kept for users who stay within
	// Modest, so that a handful of accounts cannot shut out the rest.
	Reserved, Modest Cost
	// Yields tightens each user's bound while memory is short, but not below Modest.
	Yields bool
}

// Quota counts what users hold. It is safe for concurrent use.
type Quota struct {
	limits Limits

	mu     sync.Mutex
	byUser map[uint32]Cost
	total  Cost // of the users that limits.Total bounds
}

// New returns a quota of which nothing is held.
func New(limits Limits) *Quota { return &Quota{limits: limits, byUser: map[uint32]Cost{}} }

// Held returns what all users hold, root included.
func (q *Quota) Held() Cost {
	q.mu.Lock()
	defer q.mu.Unlock()
	var sum Cost
	for _, c := range q.byUser {
		sum = sum.plus(c)
	}
	return sum
}

// Account is one user's share of a Quota.
type Account struct {
	quota *Quota
	uid   uint32
}

// Account returns a user's share.
func (q *Quota) Account(uid uint32) Account { return Account{q, uid} }

func (a Account) hasOwnLimit() bool { return a.uid == 0 && a.quota.limits.Root != Cost{} }

// Take charges c, unless that would pass a limit.
func (a Account) Take(c Cost) bool {
	q := a.quota
	q.mu.Lock()
	defer q.mu.Unlock()
	held, total := q.byUser[a.uid].plus(c), q.total
	limit := q.limits.Root
	if !a.hasOwnLimit() {
		limit, total = q.limits.PerUser, total.plus(c)
		if !total.plus(q.limits.Reserved).within(q.limits.Total) {
			limit = q.limits.Modest
		}
	}
	if q.limits.Yields {
		modest := q.limits.Modest
		limit = Cost{yielded(limit.Count, modest.Count), yielded(limit.Bytes, modest.Bytes)}
	}
	if !held.within(limit) || !total.within(q.limits.Total) {
		pressure.Met()
		return false
	}
	q.total = total
	q.setLocked(a.uid, held)
	return true
}

func yielded(limit, least int) int { return max(pressure.Bound(limit), min(limit, least)) }

// Return gives back what Take charged.
func (a Account) Return(c Cost) {
	q := a.quota
	q.mu.Lock()
	defer q.mu.Unlock()
	if !a.hasOwnLimit() {
		q.total = q.total.minus(c)
	}
	q.setLocked(a.uid, q.byUser[a.uid].minus(c))
}

func (q *Quota) setLocked(uid uint32, held Cost) {
	if held == (Cost{}) {
		delete(q.byUser, uid)
	} else {
		q.byUser[uid] = held
	}
}
