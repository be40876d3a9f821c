package dnssec

import "context"

// What an ordinary answer takes, at most. A zone can make each of its answers take
// milliseconds within the bounds, so those that go further take turns: a flood of
// them has one core, and the others do not queue behind it.
const (
	ordinaryChecks = 24
	ordinaryRounds = 1000 // of SHA-1, for NSEC3
)

// turn is one validation's claim on its Validator's only place for costly work.
type turn struct {
	ctx   context.Context
	place chan struct{}
	held  bool
}

// take waits for the place, and reports whether the work is still wanted.
func (t *turn) take() bool {
	if !t.held {
		select {
		case t.place <- struct{}{}:
			t.held = true
		case <-t.ctx.Done():
		}
	}
	return t.held
}

func (t *turn) yield() {
	if t.held {
		<-t.place
		t.held = false
	}
}
