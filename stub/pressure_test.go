package stub

import (
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/wire"
)

// It is not parallel, as pressure is the process's.
func TestPressureEvictsSlowQueriesAndLetsABurstPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table pendingTable
		expect := func(name string, added, waiting int) {
			t.Helper()
			for range added {
				q := new(query)
				q.request.Question.Name = wire.MustName(name)
				table.add(t.Context(), q)
				go func() { <-q.waiter.ctx.Done(); table.remove(q) }()
				synctest.Wait()
			}
			if got := table.len(); got != waiting {
				t.Errorf("after %d of %s, %d wait, want %d", added, name, got, waiting)
			}
		}
		expect("miss.local", 1000, 1000)
		pressure.Met()
		pressure.Short()
		expect("miss.local", 1000, maxWaitingUnderPressure)
		time.Sleep(usualWait)
		expect("www.example.com", 100, maxWaitingUnderPressure-100)
		table.close()
		time.Sleep(time.Minute)
	})
}
