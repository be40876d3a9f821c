package main

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

func junk(t lab.T) {
	const records, packetsPerSecond = 500_000, 2000
	r := newRig(t).start("")
	before := r.laptop.Status().MDNS.Links[0].Heard
	r.endure(r.allProbes(), func() {
		var newcomer sync.WaitGroup
		newcomer.Go(func() {
			time.Sleep(10 * time.Second) // The cache is full, and the flood still runs.
			r.wantNewDevice(r.peer)
		})
		paced(records/junkPerPacket, packetsPerSecond, r.announceJunk)
		newcomer.Wait()
		r.wantNewDevice(r.peer)
		heard := r.laptop.Status().MDNS.Links[0].Heard - before
		figure("junk", "%d records in %d packets; the daemon read %d packets", records, records/junkPerPacket, heard)
	})
}

const junkPerPacket = 20

func (r *rig) announceJunk(packet int) {
	m := lab.Response()
	for i := range junkPerPacket {
		m.Answer = append(m.Answer, junkRecord(packet*junkPerPacket+i))
	}
	r.peer.Send(lab.Group4, lab.Pack(m))
}

// junkRecord returns the nth of a mix that strains a cache in each direction:
// many names, many records of one name, many types, and large data.
func junkRecord(n int) dns.RR {
	header := dns.RR_Header{Name: fmt.Sprintf("junk%d.local.", n), Class: dns.ClassINET, Ttl: 4500}
	address := net.IPv4(10, byte(n>>16), byte(n>>8), byte(n))
	switch n % 10 {
	case 0, 1:
		header.Name, header.Rrtype = "_junk._tcp.local.", dns.TypePTR
		return &dns.PTR{Hdr: header, Ptr: fmt.Sprintf("i%d._junk._tcp.local.", n)}
	case 2:
		header.Name, header.Rrtype, header.Class = "crowded.local.", dns.TypeA, dns.ClassINET|lab.TopBit
		return &dns.A{Hdr: header, A: address}
	case 3:
		header.Name, header.Rrtype = "varied.local.", uint16(1000+n/10%30_000)
		return &dns.RFC3597{Hdr: header, Rdata: fmt.Sprintf("%08x", n)}
	case 4:
		header.Rrtype = dns.TypeTXT
		return &dns.TXT{Hdr: header, Txt: []string{strings.Repeat("x", 250)}}
	default:
		header.Rrtype = dns.TypeA
		return &dns.A{Hdr: header, A: address}
	}
}

func misses(t lab.T) {
	const perSecond, seconds, linkLimit = 10_000, 15, 20
	r := newRig(t).start("")
	recorder := r.lan.Record()
	r.endure(r.allProbes(), func() {
		l, start := r.newLoad(), time.Now()
		paced(perSecond*seconds, perSecond, func(int) { l.ask(r.fresh("local.")) })
		elapsed := time.Since(start)
		figure("misses", "in %v, %v", elapsed.Round(100*time.Millisecond), l.finish())
	})

	sent := recorder.Packets().From(r.laptop).Multicast()
	busiest := 0
	for first, last := 0, 0; last < len(sent); last++ {
		// The daemon reads its clock a little before the link sees the packet.
		for sent[last].At.Sub(sent[first].At) >= time.Second-10*time.Millisecond {
			first++
		}
		busiest = max(busiest, last-first+1)
	}
	figure("on the link", "%d packets, at most %d in a second", len(sent), busiest)
	if busiest == 0 || busiest > linkLimit {
		t.Errorf("BREACH: want between 1 and %d packets a second", linkLimit)
	}
	r.wantNewDevice(r.peer)
}

// cost is what a link of devices takes from the daemon.
type cost struct {
	cpu      time.Duration
	memoryMB float64
}

func manyDevices(t lab.T) {
	const few, many = 1000, 10_000
	// slack allows for the noise in a small measurement; a quadratic cost would
	// need ten.
	const slack = 1.5
	var costs []cost
	for _, count := range []int{few, many} {
		if !lab.Scope(func(t lab.T) { costs = append(costs, serveDevices(t, count)) }) {
			t.Fatalf("BREACH: with %d devices", count)
		}
	}
	cpu, memory := costs[1].cpu.Seconds()/costs[0].cpu.Seconds(), costs[1].memoryMB/costs[0].memoryMB
	figure("growth", "%d times the devices: %.1f times the CPU, %.1f times the added memory", many/few, cpu, memory)
	if max(cpu, memory) > slack*many/few {
		t.Errorf("BREACH: the cost grows faster than the count")
	}
}

// serveDevices has count devices announce an address pair and a service each,
// and then looks each one up.
func serveDevices(t lab.T, count int) (c cost) {
	const perSecond = 2000
	r := newRig(t).start("")
	var all []string
	var announcements [][]byte
	for i := range count {
		host, instance := fmt.Sprintf("device%d.local.", i), fmt.Sprintf("Device%d._http._tcp.local.", i)
		records := []string{
			fmt.Sprintf("%s A 10.0.%d.%d", host, i>>8, i&0xff), fmt.Sprintf("%s AAAA 2001:db8:1::1:%x", host, i),
			"_http._tcp.local. 4500 PTR " + instance, instance + " SRV 0 0 80 " + host, instance + ` 4500 TXT "path=/" "model=sensor"`,
		}
		all, announcements = append(all, records...), append(announcements, lab.Pack(lab.Response(records...)))
	}
	r.peer.Set(all...)

	// The cost is taken without the probes, whose own is in step with the time.
	before := cost{r.cpu(), r.memoryMB("VmRSS")}
	visit := func() {
		paced(count, perSecond, func(i int) { r.peer.Send(lab.Group4, announcements[i]) })
		l := r.newLoad()
		paced(count, perSecond, func(i int) { l.ask(fmt.Sprintf("device%d.local.", i)) })
		if got := l.finish(); len(got.outcomes) != count {
			t.Errorf("BREACH: %d distinct answers for %d devices", len(got.outcomes), count)
		}
	}
	visit()
	c = cost{r.cpu() - before.cpu, r.memoryMB("VmHWM") - before.memoryMB}
	figure(fmt.Sprint(count, " devices"), "%v of CPU, %.1f MB more memory", rounded(c.cpu), c.memoryMB)
	r.endure(r.allProbes(), visit)
	return c
}

// cpu returns the processor time that the daemon has used.
func (r *rig) cpu() time.Duration {
	const schedulerClock = 2 // as clock_getcpuclockid(3) composes it
	var used unix.Timespec
	r.must(unix.ClockGettime(int32(^r.daemon.Pid()<<3|schedulerClock), &used))
	return time.Duration(used.Nano())
}
