package main

import (
	"fmt"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// settle lets one-off timers run out. The last is Go's collection, two minutes
// after the work.
const settle = 130 * time.Second

// idleWatch watches servers that have nothing more to do. The zero value
// watches none.
type idleWatch struct {
	t           lab.T
	fresh, used []server
	settled     time.Time
	watched     time.Duration
	wakeUps     map[contender]float64 // of the used
}

func (w *idleWatch) start(t lab.T) {
	w.t, w.wakeUps = t, map[contender]float64{}
	w.fresh, w.used = startAndAsk(t, 10), startAndAsk(t, cachedNames)
	w.settled = time.Now().Add(settle)
}

// startAndAsk starts each stub, and asks it twice for each of count names.
func startAndAsk(t lab.T, count int) []server {
	servers := newNetwork(t, "printer.local. A 192.0.2.200", "printer.local. AAAA 2001:db8:1::200").start(stubs...)
	for _, server := range servers {
		names := numbered("host%d.bench.example", count)
		if server.name == dotlocal || server.name == resolved {
			names[0] = "printer.local"
		}
		for _, name := range append(names, names...) {
			if reply := server.host.Ask(name, dns.TypeA); len(reply.Answer) != 1 {
				t.Fatalf("%s did not resolve %s:\n%v", server.name, name, reply.Msg)
			}
		}
	}
	return servers
}

// resume counts wake-ups until pause is called. No host may be made meanwhile:
// the kernel wakes whoever follows the host name when any namespace sets one.
func (w *idleWatch) resume() (pause func()) {
	count := func(sign float64) {
		for _, server := range w.used {
			w.wakeUps[server.name] += sign * wakeUps(w.t, server.process.Pid())
		}
	}
	began := time.Now()
	if began.Before(w.settled) {
		return func() {}
	}
	count(-1)
	return func() {
		count(+1)
		w.watched += time.Since(began)
	}
}

// finish watches on until it has done so for least in all.
func (w *idleWatch) finish(least time.Duration) []*measure {
	time.Sleep(time.Until(w.settled))
	pause := w.resume()
	time.Sleep(least - w.watched)
	pause()

	memory := func(title string, servers []server) *measure {
		m := &measure{title: title, unit: "MB", target: 1, against: []contender{resolved}}
		for _, server := range servers {
			m.add(server.name, procNumber(w.t, fmt.Sprintf("/proc/%d/status", server.process.Pid()), "VmRSS")/1024)
		}
		return m
	}
	wakes := &measure{title: "Idle wake-ups", unit: "a minute", against: []contender{}}
	for name, count := range w.wakeUps {
		wakes.add(name, count/w.watched.Minutes())
	}
	return []*measure{memory("Idle memory", w.fresh), memory("Idle memory after 1,000 names", w.used), wakes}
}
