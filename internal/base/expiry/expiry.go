// Package expiry has a bounded map and set whose members lapse. They read no
// clock, set no timer, and are not safe for concurrent use.
package expiry

import "time"

// Map holds each value until a time. The zero value is empty and has no bound.
// It must not be copied after its first use.
type Map[K comparable, V any] struct {
	// Limit, if positive, is the most members. Beyond it, the one that was put
	// longest ago is forgotten early.
	Limit int

	members        map[K]*member[K, V]
	oldest, newest *member[K, V]
}

type member[K comparable, V any] struct {
	key          K
	value        V
	until        int64 // as UnixNano, in a third of a time.Time's space
	older, newer *member[K, V]
}

// Put sets key's value, which lapses when life has passed since now.
func (m *Map[K, V]) Put(now time.Time, key K, value V, life time.Duration) {
	e := m.members[key]
	if e == nil && m.oldest != nil && (len(m.members) == m.Limit || m.oldest.lapsed(now)) {
		e = m.oldest // reused, so that a flood allocates nothing
	}
	if e == nil {
		e = new(member[K, V])
	} else {
		m.remove(e)
	}
	if m.members == nil {
		m.members = map[K]*member[K, V]{}
	}
	*e = member[K, V]{key: key, value: value, until: now.UnixNano() + int64(life), older: m.newest}
	if m.newest == nil {
		m.oldest = e
	} else {
		m.newest.newer = e
	}
	m.members[key], m.newest = e, e
	m.Expire(now)
}

// Get returns key's value, unless it has lapsed.
func (m *Map[K, V]) Get(now time.Time, key K) (value V, ok bool) {
	if e := m.members[key]; e != nil && !e.lapsed(now) {
		return e.value, true
	}
	return value, false
}

// Has reports whether key has a value that has not lapsed.
func (m *Map[K, V]) Has(now time.Time, key K) bool {
	_, ok := m.Get(now, key)
	return ok
}

// Delete forgets key.
func (m *Map[K, V]) Delete(key K) {
	if e := m.members[key]; e != nil {
		m.remove(e)
	}
}

// DeleteFunc forgets the keys for which del is true.
func (m *Map[K, V]) DeleteFunc(del func(K) bool) {
	for key, e := range m.members {
		if del(key) {
			m.remove(e)
		}
	}
}

// Clear forgets everything, and frees the memory.
func (m *Map[K, V]) Clear() { m.members, m.oldest, m.newest = nil, nil, nil }

// Expire frees the members that have lapsed, as Put does too. It goes by the
// order in which they were put, so one may wait for an older one with a longer life.
func (m *Map[K, V]) Expire(now time.Time) {
	for m.oldest != nil && m.oldest.lapsed(now) {
		m.remove(m.oldest)
	}
	if m.oldest == nil {
		m.members = nil // a Go map never shrinks
	}
}

// Len counts the members, with any that have lapsed and are not yet freed.
func (m *Map[K, V]) Len() int { return len(m.members) }

func (e *member[K, V]) lapsed(now time.Time) bool { return e.until <= now.UnixNano() }

func (m *Map[K, V]) remove(e *member[K, V]) {
	delete(m.members, e.key)
	if e.older == nil {
		m.oldest = e.newer
	} else {
		e.older.newer = e.newer
	}
	if e.newer == nil {
		m.newest = e.older
	} else {
		e.newer.older = e.older
	}
}

// Set is a Map without values.
type Set[K comparable] = Map[K, struct{}]

// Add is Put with the zero value, as for a Set.
func (m *Map[K, V]) Add(now time.Time, key K, life time.Duration) {
	var zero V
	m.Put(now, key, zero, life)
}
