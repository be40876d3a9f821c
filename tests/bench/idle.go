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

// startup keeps the work apart from the start, whose code the daemon unmaps.
const startup = 5 * time.Second

// idleWatch watches servers that have nothing more to do. The zero value
// watches none.
type idleWatch struct {
	t           lab.T
	fresh, used []server
	// onBus serve both buses between them.
	onBus   []server
	settled time.Time
	watched time.Duration
	wakeUps map[contender]float64 // of the used
}

func (w *idleWatch) start(t lab.T) {
	w.t, w.wakeUps = t, map[contender]float64{}
	w.fresh, w.used = startAndAsk(t, 10), startAndAsk(t, cachedNames)
	w.onBus = startBuses(t)
	w.settled = time.Now().Add(settle)
}

// startAndAsk starts each stub, and asks it twice for each of count names.
func startAndAsk(t lab.T, count int) []server {
	servers := newNetwork(t, "printer.local. A 192.0.2.200", "printer.local. AAAA 2001:db8:1::200").start(stubs...)
	time.Sleep(startup)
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

// startBuses starts dotlocal with both buses, and the two programs that it then
// replaces. Each is used once through each bus that it serves.
func startBuses(t lab.T) []server {
	n := newNetwork(t, "printer.local. A 192.0.2.200")
	upstream := n.upstream.V4()
	ours := startOnBus(t, n.link, dotlocal, fmt.Sprintf("[upstream]\nservers = [%q]\n[bus]\navahi = true\nresolved = true\n", upstream))
	theirAvahi := startOnBus(t, n.link, avahi, "")
	h := theirAvahi.host
	theirResolved := server{resolved, h, h.StartResolved(lab.Resolved{MulticastDNS: "no", Extra: fmt.Sprint("DNS=", upstream)})}
	time.Sleep(startup)
	for _, h := range []*lab.Host{ours.host, h} {
		lab.Eventually(t, "resolvectl's answer", func() bool { return h.Run("resolvectl", "query", "host.bench.example").Code == 0 })
		h.MustRun("avahi-resolve", "-4n", "printer.local")
		h.MustRun("avahi-browse", "-art")
	}
	return []server{ours, theirAvahi, theirResolved}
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

	memory := func(m measure, key string, servers []server) *measure {
		m.unit = "MB"
		for _, server := range servers {
			m.add(server.name, server.megabytes(w.t, key))
		}
		return &m
	}
	wakes := &measure{title: "Idle wake-ups", unit: "a minute", against: []contender{}}
	for name, count := range w.wakeUps {
		wakes.add(name, count/w.watched.Minutes())
	}
	rival := []contender{resolved}
	return []*measure{
		memory(measure{title: "Idle memory", target: 1, against: rival}, "VmRSS", w.fresh),
		memory(measure{title: "Idle memory, anonymous part", against: rival}, "RssAnon", w.fresh),
		memory(measure{title: "Idle memory after 1,000 names", target: 1, against: rival}, "VmRSS", w.used),
		memory(measure{title: "Idle memory with both buses", target: 0.75, together: true}, "VmRSS", w.onBus),
		wakes,
	}
}
