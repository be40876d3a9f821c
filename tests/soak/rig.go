package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

const (
	maxLatency  = 200 * time.Millisecond
	maxMemoryMB = 64
	// recovery is how long idle timeouts may take to give resources back.
	recovery = 45 * time.Second
)

// The names that the probes keep asking for.
const (
	cachedLocal, cachedLocalAddr = "anchor.local.", "192.0.2.200"
	cachedUpstream, upstreamAddr = "www.example.com.", "203.0.113.80"
)

// A rig is a laptop that runs the daemon, a scripted device, and NSD upstream.
type rig struct {
	t                      lab.T
	lan                    *lab.Link
	laptop, device, server *lab.Host
	peer                   *lab.Peer
	nsd, daemon            *lab.Process
	atStart                resources
	latencyLimit           time.Duration
	names                  atomic.Int64
}

func newRig(t lab.T) *rig {
	r := &rig{t: t, lan: lab.NewLink(t, lab.DualStack), latencyLimit: maxLatency}
	r.laptop, r.device, r.server = lab.NewHost(t, "laptop", r.lan), lab.NewHost(t, "device", r.lan), lab.NewHost(t, "server", r.lan)
	r.peer = r.device.StartPeer()
	r.nsd = r.server.StartNSD(lab.Zones{"example.com": "* 3600 A " + upstreamAddr})
	r.laptop.SetResolvConf("nameserver " + r.server.V4().String())
	return r
}

func (r *rig) start(config string) *rig { return r.adopt(r.laptop.StartDaemon(config)) }

// adopt fills the caches of a daemon that is ready, and takes its starting
// counts. The device never answers for the cached name, so an eviction shows.
func (r *rig) adopt(daemon *lab.Process) *rig {
	r.daemon = daemon
	r.peer.Announce(cachedLocal + " 4500 A " + cachedLocalAddr)
	r.want(cachedLocal, cachedLocalAddr)
	r.want(cachedUpstream, upstreamAddr)
	r.atStart = r.resources()
	return r
}

// fresh returns a name in domain that has not been used before.
func (r *rig) fresh(domain string) string { return fmt.Sprintf("n%d.%s", r.names.Add(1), domain) }

func (r *rig) want(name, addr string) lab.Reply {
	reply := r.laptop.Ask(name, dns.TypeA)
	if !answers(reply.Msg, addr) {
		r.t.Errorf("want %s, got:\n%v", addr, reply)
	}
	return reply
}

func answers(reply *dns.Msg, addr string) bool {
	data := lab.Data(reply.Answer)
	return len(data) == 1 && data[0] == addr
}

// wantNewDevice checks that a name which the daemon has never seen resolves.
func (r *rig) wantNewDevice(peer *lab.Peer) {
	name := r.fresh("local.")
	peer.Set(name + " A 192.0.2.201")
	figure("a new device", "found in %v", rounded(r.want(name, "192.0.2.201").Elapsed))
}

// endure runs stress beside probes, and then checks what the daemon has kept.
func (r *rig) endure(probes []probe, stress func()) {
	r.watch(probes, stress)
	r.checkResources()
}

type resources struct{ goroutines, descriptors int }

func (r *rig) resources() resources {
	// Descriptors first: asking for the status opens one.
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", r.daemon.Pid()))
	if err != nil {
		r.t.Fatalf("the daemon is gone: %v", err)
	}
	return resources{r.laptop.Status().Daemon.Goroutines, len(descriptors)}
}

func (r *rig) checkResources() {
	var now resources
	start := time.Now()
	for now = r.resources(); now.goroutines > r.atStart.goroutines || now.descriptors > r.atStart.descriptors; now = r.resources() {
		if time.Since(start) > recovery {
			r.t.Errorf("BREACH: goroutines or descriptors were not given back in %v. The first sockets:\n%s",
				recovery, r.laptop.MustRun("sh", "-c", "ss -Hanp | grep dotlocal | head -30"))
			break
		}
		time.Sleep(250 * time.Millisecond)
	}
	figure("goroutines, descriptors", "%d, %d at the start; %d, %d after a rest of %v",
		r.atStart.goroutines, r.atStart.descriptors, now.goroutines, now.descriptors, time.Since(start).Round(time.Second))

	peak := r.memoryMB("VmHWM")
	figure("peak memory", "%.1f MB", peak)
	if peak >= maxMemoryMB {
		r.t.Errorf("BREACH: peak memory is over %d MB", maxMemoryMB)
	}
	if panics := r.laptop.Status().Daemon.Panics; panics != 0 {
		r.t.Errorf("BREACH: %d requests panicked", panics)
	}
}

// memoryMB returns a field of the daemon's /proc status.
func (r *rig) memoryMB(field string) float64 {
	_, rest, _ := strings.Cut(r.laptop.ReadFile(fmt.Sprintf("/proc/%d/status", r.daemon.Pid())), field+":")
	kilobytes, err := strconv.Atoi(strings.Fields(rest)[0])
	r.must(err)
	return float64(kilobytes) * 1024 / 1e6
}

func (r *rig) must(err error) {
	if err != nil {
		r.t.Fatalf("%v", err)
	}
}

// paced calls step count times, perSecond times a second, in small bursts.
func paced(count, perSecond int, step func(i int)) {
	start := time.Now()
	for i := range count {
		if early := time.Duration(i)*time.Second/time.Duration(perSecond) - time.Since(start); early > time.Millisecond {
			time.Sleep(early)
		}
		step(i)
	}
}

func rounded(d time.Duration) time.Duration { return d.Round(100 * time.Microsecond) }
