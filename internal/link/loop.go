package link

import (
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
)

// leastSleep tells a suspend from a delay between the readings of two clocks.
const leastSleep = 5 * time.Second

// Protocol is a state machine as a Loop sees it. Its functions are called with
// the loop's lock held.
type Protocol struct {
	// Name says in the log where a panic happened.
	Name string
	// Advance follows every event. It does what is due, carries out the machine's
	// output, and returns when to be called again; zero when there is no need.
	Advance func(now time.Time) (next time.Time)
	// Resume, if not nil, precedes the first event after this machine has slept.
	// Most links lose their carrier in a suspend, but not all.
	Resume func(now time.Time)
}

// Loop runs a state machine: one event at a time, each on the goroutine that
// brings it. It has no goroutine of its own, and a timer only while the machine
// has a deadline. It is safe for concurrent use.
type Loop struct {
	system   System
	protocol Protocol
	ring     func() // wake, bound once
	tasks    sync.WaitGroup

	mu    sync.Mutex
	alarm clock.Alarm
	// The time of the last event, by the clock that runs during suspend and by
	// the one that does not.
	last, lastAwake time.Time
	stopped         bool
}

// NewLoop returns a loop that waits for its first event.
func NewLoop(system System, protocol Protocol) *Loop {
	l := &Loop{system: system, protocol: protocol}
	l.ring = l.wake
	return l
}

// Do runs an event, and then advances the machine. After Stop it does nothing.
func (l *Loop) Do(event func(now time.Time)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.stopped {
		now, next := l.stepLocked(event)
		l.alarm.Set(now, next, l.ring)
	}
}

func (l *Loop) stepLocked(event func(now time.Time)) (now, next time.Time) {
	now = l.system.Now()
	if l.protocol.Resume != nil {
		awake := time.Now()
		slept := !l.last.IsZero() && now.Sub(l.last)-awake.Sub(l.lastAwake) > leastSleep
		l.last, l.lastAwake = now, awake
		if slept {
			l.protocol.Resume(now)
		}
	}
	event(now)
	return now, l.protocol.Advance(now)
}

func (l *Loop) wake() {
	defer guard.Recover(l.protocol.Name + " timer")
	l.Do(func(time.Time) { l.alarm.Rang() })
}

// Locked calls f between events, without advancing the machine. It works after
// Stop too.
func (l *Loop) Locked(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

// Go starts a goroutine that Stop waits for, such as a socket's reader.
func (l *Loop) Go(task func()) { l.tasks.Go(task) }

// Stop runs a last event, which must bring every task to an end, and waits for
// those. It must not be called from an event or a task.
func (l *Loop) Stop(last func(now time.Time)) {
	l.Locked(func() {
		if !l.stopped {
			l.stopped = true
			l.alarm.Set(time.Time{}, time.Time{}, l.ring)
			l.stepLocked(last)
		}
	})
	l.tasks.Wait()
}
