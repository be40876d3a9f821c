package querier

import (
	"slices"
	"time"
)

// limiter holds the times of the last second's packets, oldest first, so that
// the limit holds for every second and not just on average.
type limiter struct {
	times []instant
}

// window has a margin, so that the limit also holds as seen from the wire.
const window = time.Second + 20*time.Millisecond

func (m *limiter) used(now instant) int {
	gone, _ := slices.BinarySearch(m.times, now.add(-window)+1)
	m.times = slices.Delete(m.times, 0, gone)
	return len(m.times)
}

func (m *limiter) note(now instant) { m.times = append(m.times, now) }

// readyAt returns when size more packets may go, with at most limit in any
// second. The first burst packets go at once. The rest are spread over what is
// left of the second, so that a rush does not leave newcomers a long silence.
func (m *limiter) readyAt(now instant, size, burst, limit int) instant {
	used := m.used(now)
	if used == 0 || used+size <= min(burst, limit) {
		return now
	}
	if excess := used + size - limit; excess > 0 {
		return m.times[min(excess, used)-1].add(window)
	}
	last := m.times[used-1]
	left := m.times[0].add(window).sub(last)
	return max(now, last.add(left/time.Duration((limit-used)/size+1)))
}
