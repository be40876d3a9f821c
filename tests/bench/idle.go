package main

import (
	"fmt"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// settle lets the timers of start-up and of the first lookups run out.
const settle = 10 * time.Second

// watchIdle starts each stub, has it answer a few questions, and leaves it
// alone. The function that it returns ends the watch.
func watchIdle(t lab.T, s settings) (finish func() []*measure) {
	servers := newNetwork(t, "printer.local. A 192.0.2.200", "printer.local. AAAA 2001:db8:1::200").start(stubs...)
	for _, server := range servers {
		names := numbered("host%d.bench.example", 10)
		if server.name == dotlocal || server.name == resolved {
			names = append(names, "printer.local")
		}
		for _, name := range append(names, names...) {
			if reply := server.host.Ask(name, dns.TypeA); len(reply.Answer) != 1 {
				t.Fatalf("%s did not resolve %s:\n%v", server.name, name, reply.Msg)
			}
		}
	}
	time.Sleep(settle)
	began, before := time.Now(), map[contender]float64{}
	for _, server := range servers {
		before[server.name] = wakeUps(t, server.process.Pid())
	}

	return func() []*measure {
		memory := &measure{title: "Idle resident memory", unit: "MB", target: 1, against: []contender{resolved}}
		private := &measure{title: "Idle anonymous memory", unit: "MB", against: []contender{resolved}}
		wakes := &measure{title: "Idle wake-ups", unit: "a minute", against: []contender{}}
		time.Sleep(time.Until(began.Add(s.idle)))
		for _, server := range servers {
			pid := server.process.Pid()
			status := fmt.Sprintf("/proc/%d/status", pid)
			memory.add(server.name, procNumber(t, status, "VmRSS")/1024)
			private.add(server.name, procNumber(t, status, "RssAnon")/1024)
			wakes.add(server.name, (wakeUps(t, pid)-before[server.name])/time.Since(began).Minutes())
		}
		return []*measure{memory, private, wakes}
	}
}
