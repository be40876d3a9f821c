package e2e

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestIPv4OnlyDeviceCausesNoStall(t *testing.T) {
	h := newHome(t).start("")
	h.wantWithin(graceLimit, "a lone AAAA query", func() time.Duration {
		return h.want(h.freshDevice(), dns.TypeAAAA).Elapsed
	})
	for _, line := range []string{viaStub, recommended} {
		h.useModules(line)
		h.wantWithin(graceLimit, "AF_UNSPEC by "+line, func() time.Duration {
			return h.getaddrinfo(anyFamily, h.freshDevice()).want("192.0.2.5").Elapsed
		})
		h.wantWithin(graceLimit, "AF_INET6 by "+line, func() time.Duration {
			return h.getaddrinfo(ipv6, h.freshDevice()).wantError("EAI_NODATA").Elapsed
		})
	}
}

// musl drops a good answer when the other family gets NXDOMAIN, and Go takes an
// empty reply without RA for a lame referral.
func TestMissingTypeOfALiveHostIsNODATAInAnyOrder(t *testing.T) {
	h := newHome(t).start("")
	for record, missing := range map[string][]uint16{
		" A 192.0.2.5":        {dns.TypeAAAA, dns.TypeHTTPS, dns.TypeMX},
		" AAAA 2001:db8:1::5": {dns.TypeA, dns.TypeHTTPS, dns.TypeMX},
	} {
		for first := range missing {
			h.wantWithin(graceLimit, fmt.Sprint(dns.Type(missing[first]), " first, at a host with only", record), func() (slowest time.Duration) {
				name := h.freshName()
				h.peer.Set(name + record)
				for i := range missing {
					reply := h.want(name, missing[(first+i)%len(missing)])
					if !reply.RecursionAvailable {
						t.Errorf("RA is clear:\n%v", reply)
					}
					slowest = max(slowest, reply.Elapsed)
				}
				return slowest
			})
		}
	}
	musl.lookup(t, h.laptop, anyFamily, h.freshDevice()).want("192.0.2.5")
	staticGo.lookup(t, h.laptop, anyFamily, h.freshDevice()).want("192.0.2.5")
}

func TestMissCostsOneDeadlineInAll(t *testing.T) {
	for _, line := range []string{viaStub, recommended, "files mdns4_minimal [NOTFOUND=return] dns", "files mdns4_minimal dns mdns"} {
		t.Run(line, func(t *testing.T) {
			h := newHome(t)
			h.search("home.example")
			h.start("").useModules(line)
			for _, f := range []family{anyFamily, ipv4, ipv6} {
				h.wantWithin(missLimit, "a miss in family "+string(f), func() time.Duration {
					name := h.freshName()
					return h.getaddrinfo(f, name[:len(name)-1]).wantError("EAI_NONAME").Elapsed
				})
			}
			h.wantNotUpstream("local")
			h.wantNotUpstream("local.home.example")
		})
	}
}

func TestMissIsRememberedUntilTheDeviceAnnounces(t *testing.T) {
	h := newHome(t).start("")
	var name string
	h.wantWithin(atOnce, "the second miss", func() time.Duration {
		name = h.freshName()
		h.wantMiss(name)
		return h.wantMiss(name).Elapsed
	})
	h.peer.Announce(name + " A 192.0.2.5")
	h.settle()
	h.want(name, dns.TypeA, "192.0.2.5")
}

func TestManyMissesDelayNoHitAndKeepToTheRateLimit(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	var misses sync.WaitGroup
	for range 200 {
		misses.Go(func() {
			reply, err := h.laptop.Exchange("udp", lab.StubAddress, lab.Question(h.freshName(), dns.TypeA))
			if err != nil || reply.Rcode != dns.RcodeNameError {
				t.Errorf("want NXDOMAIN, got %v, %v", reply, err)
			}
		})
	}
	lab.Eventually(t, "the misses to reach the link", func() bool { return len(h.sent().Asking("fresh100.local")) > 0 })
	// The attempts have no pause between them, so that the misses still wait.
	if !succeedsOnce(func() bool { return h.want("nas.local", dns.TypeA, "192.0.2.5").Elapsed < atOnce }, func() {}) {
		t.Errorf("a cached name never took under %v", atOnce)
	}
	misses.Wait()

	// A busy machine may hold a packet back, and so shorten a span a little.
	const limit, second = 20, 800 * time.Millisecond
	sent := h.sent()
	for i := limit; i < len(sent); i++ {
		if span := sent[i].At.Sub(sent[i-limit].At); span < second {
			t.Fatalf("%d packets in %v", limit+1, span)
		}
	}
}

