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
	"os"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"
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

// A row is one resolver on one kind of link.
type row struct {
	link, resolver string
	subnets        lab.Subnets
	start          func(*lab.Host)

	mu    sync.Mutex
	found []time.Duration
}

func startDotlocal(h *lab.Host) {
	h.InstallModules()
	h.StartDaemon("")
}

func startAvahi(h *lab.Host) {
	h.InstallDebianModules()
	h.WriteFile("/etc/mdns.allow", ".local\n") // Spares it the unicast SOA probe.
	h.StartAvahi(lab.Avahi{})
}

func main() { lab.Run(measure, lab.Peers) }

func measure(t lab.T) {
	rows := []*row{
		{link: "IPv4", resolver: "dotlocal", subnets: lab.IPv4Only, start: startDotlocal},
		{link: "IPv4", resolver: "Avahi", subnets: lab.IPv4Only, start: startAvahi},
		{link: "dual-stack", resolver: "dotlocal", subnets: lab.DualStack, start: startDotlocal},
		{link: "dual-stack", resolver: "Avahi", subnets: lab.DualStack, start: startAvahi},
	}
	fmt.Printf("%d first lookups a row, with %d%% of packets lost each way.\n\n", linksPerRow*namesPerLink, lossPercent)
	var links sync.WaitGroup
	for _, r := range rows {
		for range linksPerRow {
			links.Go(func() { r.measureLink(t) })
		}
	}
	links.Wait()
	if t.Failed() {
		return
	}

	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintf(table, "link\tresolver\tfound\tfound within %v\n", deadline)
	for _, r := range rows {
		slices.Sort(r.found)
		inTime, _ := slices.BinarySearch(r.found, deadline)
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", r.link, r.resolver, share(len(r.found)), share(inTime))
	}
	_ = table.Flush()
}

func (r *row) measureLink(t lab.T) {
	lan := lab.NewLink(t, r.subnets)
	laptop, device := lab.NewHost(t, "laptop", lan), lab.NewHost(t, "device", lan)
	names := make(map[string]netip.Addr)
	for i := range namesPerLink {
		names[fmt.Sprintf("device%d.local", i)] = netip.AddrFrom4([4]byte{192, 0, 2, byte(100 + i)})
	}
	device.StartAvahi(lab.Avahi{Hosts: names})
	time.Sleep(announcing)
	laptop.SetHostsLine("mdns4")
	r.start(laptop)
	for _, h := range []*lab.Host{laptop, device} {
		h.Firewall(fmt.Sprintf("table inet loss { chain in { type filter hook input priority 0; "+
			"udp dport 5353 numgen random mod 100 < %d drop; }; }", lossPercent))
	}

	var lookups sync.WaitGroup
	for name, addr := range names {
		time.Sleep(spacing)
		lookups.Go(func() {
			if result := laptop.Run("getent", "ahostsv4", name); strings.HasPrefix(result.Stdout, addr.String()) {
				r.mu.Lock()
				defer r.mu.Unlock()
				r.found = append(r.found, result.Elapsed)
			}
		})
	}
	lookups.Wait()
}

// share formats a count of successes with its 95% confidence interval.
func share(count int) string {
	const n = linksPerRow * namesPerLink
	p := float64(count) / n
	return fmt.Sprintf("%.1f%% ± %.1f", 100*p, 196*math.Sqrt(p*(1-p)/n))
}
