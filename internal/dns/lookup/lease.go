package lookup

import (
	"sync/atomic"
	"time"
)

// Generation revokes leases: those that depend on it end at its next Advance.
type Generation struct{ n atomic.Uint64 }

// Advance revokes every Stamp taken so far. Call it after the change is visible.
func (g *Generation) Advance() { g.n.Add(1) }

// Stamp captures g. Take it before reading the state that g stands for.
func (g *Generation) Stamp() Stamp { return Stamp{g, g.n.Load()} }

// Stamp is a Generation at one moment. The zero Stamp is always current.
type Stamp struct {
	of *Generation
	n  uint64
}

// Current reports whether the generation has not advanced since.
func (s Stamp) Current() bool { return s.of == nil || s.of.n.Load() == s.n }

// Lease lets a frontend repeat an answer to the same request, from any client,
// without asking again. The zero Lease allows nothing. Times are clock.Now's.
type Lease struct {
	Until time.Time
	// AgesFrom, if set, means that every TTL in the answer is one lower for
	// each whole second since then. Otherwise the TTLs stay as they are.
	AgesFrom time.Time
	// Data is revoked by the source of the answer, Policy by the resolver.
	Data, Policy Stamp
	// Rotates says that each repetition is to Rotate the addresses by one more.
	Rotates bool
}

// Valid reports whether asking again at now would give the same answer.
func (l *Lease) Valid(now time.Time) bool {
	return now.Before(l.Until) && l.Data.Current() && l.Policy.Current()
}

// Age returns how much to take from each TTL at now, a time at which l is valid.
func (l *Lease) Age(now time.Time) uint32 {
	if l.AgesFrom.IsZero() {
		return 0
	}
	return uint32(max(0, now.Sub(l.AgesFrom)/time.Second))
}
