package querier

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

// check verifies the books that the cache and the active questions keep.
func (s *sim) check() {
	s.Helper()
	bytes, records, nodes, asks := 0, 0, 0, 0
	for _, l := range s.links {
		for _, n := range l.nodes {
			nodeBytes := nodeCost + 2*n.name.Len()
			for _, set := range n.sets {
				nodeBytes += setCost
				for i, e := range set.entries {
					nodeBytes, records = nodeBytes+e.cost(), records+1
					if int(e.setIndex) != i || s.cache.schedule[e.heapIndex] != e || e.due > e.expires || set.find(e.record(0)) != e {
						s.Fatalf("%s is out of place", e.record(0))
					}
				}
			}
			dnstest.Equal(s, "bytes of a name", n.bytes, nodeBytes)
			bytes, nodes = bytes+nodeBytes, nodes+1
		}
		for _, e := range l.byAddr {
			dnstest.Equal(s, "address index is live", l.nodes[e.set.node.name] == e.set.node, true)
		}
		for _, group := range l.active {
			asks += len(group)
		}
	}
	dnstest.Equal(s, "bytes, records, scheduled, names, asks",
		[]int{s.cache.bytes, s.cache.records, len(s.cache.schedule), s.cache.used.Len() + s.cache.overheard.Len(), s.activeCount},
		[]int{bytes, records, records, nodes, asks})
	if bytes > s.cache.limit {
		s.Errorf("%d bytes cached, over the limit of %d", bytes, s.cache.limit)
	}
}

// The model is RFC 6762 sections 10.1 and 10.2, written as plainly as can be.
func TestCacheMatchesAModel(t *testing.T) {
	type key struct{ name, addr string }
	type life struct{ received, expires time.Duration }
	for seed := range uint64(40) {
		s, random, model := newSim(t, lan), rand.New(rand.NewPCG(seed, 0)), map[key]life{}
		for range 200 {
			s.until(s.at + time.Duration(random.IntN(900))*ms)
			maps.DeleteFunc(model, func(_ key, l life) bool { return l.expires <= s.at })
			k := key{fmt.Sprintf("h%d.local.", random.IntN(2)), fmt.Sprintf("192.0.2.%d", random.IntN(24))}
			ttl, flush := []int{0, 1, 5, 120, 120, 120}[random.IntN(6)], []string{"!", "", "", "", "", "", "", ""}[random.IntN(int(1+seed%8))]
			s.hear(fmt.Sprintf("%s%s %d A %s", flush, k.name, ttl, k.addr))
			for other, l := range model {
				goodbye := ttl == 0 && other == k
				flushed := ttl > 0 && flush != "" && other.name == k.name && s.at-l.received > time.Second
				if goodbye || flushed {
					model[other] = life{l.received, min(l.expires, s.at+time.Second)}
				}
			}
			if ttl > 0 {
				model[k] = life{s.at, s.at + time.Duration(ttl)*time.Second}
			}
			got := map[key]bool{}
			for _, f := range s.Dump(s.clock()) {
				k := key{f.Name.String(), f.DataString()}
				got[k] = true
				if want := max(1, (model[k].expires-s.at)/time.Second); time.Duration(f.TTL) != want {
					t.Fatalf("seed %d, %s: %v has TTL %d, want %d", seed, s.at, k, f.TTL, want)
				}
			}
			if !maps.EqualFunc(got, model, func(bool, life) bool { return true }) {
				t.Fatalf("seed %d, %s: cached %v, want %v", seed, s.at, got, model)
			}
		}
		s.check()
	}
}

