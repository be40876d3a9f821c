package main

import (
	"fmt"
	"strings"
	"time"

	"dotlocal/tests/lab"
)

var busClients = lab.Packages{"avahi-utils"}

// roomy lifts the limits at which Avahi would otherwise stop short of 2,000 services.
const roomy = "cache-entries-max=65536\nobjects-per-client-max=65536\n"

// perPublisher keeps each Avahi quick to start. One with 2,000 takes over 30 s.
const perPublisher = 200

// announcing is how long a responder may still repeat its announcements after the
// last name is established.
const announcing = 8 * time.Second

// startOnBus gives a new host a bus, and a contender that serves Avahi's interface.
func startOnBus(t lab.T, link *lab.Link, name contender, config string) server {
	h := lab.NewHost(t, strings.ToLower(string(name)), link)
	h.StartBus()
	s := server{name: name, host: h}
	if name == dotlocal {
		s.process = h.StartDaemon(config + "[responder]\nenabled = true\n")
	} else {
		s.process = h.StartAvahi(lab.Avahi{Bus: true, Server: roomy})
	}
	s.process.WaitUntil("serve the bus", func() bool {
		return strings.Contains(h.Run("dbus-send", "--system", "--print-reply", "--dest=org.freedesktop.Avahi", "/",
			"org.freedesktop.Avahi.Server.GetState").Stdout, "int32 2")
	})
	return s
}

func measureBrowsing(t lab.T, s settings) (measures []*measure) {
	mustScope(t, func(t lab.T) { measures = browseServices(t, s, 200) })
	s.rounds = 1 // Avahi takes minutes
	mustScope(t, func(t lab.T) { measures = append(measures, browseServices(t, s, 2000)...) })
	return measures
}

// browseServices starts one contender at a time, since two would hear the answers
// to each other's questions.
func browseServices(t lab.T, s settings, count int) []*measure {
	link := lab.NewLink(t, lab.DualStack)
	services := make([]lab.Service, count)
	for i := range services {
		services[i] = lab.Service{Instance: fmt.Sprint("Device ", i), Type: fmt.Sprintf("_bench%d._tcp", i%10), Port: 1000 + i, TXT: []string{"path=/"}}
	}
	for i := 0; i < count; i += perPublisher {
		lab.NewHost(t, fmt.Sprint("publisher", i), link).StartAvahi(lab.Avahi{Services: services[i:][:perPublisher]})
	}
	time.Sleep(announcing)

	title := fmt.Sprintf("`avahi-browse -art`, %d services, ", count)
	cold := &measure{title: title + "cold", unit: "ms", target: 1}
	warm := &measure{title: title + "warm", unit: "ms", target: 0.5}
	listed := &measure{title: title + "resolved", unit: "lines", target: 1, moreIsBetter: true}
	memory := &measure{title: title + "memory", unit: "MB"}
	var order []contender
	for round := range s.rounds {
		order = append(order, []contender{dotlocal, avahi, dotlocal}[round%2:][:2]...)
	}
	for _, name := range order {
		mustScope(t, func(t lab.T) {
			server := startOnBus(t, link, name, "[bus]\navahi = true\n")
			time.Sleep(time.Second) // a record is not multicast twice in a second
			fewest := 2 * count
			for _, m := range []*measure{cold, warm} {
				began := time.Now()
				lines := countResolved(server.host.MustRun("avahi-browse", "-artpk"))
				millis := float64(time.Since(began).Microseconds()) / 1000
				t.Logf("%-44s %-9s %6s ms, %d lines", m.title, name, figure(millis), lines)
				m.add(name, millis)
				fewest = min(fewest, lines)
			}
			listed.add(name, float64(fewest))
			memory.add(name, server.megabytes(t, "VmRSS"))
		})
	}
	return []*measure{cold, warm, listed, memory}
}

// countResolved counts the publishers' services in avahi-browse's output, once for
// each protocol on which they were resolved.
func countResolved(output string) int {
	seen := map[[2]string]bool{}
	for line := range strings.Lines(output) {
		if fields := strings.Split(line, ";"); len(fields) > 6 && fields[0] == "=" && strings.HasPrefix(fields[6], "publisher") {
			seen[[2]string{fields[2], fields[3]}] = true
		}
	}
	return len(seen)
}

func mustScope(t lab.T, f func(lab.T)) {
	if !lab.Scope(f) {
		t.Fatalf("browsing failed")
	}
}
