package main

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"dotlocal/tests/lab"
)

// floodSeconds is how long the floods run together.
const floodSeconds = 30

// everything runs the floods of the other scenarios together. Each is slowed to what
// still fills its bounds, since the soak shares its cores with the daemon.
func everything(t lab.T) {
	r := newRig(t)
	r.latencyLimit = time.Second // both cores are full; libc still would not ask twice
	r.validateUpstream()
	r.laptop.StartBus()
	r.laptop.WriteFile("/etc/dotlocal/conf.d/avahi.toml", "[bus]\navahi = true\n")
	r.startEverything()
	r.daemon.WaitUntil("own both names", func() bool { return strings.Count(r.daemon.Stderr(), "serving on the system bus") == 2 })
	r.atStart = r.resources()

	// These come late, to find the caches and the tables of waiting queries full.
	late := []func(){
		func() { r.crowdListeners(50*floodSeconds/2, 50) },
		func() { r.starveSubscribers(300*floodSeconds/2, 300) },
	}
	for _, flood := range r.busFloods() {
		late = append(late, func() { r.floodBus(flood, 40*floodSeconds/2, 40) })
	}
	start, before := time.Now(), r.cpu()
	// The queries of a flooded domain yield, so the probe has one of its own.
	newName := probe{"new upstream, UDP", "udp", lab.StubAddress, askDNS(func() string { return r.fresh("calm.com.") }, upstreamAddr)}
	r.endure(append(cachedProbes(), r.signedProbe(), newName), func() {
		var floods sync.WaitGroup
		floods.Go(func() { paced(150*floodSeconds, 150, r.announceJunk) })
		floods.Go(func() { r.floodStub("local.", 800, 1) })
		floods.Go(func() { r.floodStub("example.com.", 500, 2) })
		floods.Go(func() { r.floodStub("bogus.com.", 100, 1) })
		floods.Go(func() { r.floodStub(costlyDomain, 20, 1) })
		floods.Go(func() { r.floodSigner(1000, floodSeconds) })
		floods.Go(func() { r.floodLLQs(500, floodSeconds) })
		time.Sleep(floodSeconds / 2 * time.Second)
		for _, flood := range late {
			floods.Go(flood)
		}
		floods.Wait()
		figure("CPU", "%v in %v", (r.cpu() - before).Round(time.Second), time.Since(start).Round(time.Second))
	})
}

// floodStub asks for new names in domain. One that is asked again enters the reply cache.
func (r *rig) floodStub(domain string, perSecond, times int) {
	l, first := r.newLoad(), r.fresh(domain)
	paced(perSecond*floodSeconds, perSecond, func(i int) {
		for earlier := range times {
			l.ask(fmt.Sprintf("n%d.%s", i-earlier*perSecond, first))
		}
	})
	figure("new names in "+strings.TrimLeft(domain, "x."), "%v", l.finish())
}
