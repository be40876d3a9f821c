// Bench measures dotlocal and its peers side by side in the lab. A run with no
// flags rewrites the figures and the chart of docs/performance.md.
package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

// settings say how much is measured.
type settings struct {
	rounds int
	load   time.Duration
	idle   time.Duration
	watch  *idleWatch
}

// rows are in the order of the table. Each starts its own servers.
var rows = []struct {
	name string
	run  func(lab.T, settings) []*measure
}{
	{"cached", measureCached},
	{"forwarded", measureForwarded},
	{"validated", measureValidated},
	{"cold", measureColdValidation},
	{"getaddrinfo", measureCachedLookups},
	{"first", measureFirstLookup},
	{"missing", measureMissingName},
	{"browse", measureBrowsing},
}

// idleRow is watched while the others run, on a link of its own.
const idleRow = "idle"

func main() {
	var names []string
	for _, row := range rows {
		names = append(names, row.name)
	}
	names = append(names, idleRow)

	s := settings{watch: new(idleWatch)}
	flag.IntVar(&s.rounds, "rounds", 5, "rounds of each measure")
	flag.DurationVar(&s.load, "load", time.Second, "length of one burst of load")
	flag.DurationVar(&s.idle, "idle", 2*time.Minute, "least time for which idle servers are watched")
	rowList := flag.String("rows", strings.Join(names, ","), "what to measure")
	publish := flag.Bool("publish", len(os.Args) == 1, "rewrite the figures and the chart in docs/")
	flag.Parse()
	chosen := strings.Split(*rowList, ",")
	unknown := slices.ContainsFunc(chosen, func(name string) bool { return !slices.Contains(names, name) })
	if unknown || flag.NArg() > 0 || s.rounds < 1 || s.load <= 0 {
		fmt.Fprintf(os.Stderr, "bench: the rows are %s; -rounds and -load must be positive\n", strings.Join(names, ", "))
		os.Exit(2)
	}

	lab.Run(func(t lab.T) {
		measures := run(t, s, chosen)
		fmt.Print("\n", table(measures))
		if *publish {
			check(t, writeDocs(lab.Root(t)+"/docs", measures, conditions(t, s)))
		}
	}, lab.Peers, lab.BusPackages, busClients, zones.Packages)
}

func run(t lab.T, s settings, chosen []string) (measures []*measure) {
	if slices.Contains(chosen, idleRow) {
		s.watch.start(t)
	}
	for _, row := range rows {
		if slices.Contains(chosen, row.name) && !lab.Scope(func(t lab.T) { measures = append(measures, row.run(t, s)...) }) {
			t.Fatalf("the row %q failed", row.name)
		}
	}
	if slices.Contains(chosen, idleRow) {
		measures = append(measures, s.watch.finish(s.idle)...)
	}
	return measures
}

// interleave calls f for each item in each round. Each round starts with another
// item, so that a drift in the machine's speed favours none.
func interleave[T any](s settings, items []T, f func(round int, item T)) {
	defer s.watch.resume()()
	for round := range s.rounds {
		for i := range items {
			f(round, items[(round+i)%len(items)])
		}
	}
}

func check(t lab.T, err error) {
	if err != nil {
		t.Fatalf("%v", err)
	}
}
