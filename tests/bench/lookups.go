package main

import (
	"fmt"
	"os"
	"os/exec"

	"dotlocal/tests/lab"
)

// Cached lookups go in short blocks, as their time depends on which cores the
// two processes happen to get.
const blocksPerRound, callsPerBlock = 8, 500

var modules = []contender{dotlocal, resolved, avahi}

// prober times getaddrinfo in a C program.
type prober struct {
	t       lab.T
	program string
}

func newProber(t lab.T) prober {
	dir, err := os.MkdirTemp("", "bench")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	p := prober{t, dir + "/lookup"}
	source := lab.Root(t) + "/tests/bench/testdata/lookup.c"
	if out, err := exec.Command("gcc", "-O2", "-Wall", "-Wextra", "-Werror", "-o", p.program, source).CombinedOutput(); err != nil {
		t.Fatalf("gcc: %v\n%s", err, out)
	}
	return p
}

// probe is a lookup and the number of addresses that it must find.
type probe struct {
	name, family string
	addresses    int
}

// start begins count lookups. Its result waits for their median, in microseconds.
func (p prober) start(s server, what probe, count int) (wait func() float64) {
	process := s.host.Start(p.program, what.name, what.family, fmt.Sprint(count))
	return func() (micros float64) {
		var addresses int
		result := process.Wait()
		if _, err := fmt.Sscan(result.Stdout, &micros, &addresses); err != nil || addresses != what.addresses {
			p.t.Fatalf("%s: want %d addresses: %v", s.name, what.addresses, result)
		}
		return micros
	}
}

func measureCachedLookups(t lab.T, s settings) []*measure {
	m := &measure{title: "Cached `getaddrinfo`, one address", unit: "µs", target: 0.6}
	p := newProber(t)
	servers := newNetwork(t, "printer.local. A 192.0.2.200").start(modules...)
	s.rounds *= blocksPerRound
	interleave(s, servers, func(_ int, server server) {
		m.add(server.name, p.start(server, probe{"printer.local", "ipv4", 1}, callsPerBlock)())
	})
	return []*measure{m}
}

func measureFirstLookup(t lab.T, s settings) []*measure {
	m := &measure{title: "First lookup, IPv4-only device", unit: "ms", target: 0.01, against: []contender{avahi}}
	n := newNetwork(t, numbered("new%d.local. A 192.0.2.200", s.rounds*len(modules))...)
	timeNewNames(t, s, m, n, 1)
	return []*measure{m}
}

func measureMissingName(t lab.T, s settings) []*measure {
	m := &measure{title: "Missing name", unit: "ms", target: 0.25}
	timeNewNames(t, s, m, newNetwork(t), 0)
	return []*measure{m}
}

// timeNewNames looks up names that nobody has asked for before. The time is
// nearly all waiting, so the contenders go at once.
func timeNewNames(t lab.T, s settings, m *measure, n *network, addresses int) {
	p, servers := newProber(t), n.start(modules...)
	defer s.watch.resume()()
	for round := range s.rounds {
		var waits []func() float64
		for i, server := range servers {
			name := fmt.Sprintf("new%d.local", round*len(servers)+i)
			waits = append(waits, p.start(server, probe{name, "any", addresses}, 1))
		}
		for i, server := range servers {
			millis := waits[i]() / 1000
			t.Logf("%-24s %-9s %6s ms", m.title, server.name, figure(millis))
			m.add(server.name, millis)
		}
	}
}