// Whatever happens, every lookup ends in time, the rate limit holds, watches see
// each record come and go once, and nothing is left behind.
func TestRandomEventsKeepTheInvariants(t *testing.T) {
	types := []wire.Type{wire.TypeA, wire.TypeAAAA, wire.TypePTR, wire.TypeTXT, wire.TypeANY}
	for seed := range uint64(40) {
		s, random := newSim(t, dualLAN, wlan), rand.New(rand.NewPCG(seed, 1))
		s.cache.limit = 4 << 10
		listing := seed%2 == 1
		s.startWatch(mdns.Watch{Name: wire.MustName("h0.local"), Type: wire.TypeANY, Listing: listing})
		balance := 0
		var stops []func()
		for range 400 {
			s.until(s.at + time.Duration(random.ExpFloat64()*200)*ms)
			name, typ, ttl := fmt.Sprintf("h%d.local.", random.IntN(12)), types[random.IntN(len(types))], random.IntN(4)*random.IntN(20)
			switch random.IntN(12) {
			case 0, 1, 2:
				s.begin(mdns.Lookup{Name: wire.MustName(name), Type: typ, Link: random.IntN(2) * lan.Index, Remote: random.IntN(4) == 0})
			case 3:
				id, _ := s.Watch(s.clock(), mdns.Watch{Name: wire.MustName("w" + name), Type: typ, Listing: listing, Settles: listing})
				stops = append(stops, func() { s.Unwatch(wire.MustName("w"+name), id) })
			case 4:
				s.deliver(s.query(name, typ))
			case 5:
				s.Reconfirm(s.clock(), mdns.Dispute{Name: wire.MustName(name), Type: typ})
			case 6:
				s.Flush(s.clock(), wire.MustName([]string{name, name, "."}[random.IntN(3)]))
			case 7:
				flapped := dualLAN
				flapped.Epoch = random.Uint64N(2)
				s.setLinks([]inet.Link{flapped, wlan}[:1+random.IntN(2)]...)
				s.sent = slices.DeleteFunc(s.sent, func(p sent) bool { return p.Link == wlan.Index })
			default:
				data := []string{"A 192.0.2.%d", "AAAA 2001:db8::%d", "PTR i%d.local.", "TXT t%d", "CNAME h%d.local.", "NSEC n%d. A"}[random.IntN(6)]
				hear := []func(...string){s.hear, s.hearOverIPv6}[random.IntN(2)]
				hear(fmt.Sprintf("%s%s %d "+data, []string{"", "!"}[random.IntN(2)], name, ttl, random.IntN(4)))
			}
			s.collect()
			for _, group := range s.pending {
				for _, p := range group {
					dnstest.Equal(t, "lookup is within its deadline", p.deadline > instantOf(s.clock()), true)
				}
			}
		}
		s.check()
		for _, e := range s.events {
			balance += map[byte]int{'+': 1, '-': -1}[e[0]]
		}
		want := len(s.Peek(s.clock(), wire.MustName("h0.local"), wire.TypeANY, mdns.AllLinks))
		for _, set := range s.links[0].nodes[wire.MustName("h0.local")].matching(wire.TypeANY) {
			for _, e := range set.entries {
				if listing && e.over() == bothFamilies {
					want++
				}
			}
		}
		dnstest.Equal(t, "records as the watch saw them", balance, want)
		for _, stop := range stops {
			stop()
		}
		s.Unwatch(wire.MustName("h0.local"), 1)
		s.collect()
		s.until(s.at + time.Hour)
		stats := s.Stats(s.clock())
		dnstest.Equal(t, "left over", []int{stats.Records, stats.Bytes, stats.Misses, stats.Pending, stats.Watches, s.activeCount, s.listedCount, s.listingCount}, make([]int, 8))
		s.wantRate(20)
		if t.Failed() {
			t.Fatalf("seed %d", seed)
		}
	}
}

func FuzzReceive(f *testing.F) {
	s := newSim(f, lan)
	f.Add(s.datagram(s.response(plugA, plugAAAA, "!plug.local. 120 NSEC plug.local. A AAAA")).Data, s.query("plug.local.", wire.TypeA, plugA).Data)
	f.Add(s.datagram(s.response("_ipp._tcp.local. 9 PTR a._ipp._tcp.local.", "a._ipp._tcp.local. 9 SRV 0 0 1 plug.local.")).Data,
		s.datagram(s.response("plug.local. 9 CNAME plug.local.")).Data)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		s := newSim(t, lan)
		s.watch("_ipp._tcp.local", wire.TypePTR)
		k := s.begin(anyFamily("plug.local"))
		for _, data := range [][]byte{first, second, second} {
			s.deliver(inet.Datagram{Link: lan.Index, Source: device, Dest: mdns.Group(inet.IPv4).Addr(), Data: data})
			s.until(s.at + 1100*ms)
		}
		s.Related(s.clock(), s.Dump(s.clock()))
		s.check()
		if _, ended := s.finished[k]; !ended {
			t.Error("the lookup has not ended")
		}
	})
}
