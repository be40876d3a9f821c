package rate

import (
	"testing"
	"time"
)

func TestABurstAndThenOneInEachInterval(t *testing.T) {
	l, now := Limiter{Burst: 3, Interval: time.Second}, time.Unix(1000, 0)
	expect := func(after time.Duration, want int) {
		t.Helper()
		now = now.Add(after)
		got := 0
		for got < 100 && l.Allow(now) {
			got++
		}
		if got != want {
			t.Errorf("after %s: %d allowed, want %d", after, got, want)
		}
	}
	expect(0, 3)
	expect(l.Next().Sub(now)-1, 0)
	expect(1, 1)
	expect(2*time.Second, 2)
	expect(time.Hour, 3)
	l.Reset()
	expect(0, 3)
}
