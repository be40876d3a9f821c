package clock

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/dnstest"
)

func TestAlarmRingsAtItsLastDeadline(t *testing.T) {
	// A step sets the alarm at a second of the test, for another; 0 means never.
	type step struct{ at, due int }
	for name, c := range map[string]struct {
		steps []step
		rings []int
	}{
		"never set":         {[]step{{0, 0}}, nil},
		"set twice":         {[]step{{0, 5}, {2, 5}}, []int{5}},
		"sooner":            {[]step{{0, 5}, {1, 3}}, []int{3}},
		"later":             {[]step{{0, 5}, {1, 8}}, []int{8}},
		"cancelled":         {[]step{{0, 5}, {1, 0}}, nil},
		"cancelled and set": {[]step{{0, 5}, {1, 0}, {2, 5}}, []int{5}},
		"overdue":           {[]step{{4, 1}}, []int{4}},
		"same after a ring": {[]step{{0, 5}, {6, 5}}, []int{5, 6}},
	} {
		synctest.Test(t, func(t *testing.T) {
			var (
				mu    sync.Mutex
				alarm Alarm
				rings []int
			)
			start := time.Now()
			ring := func() {
				mu.Lock()
				defer mu.Unlock()
				alarm.Rang()
				rings = append(rings, int(time.Since(start)/time.Second))
			}
			for _, s := range c.steps {
				time.Sleep(time.Duration(s.at)*time.Second - time.Since(start))
				// The owner's clock is not the timers'.
				now, due := time.Unix(origin+int64(s.at), 0), time.Time{}
				if s.due != 0 {
					due = time.Unix(origin+int64(s.due), 0)
				}
				mu.Lock()
				alarm.Set(now, due, ring)
				mu.Unlock()
			}
			time.Sleep(time.Hour)
			mu.Lock()
			defer mu.Unlock()
			dnstest.Equal(t, name, rings, c.rings)
		})
	}
}
