// Command soak puts the built daemon through floods and faults in the lab.
//
// Through every scenario, cached names and upstream names must keep answering
// within 200 ms, peak memory must stay under 64 MB, and goroutines and
// descriptors must return to their starting count. With arguments, only the
// scenarios so named run. The figures mean most on an otherwise idle machine.
package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

type scenario struct {
	name, summary string
	run           func(lab.T)
}

var scenarios = []scenario{
	{"junk", "500,000 distinct records announced on the link", junk},
	{"misses", "10,000 missing .local names a second", misses},
	{"mutants", "mutated packets on every listener", mutants},
	{"idlers", "thousands of idle and slow clients, and subscribers that never read", idlers},
	{"llq", "Long-Lived Queries whose clients never answer", silentLLQs},
	{"buses", "floods on both bus names, a client that never reads, and 20 restarts of the bus", buses},
	{"signing", "5,000 made-up names a second in a signed zone of the proxy", signing},
	{"validation", "floods of new names in signed, bogus and costly zones", validation},
	{"everything", "all floods at once", everything},
	{"upstreams", "upstreams that are dead, slow, truncating or wrong", badUpstreams},
	{"flaps", "1,000 link flaps under load", flaps},
	{"reloads", "1,000 reloads under load", reloads},
	{"disk", "a full disk", fullDisk},
	{"clock", "a stepped wall clock", steppedClock},
	{"devices", "links of 1,000 and 10,000 devices", manyDevices},
	{"kill", "kill -9 and restart, over stale sockets and half-written state", kills},
	{"networks", "500 drawn networks, each lookup directly and through the stub", drawnNetworks},
}

func main() {
	chosen := os.Args[1:]
	var known []string
	for _, s := range scenarios {
		known = append(known, s.name)
	}
	for _, name := range chosen {
		if !slices.Contains(known, name) {
			fmt.Fprintf(os.Stderr, "soak: no scenario %q; there are: %s\n", name, strings.Join(known, " "))
			os.Exit(2)
		}
	}
	lab.Run(func(t lab.T) {
		var passed, failed int
		for _, s := range scenarios {
			if len(chosen) > 0 && !slices.Contains(chosen, s.name) {
				continue
			}
			fmt.Printf("%s: %s\n", s.name, s.summary)
			start, verdict := time.Now(), "ok"
			if lab.Scope(s.run) {
				passed++
			} else {
				failed++
				verdict = "FAILED"
			}
			fmt.Printf("  %s in %v\n\n", verdict, time.Since(start).Round(time.Second))
		}
		fmt.Printf("%d passed, %d failed\n", passed, failed)
		if failed > 0 {
			t.Errorf("soak: a limit was breached")
		}
	}, lab.Peers, lab.BusPackages, busClients, zones.Packages)
}

// figure prints one line of a scenario's report.
func figure(what, format string, args ...any) {
	fmt.Printf("  %-24s %s\n", what, fmt.Sprintf(format, args...))
}
