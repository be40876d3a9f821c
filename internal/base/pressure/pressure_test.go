package pressure

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestBoundsTightenOnlyWhileAFloodMeetsOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		expect := func(when string, want int) {
			t.Helper()
			synctest.Wait()
			if got := Bound(800); got != want {
				t.Errorf("%s: the bound is %d, want %d", when, got, want)
			}
		}
		Full(799, 800)
		Short()
		expect("short of memory, within the bounds", 800)
		Full(800, 800)
		expect("at a bound, with memory to spare", 800)
		Short()
		for range 10 {
			expect("in the flood", 100)
			time.Sleep(calm / 2)
			Full(100, 800)
		}
		time.Sleep(2 * calm)
		expect("after the flood", 800)
	})
}
