package stub

import (
	"context"
	"fmt"
	"runtime"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/tests/lab"
)

func addQuery(w *pendingTable, name string) (*query, bool) {
	q := new(query)
	q.request.Question.Name = wire.MustName(name)
	return q, w.add(context.Background(), q)
}

func TestFloodEvictsOnlyItsOwnQueries(t *testing.T) {
	t.Parallel()
	for flood, bystanders := range map[string][]string{
		"x%d.local":           {"www.example.com", "dc1.corp.local"},
		"a.x%d.local":         {"www.example.com", "printer.local"},
		"www.site%d.example":  {"printer.local", "dc1.corp.local"},
		"x%d.dead.vpn.test":   {"printer.local"},
		"x%d.dead.corp.local": {"printer.local", "www.example.com"},
	} {
		var w pendingTable
		var early, flooding []*query
		for _, name := range bystanders {
			q, _ := addQuery(&w, name)
			early = append(early, q)
		}
		for i := range 4 * maxWaiting {
			q, ok := addQuery(&w, fmt.Sprintf(flood, i))
			flooding = append(flooding, q)
			if !ok {
				t.Fatalf("%s: query %d was turned away", flood, i)
			}
			for j, q := range flooding {
				if q.waiter.evicted && q.waiter.ctx.Err() != nil {
					w.remove(q)
					flooding = append(flooding[:j], flooding[j+1:]...)
					break
				}
			}
		}
		for _, q := range early {
			if q.waiter.ctx.Err() != nil {
				t.Errorf("%s evicted %v", flood, q.request.Question.Name)
			}
		}
		if w.len() != maxWaiting {
			t.Errorf("%s: %d waiting, want %d", flood, w.len(), maxWaiting)
		}
	}
}

func TestPendingTableIsBoundedWhenTheEvictedStay(t *testing.T) {
	t.Parallel()
	var w pendingTable
	for range 2 * maxWaiting {
		addQuery(&w, "a.local")
	}
	if w.len() != maxWaiting+maxLeaving {
		t.Errorf("%d waiting, want %d", w.len(), maxWaiting+maxLeaving)
	}
}

func TestOtherNamesResolveDuringAFloodOfMisses(t *testing.T) {
	t.Parallel()
	r := newResolver()
	s, addr := serve(t, r)
	patient, flooder, other := dial(t, "udp", addr), dial(t, "udp", addr), dial(t, "udp", addr)
	patient.send(question("held.example.com"))
	for i := range 3 * maxWaiting {
		flooder.send(question(fmt.Sprint("held", i, ".local"), withEDNS(1232)))
		if i%50 == 0 {
			other.resolve("brief.example.com")
		}
	}
	m := flooder.receive()
	if e := extendedError(m); m.Rcode != dns.RcodeServerFailure || e == nil || e.ExtraText != "too many queries are waiting" {
		t.Errorf("the flood got\n%v", m)
	}
	lab.Eventually(t, "the evicted leave", func() bool { return s.Stats().Waiting <= maxWaiting })
	close(r.release)
	patient.expect("held.example.com", dns.RcodeSuccess)
	awaitWaiting(t, s, 0)
}

// It counts the whole process's goroutines, so it cannot be parallel.
func TestBurstLeavesNoGoroutineBehind(t *testing.T) {
	const burst = 100
	r := newResolver()
	s, addr := serve(t, r)
	before, c := runtime.NumGoroutine(), dial(t, "udp", addr)
	for round := range 3 { // the later ones reuse goroutines
		for range burst {
			c.send(question("held.example"))
		}
		if round == 0 {
			awaitWaiting(t, s, burst)
			close(r.release)
		}
		for range burst {
			c.expect("held.example", dns.RcodeSuccess)
		}
	}
	lab.Eventually(t, "the goroutines end", func() bool { return runtime.NumGoroutine() <= before })
}