func TestIdenticalLookupsShareOneQuery(t *testing.T) {
	h := newHomeOn(t, lab.IPv4Only).start("")
	var lookups sync.WaitGroup
	for range 30 {
		lookups.Go(func() {
			if _, err := h.laptop.Exchange("udp", lab.StubAddress, lab.Question("absent.local", dns.TypeA)); err != nil {
				t.Error(err)
			}
		})
	}
	lookups.Wait()
	sent := h.sent()
	if len(sent) < 2 {
		t.Fatalf("sent %d queries, want the first and its repeat", len(sent))
	}
	for i := 1; i < len(sent); i++ {
		if gap := sent[i].At.Sub(sent[i-1].At); gap < 500*time.Millisecond {
			t.Errorf("query %d came %v after the one before", i, gap)
		}
	}
}

func TestDeadUpstreamDoesNotSlowLocalNames(t *testing.T) {
	h := newHome(t).start("")
	h.upstream.Silence()
	h.laptop.Start("dig", "www.example.com")
	for _, line := range []string{viaStub, recommended} {
		h.useModules(line)
		h.wantWithin(atOnce, "a first lookup by "+line, func() time.Duration {
			return h.getaddrinfo(anyFamily, h.freshDevice()).want("192.0.2.5").Elapsed
		})
	}
	// This is the probe that nss-mdns sends before every lookup.
	h.wantWithin(atOnce, "the SOA of local", func() time.Duration { return h.want("local", dns.TypeSOA).Elapsed })
	h.wantNotUpstream("local")
}

func TestSleepyDeviceIsFoundByTheSecondQuery(t *testing.T) {
	h := newHomeOn(t, lab.IPv4Only).start("")
	h.wantOnce("an answer 300 ms after the second query", func() bool {
		var queries atomic.Int32
		h.peer.Handle(func(q lab.Query) {
			if queries.Add(1) == 2 {
				time.AfterFunc(300*time.Millisecond, func() { h.peer.Answer(q) })
			}
		})
		return hasData(h.laptop.Ask(h.freshDevice(), dns.TypeA), "192.0.2.5")
	})
}

func TestAllAddressesOfBothFamiliesComeBackOnceEach(t *testing.T) {
	h := newHome(t).start("")
	h.useModules(recommended)
	// Like systemd-resolved, the device gives each family over its own transport.
	answerAAAAAfter := func(delay time.Duration) string {
		name := h.freshName()
		h.peer.Handle(func(q lab.Query) {
			if q.Group() == lab.Group4 {
				h.peer.Send(lab.Group4, lab.Pack(lab.Response(name+" A 192.0.2.5", name+" A 192.0.2.6")))
				time.AfterFunc(delay, func() { h.peer.Send(lab.Group6, lab.Pack(lab.Response(name+" AAAA 2001:db8:1::5"))) })
			}
		})
		return name
	}
	h.wantOnce("three addresses when the last is 10 ms late", func() bool {
		return h.getaddrinfo(anyFamily, answerAAAAAfter(10*time.Millisecond)).is("192.0.2.5", "192.0.2.6", "2001:db8:1::5")
	})
	h.wantOnce("an AAAA that is 80 ms late", func() bool {
		return hasData(h.laptop.Ask(answerAAAAAfter(80*time.Millisecond), dns.TypeAAAA), "2001:db8:1::5")
	})
}

func TestBrowsingWaitsForEveryResponder(t *testing.T) {
	h := newHomeOn(t, lab.IPv4Only).start("")
	second := lab.NewHost(t, "second", h.lan).StartPeer()
	second.Handle(func(q lab.Query) { time.AfterFunc(100*time.Millisecond, func() { second.Answer(q) }) })
	h.wantOnce("both instances", func() bool {
		service := fmt.Sprintf("_s%d._tcp.local.", h.names.Add(1))
		h.peer.Set(service + " PTR Quick." + service)
		second.Set(service + " PTR Slow." + service)
		return hasData(h.laptop.Ask(service, dns.TypePTR), "Quick."+service, "Slow."+service)
	})
}
