package quota

import (
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/base/pressure"
)

// It is not parallel, as pressure is the process's.
func TestQuotaYieldsToPressureDownToTheModestShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pressure.Met()
		pressure.Short()
		defer time.Sleep(time.Minute)
		for want, limits := range map[int]Limits{80: {}, 10: {Yields: true}, 16: {Yields: true, Modest: Cost{Count: 16}}} {
			limits.PerUser, limits.Total = Cost{Count: 80}, Cost{Count: 100}
			account, held := New(limits).Account(1000), 0
			for account.Take(Cost{Count: 1}) {
				held++
			}
			if held != want {
				t.Errorf("%+v: a user gets %d, want %d", limits, held, want)
			}
		}
	})
}
