package clock

import "time"

// Alarm wakes a state machine at its next deadline. The zero value is ready, and
// holds no timer. The owner's lock guards it.
type Alarm struct {
	timer *time.Timer
	due   time.Time
}

// Set calls ring, which must always be the same, at due. Zero means never.
func (a *Alarm) Set(now, due time.Time, ring func()) {
	if due.Equal(a.due) {
		return
	}
	a.due = due
	switch {
	case due.IsZero():
		a.timer.Stop()
	case a.timer == nil:
		a.timer = time.AfterFunc(due.Sub(now), ring)
	default:
		a.timer.Reset(due.Sub(now))
	}
}

// Rang must be called by ring, so that the same deadline can be set again.
func (a *Alarm) Rang() {
	a.timer.Stop()
	a.due = time.Time{}
}
