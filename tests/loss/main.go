// Command loss measures the share of first lookups that succeed on a link that
// loses packets, for dotlocal and for nss-mdns with Avahi.
//
// Every lookup is for a name of its own, which a real Avahi publishes. Lookups
// are spread over many links and spaced out, so that few share a packet's fate.
package main

import (
	"fmt"
	"math"
	"net/netip"
	"strings"
	"sync"
	"time"

	"dotlocal/tests/lab"
)

const (
	lossPercent  = 30
	linksPerRow  = 8
	namesPerLink = 50
	spacing      = 450 * time.Millisecond
	// deadline is dotlocal's default wait for a miss. Avahi waits five seconds.
	deadline = 1500 * time.Millisecond
	// announcing is how long Avahi goes on announcing names after it starts.
	announcing = 8 * time.Second
)

// A resolver is what the laptop runs.
type resolver struct {
	name    string
	modules func(*lab.Host)
	start   func(*lab.Host) *lab.Process
	// restarted gets a new process for every lookup, one that has not yet
	// noticed that the link is lossy.
	restarted bool
}

func startDotlocal(h *lab.Host) *lab.Process { return h.StartDaemon("") }

func startAvahi(h *lab.Host) *lab.Process {
	h.WriteFile("/etc/mdns.allow", ".local\n") // Spares it the unicast SOA probe.
	return h.StartAvahi(lab.Avahi{})
}

var resolvers = []resolver{
	{"dotlocal", (*lab.Host).InstallModules, startDotlocal, false},
	{"dotlocal, just started", (*lab.Host).InstallModules, startDotlocal, true},
	{"Avahi", (*lab.Host).InstallDebianModules, startAvahi, false},
}

func main() { lab.Run(measure, lab.Peers) }

func measure(t lab.T) {
	fmt.Printf("%d first lookups a row, on IPv4 links that lose %d%% of packets each way.\n\n", linksPerRow*namesPerLink, lossPercent)
	const row = "%-24s %-14s %s\n"
	fmt.Printf(row, "", "found", "found within "+deadline.String())
	for _, r := range resolvers {
		foundC := make(chan time.Duration, linksPerRow*namesPerLink)
		if !lab.Scope(func(t lab.T) {
			var links sync.WaitGroup
			for range linksPerRow {
				links.Go(func() { r.measureLink(t, foundC) })
			}
			links.Wait()
		}) {
			t.Fatalf("cannot measure %s", r.name)
		}
		close(foundC)
		var found, inTime int
		for elapsed := range foundC {
			found++
			if elapsed < deadline {
				inTime++
			}
		}
		fmt.Printf(row, r.name, share(found), share(inTime))
	}
}

// measureLink sends the time of each lookup that succeeds to foundC.
func (r resolver) measureLink(t lab.T, foundC chan<- time.Duration) {
	lan := lab.NewLink(t, lab.IPv4Only)
	laptop, device := lab.NewHost(t, "laptop", lan), lab.NewHost(t, "device", lan)
	names := make(map[string]netip.Addr)
	for i := range namesPerLink {
		names[fmt.Sprintf("device%d.local", i)] = netip.AddrFrom4([4]byte{192, 0, 2, byte(100 + i)})
	}
	device.StartAvahi(lab.Avahi{Hosts: names})
	time.Sleep(announcing)
	laptop.SetHostsLine("mdns4")
	r.modules(laptop)
	daemon := r.start(laptop)
	for _, h := range []*lab.Host{laptop, device} {
		h.Firewall(fmt.Sprintf("table inet loss { chain in { type filter hook input priority 0; "+
			"udp dport 5353 numgen random mod 100 < %d drop; }; }", lossPercent))
	}

	var lookups sync.WaitGroup
	for name, addr := range names {
		time.Sleep(spacing)
		lookups.Go(func() {
			if result := laptop.Run("getent", "ahostsv4", name); strings.HasPrefix(result.Stdout, addr.String()) {
				foundC <- result.Elapsed
			}
		})
		if r.restarted {
			lookups.Wait()
			daemon.Stop()
			daemon = r.start(laptop)
		}
	}
	lookups.Wait()
}

// share formats a count of successes with its 95% confidence interval.
func share(count int) string {
	const n = linksPerRow * namesPerLink
	p := float64(count) / n
	return fmt.Sprintf("%.1f%% ± %.1f", 100*p, 196*math.Sqrt(p*(1-p)/n))
}
