package main

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"dotlocal/tests/lab"
)

const (
	cachedNames      = 1000
	recordsPerPacket = 40
	// mostForwarded is more names a second than any contender can take.
	mostForwarded = 150_000
	// leastAnswered keeps a server from scoring with errors or silence.
	leastAnswered = 0.99

	// burstsPerRound: a machine's speed wanders from second to second, and many
	// short turns share that out more evenly than a few long ones.
	burstsPerRound = 3

	rateUnit = "queries/s"
	cpuUnit  = "µs"
)

var stubs = []contender{dotlocal, dnsmasq, unbound, resolved}

// trial is one server under one load.
type trial struct {
	server

	names     []string
	rate, cpu *measure // cpu may be nil
}

func measureCached(t lab.T, s settings) []*measure {
	rate := &measure{title: "Cached upstream names", unit: rateUnit, moreIsBetter: true, target: 1.1}
	local := &measure{title: "Cached `.local` names", unit: rateUnit, moreIsBetter: true, target: 1.1, baseline: rate}
	many := &measure{title: "Cached, 10× the names", unit: rateUnit, moreIsBetter: true, target: 0.85, baseline: rate, against: []contender{dotlocal}}
	cpu := &measure{title: "CPU for a cached query", unit: cpuUnit, target: 1}

	cores := splitCores(t)
	devices := numbered("device%d.local. 3600 A 192.0.2.200", cachedNames)
	n := newNetwork(t, devices...)
	var trials []trial
	for _, server := range cores.start(n, stubs...) {
		trials = append(trials, trial{server, numbered("host%d.bench.example", cachedNames), rate, cpu})
		if server.name == dotlocal {
			trials = append(trials,
				trial{server, numbered("device%d.local", cachedNames), local, nil},
				trial{server, numbered("host%d.bench.example", 10*cachedNames), many, nil})
		}
	}
	for records := range slices.Chunk(devices, recordsPerPacket) {
		n.device.Announce(records...)
	}
	for _, tr := range trials {
		tr.warm(t)
	}
	s.rounds *= burstsPerRound
	interleave(s, trials, func(_ int, tr trial) { tr.run(t, s) })
	return []*measure{rate, local, many, cpu}
}

func measureForwarded(t lab.T, s settings) []*measure {
	rate := &measure{title: "Forwarded", unit: rateUnit, moreIsBetter: true, target: 1.25}
	cpu := &measure{title: "CPU for a forwarded query", unit: cpuUnit}
	cores := splitCores(t)
	n := newNetwork(t)
	n.dnsmasqCache = 150 // its default
	s.rounds *= burstsPerRound
	interleave(s, cores.start(n, stubs...), func(round int, server server) {
		names := numbered(fmt.Sprintf("host%%d-%d.bench.example", round), int(mostForwarded*s.load.Seconds()))
		trial{server, names, rate, cpu}.run(t, s, "-n", "1")
	})
	return []*measure{rate, cpu}
}

// warm asks for every name until all are answered.
func (tr trial) warm(t lab.T) {
	tr.process.WaitUntil("answer every name", func() bool {
		r := tr.dnsperf(t, "-n", "1", "-q", "50", "-l", "20")
		return r.answered == float64(len(tr.names))
	})
}

func (tr trial) run(t lab.T, s settings, flags ...string) {
	r := tr.dnsperf(t, append(flags, "-l", fmt.Sprint(s.load.Seconds()))...)
	if r.answered < leastAnswered*r.sent {
		t.Fatalf("%s answered only %v of %v queries", tr.name, r.answered, r.sent)
	}
	// A lost query makes dnsperf run on until it times out.
	rate := r.answered / min(r.seconds, s.load.Seconds())
	cpu := float64(r.cpu) / float64(time.Microsecond) / r.answered
	t.Logf("%-24s %-9s %6s %s %6s µs each, %v lost", tr.rate.title, tr.name, figure(rate), rateUnit, figure(cpu), r.sent-r.answered)
	tr.rate.add(tr.name, rate)
	if tr.cpu != nil {
		tr.cpu.add(tr.name, cpu)
	}
}

type loadResult struct {
	sent, answered, seconds float64
	cpu                     time.Duration // the server's
}

// dnsperf runs with its defaults: one socket, and 100 queries outstanding.
func (tr trial) dnsperf(t lab.T, flags ...string) loadResult {
	const path = "/run/queries"
	tr.host.WriteFile(path, strings.Join(tr.names, " A\n")+" A\n")
	before := cpuTime(t, tr.process.Pid())
	out := tr.host.MustRun(append([]string{"dnsperf", "-s", "127.0.0.53", "-d", path, "-t", "2"}, flags...)...)
	r, err := parseDnsperf(out)
	check(t, err)
	r.cpu = cpuTime(t, tr.process.Pid()) - before
	return r
}

func parseDnsperf(out string) (loadResult, error) {
	number := func(label string) (n float64) {
		if match := regexp.MustCompile(regexp.QuoteMeta(label) + `\s+([0-9.]+)`).FindStringSubmatch(out); match != nil {
			n, _ = strconv.ParseFloat(match[1], 64)
		}
		return n
	}
	r := loadResult{sent: number("Queries sent:"), answered: number("NOERROR"), seconds: number("Run time (s):")}
	if r.sent == 0 || r.seconds == 0 {
		return r, fmt.Errorf("dnsperf gave no figures:\n%s", out)
	}
	return r, nil
}
