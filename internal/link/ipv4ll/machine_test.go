package ipv4ll

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/link/ether"
)

// claimTime covers the longest probing, and the announcements.
const claimTime = 9 * time.Second

func newBound(t *testing.T, prepare ...func(*host)) (*sim, *host, netip.Addr) {
	t.Helper()
	s := newSim()
	h := s.add(prepare...)
	s.run(claimTime)
	if h.phase != bound {
		t.Fatalf("in phase %d", h.phase)
	}
	h.sent = nil
	return s, h, h.addr()
}

func TestProbesAndAnnouncementsKeepTheRFCsTimes(t *testing.T) {
	s := newSim()
	for range 50 {
		s.add()
	}
	s.run(4*time.Second - 1)
	for _, h := range s.hosts {
		if h.addr().IsValid() {
			t.Fatal("an address is in use before its probes are over")
		}
	}
	s.run(24 * time.Hour)
	firsts := map[time.Time]bool{}
	for _, h := range s.hosts {
		if len(h.sent) != 5 || !h.next.IsZero() {
			t.Fatalf("sent %v, next at %v", h.sent, h.next)
		}
		firsts[h.sent[0].at] = true
		last := start
		for i, seconds := range [][2]float64{{0, 1}, {1, 2}, {1, 2}, {2, 2}, {2, 2}} {
			want := ether.ARP{SenderMAC: h.link.mac, SenderIP: netip.IPv4Unspecified(), TargetIP: h.addr()}
			if i >= 3 {
				want.SenderIP = h.addr()
			}
			p := h.sent[i]
			if gap := p.at.Sub(last).Seconds(); p.ARP != want || gap < seconds[0] || gap > seconds[1] {
				t.Errorf("packet %d is %+v, after %v s", i, p.ARP, gap)
			}
			last = p.at
		}
	}
	if len(firsts) != len(s.hosts) {
		t.Errorf("the first probes share %d instants", len(firsts))
	}
}

func TestCandidatesFollowTheMACAndCoverTheRange(t *testing.T) {
	sequence := newSequence(stranger)
	// Machines without stored state rely on it from one release to the next.
	if first := nextAddr(sequence); first.String() != "169.254.247.254" {
		t.Errorf("the first candidate is %v", first)
	}
	var seen [256][256]bool
	for range 1_000_000 {
		a := nextAddr(sequence).As4()
		seen[a[2]][a[3]] = true
	}
	for third, row := range seen {
		if reserved := third == 0 || third == 255; slices.Contains(row[:], reserved) {
			t.Errorf("of 169.254.%d.0/24 it chose %v", third, row)
		}
	}
}

func TestWhatIsAConflictWhileProbing(t *testing.T) {
	addr, zero := netip.MustParseAddr("169.254.7.7"), netip.IPv4Unspecified()
	for name, c := range map[string]struct {
		ether.ARP

		conflict bool
	}{
		"a reply from it":     {ether.ARP{Reply: true, SenderIP: addr, TargetIP: zero}, true},
		"a request from it":   {ether.ARP{SenderIP: addr, TargetIP: routable}, true},
		"a probe for it":      {ether.ARP{SenderIP: zero, TargetIP: addr}, true},
		"a request for it":    {ether.ARP{SenderIP: routable, TargetIP: addr}, false},
		"a probe for another": {ether.ARP{SenderIP: zero, TargetIP: addr.Next()}, false},
	} {
		for _, after := range []time.Duration{0, 3990 * time.Millisecond} {
			s := newSim()
			h := s.add(remembering(addr))
			s.run(after)
			c.SenderMAC = stranger
			h.receive(s.now, c.ARP)
			h.settle()
			s.run(claimTime)
			if got := h.addr(); !got.IsValid() || (got != addr) != c.conflict || slices.ContainsFunc(h.sent, func(p packet) bool { return p.Reply }) {
				t.Errorf("%s after %v: has %v, sent %v", name, after, got, h.sent)
			}
		}
	}
}

func TestDefendsOnceInTenSecondsAndThenGivesWay(t *testing.T) {
	s, h, addr := newBound(t)
	for range 3 {
		s.announce(stranger, addr)
		s.run(defendInterval)
	}
	defence := ether.ARP{SenderMAC: h.link.mac, SenderIP: addr, TargetIP: addr}
	if h.addr() != addr || len(h.sent) != 3 || h.sent[0].ARP != defence {
		t.Fatalf("has %v, sent %v", h.addr(), h.sent)
	}
	s.announce(stranger, addr)
	s.run(defendInterval - 2*time.Millisecond)
	s.announce(stranger, addr)
	if h.addr().IsValid() || !slices.Equal(h.lost, []netip.Addr{addr}) || len(h.sent) != 4 {
		t.Fatalf("has %v, lost %v, sent %v", h.addr(), h.lost, h.sent)
	}
	s.run(claimTime)
	if got := h.addr(); !got.IsValid() || got == addr {
		t.Errorf("then has %v", got)
	}
}

func TestAnswersRequestsAndProbesByBroadcast(t *testing.T) {
	s, h, addr := newBound(t)
	for i, from := range []netip.Addr{routable, netip.IPv4Unspecified(), netip.IPv4Unspecified()} {
		s.send(ether.ARP{SenderMAC: stranger, SenderIP: from, TargetIP: addr})
		s.send(ether.ARP{Reply: true, SenderMAC: stranger, SenderIP: routable, TargetIP: addr})
		s.run(time.Second)
		want := ether.ARP{Reply: true, SenderMAC: h.link.mac, SenderIP: addr, TargetMAC: stranger, TargetIP: from}
		if h.addr() != addr || len(h.sent) != i+1 || h.sent[i].ARP != want {
			t.Fatalf("has %v, sent %v", h.addr(), h.sent)
		}
	}
}

func TestJoinedLinksSettleAtTheFirstRequest(t *testing.T) {
	s, a, addr := newBound(t)
	b := s.add(remembering(addr))
	s.hosts = []*host{b}
	s.run(claimTime)
	s.hosts = []*host{a, b}
	if b.addr() != addr {
		t.Fatalf("apart, they have %v and %v", addr, b.addr())
	}
	s.send(ether.ARP{SenderMAC: stranger, SenderIP: routable, TargetIP: addr})
	s.run(time.Minute)
	if !a.addr().IsValid() || !b.addr().IsValid() || a.addr() == b.addr() {
		t.Errorf("they have %v and %v", a.addr(), b.addr())
	}
}

func TestARogueThatAnswersEveryProbeMeetsTheRateLimit(t *testing.T) {
	s := newSim()
	s.tap = func(p ether.ARP) {
		if p.IsProbe() {
			s.send(ether.ARP{Reply: true, SenderMAC: stranger, SenderIP: p.TargetIP, TargetIP: p.SenderIP})
		}
	}
	h := s.add()
	for range 60 {
		s.run(10 * time.Second)
		h.change(func(l *linkState) { l.flaps++ }) // which is no way around it
	}
	if len(h.sent) != 20 {
		t.Errorf("tried %d addresses in ten minutes", len(h.sent))
	}
	for i := 1; i < len(h.sent); i++ {
		if gap := h.sent[i].at.Sub(h.sent[i-1].at); (gap >= time.Minute) != (i > 10) {
			t.Errorf("attempt %d came after %v", i+1, gap)
		}
	}
	s.tap = nil
	s.run(time.Minute + claimTime)
	addr := h.addr()
	s.announce(stranger, addr)
	s.announce(stranger, addr)
	s.run(claimTime)
	if got := h.addr(); !got.IsValid() || got == addr {
		t.Errorf("the limit outlasts a claim: has %v after %v", got, addr)
	}
}

func TestProbesAgainWhenTheLinkMayBeAnother(t *testing.T) {
	for name, edits := range map[string][]func(*linkState){
		"down and up":     {func(l *linkState) { l.up = false }, func(l *linkState) { l.up = true }},
		"a brief flap":    {func(l *linkState) { l.flaps++ }},
		"made anew":       {func(l *linkState) { *l = linkState{} }, func(l *linkState) { *l = linkState{index: 3, up: true, mac: stranger} }},
		"another MAC":     {func(l *linkState) { l.mac[1]++ }},
		"address flushed": {func(l *linkState) { l.own = netip.Addr{} }},
	} {
		s, h, addr := newBound(t)
		for _, edit := range edits {
			s.run(time.Hour)
			h.change(edit)
			if h.addr().IsValid() || len(h.sent) > 0 {
				t.Errorf("%s: has %v, sent %v", name, h.addr(), h.sent)
			}
		}
		s.run(claimTime)
		if h.addr() != addr || len(h.sent) != 5 || !h.sent[0].IsProbe() {
			t.Errorf("%s: then has %v, sent %v", name, h.addr(), h.sent)
		}
	}
}

func TestProbesAgainAfterASleep(t *testing.T) {
	s, h, addr := newBound(t)
	h.resume(s.now)
	h.settle()
	s.run(time.Second)
	if h.addr() != addr || len(h.sent) != 1 || !h.sent[0].IsProbe() {
		t.Fatalf("has %v, sent %v", h.addr(), h.sent)
	}
	s.announce(stranger, addr)
	if h.addr().IsValid() {
		t.Error("it keeps what another took meanwhile")
	}
}

func TestStepsBackForARoutableAddressOnceItsConnectionsHaveClosed(t *testing.T) {
	s, h, addr := newBound(t)
	want := func(when string, want setup) {
		t.Helper()
		want.index = 2
		if got := h.setup(); got != want {
			t.Fatalf("%s: %+v, want %+v", when, got, want)
		}
	}
	alone := setup{addr: addr, source: addr, defaultRoute: true}
	lease := func(a netip.Addr) { h.change(func(l *linkState) { l.routable = a }) }
	want("at first", alone)
	h.busy = true
	lease(routable)
	s.run(time.Hour)
	s.announce(stranger, addr)
	want("in use", setup{addr: addr, deprecated: true, source: routable})
	if len(h.sent) != 1 {
		t.Errorf("defended with %v", h.sent)
	}
	lease(netip.Addr{})
	want("with the lease lost", alone)
	lease(routable)
	h.busy = false
	s.run(drainInterval)
	want("unused", setup{source: routable})
	if !h.next.IsZero() || len(h.lost) > 0 {
		t.Errorf("next at %v, reset the connections of %v", h.next, h.lost)
	}
	lease(netip.Addr{})
	s.run(time.Second)
	lease(routable)
	s.run(time.Hour)
	want("with a lease while probing", setup{source: routable})
	lease(netip.Addr{})
	s.run(claimTime)
	want("at last", alone)
}

func TestAlwaysKeepsTheAddressWithoutADefaultRoute(t *testing.T) {
	s, h, addr := newBound(t, func(h *host) { h.always = true })
	h.change(func(l *linkState) { l.routable = routable })
	s.run(time.Hour)
	if got := h.setup(); got != (setup{index: 2, addr: addr, source: addr}) {
		t.Errorf("%+v", got)
	}
}

func TestStandsByForAnotherProgram(t *testing.T) {
	s := newSim()
	h := s.add()
	h.change(func(l *linkState) { l.rival = "dhcpcd" })
	s.run(rivalPatience)
	if len(h.sent) > 0 {
		t.Fatalf("sent %v in its turn", h.sent)
	}
	s.run(claimTime)
	if !h.addr().IsValid() {
		t.Fatal("a program that does nothing leaves the link without an address")
	}
	h.change(func(l *linkState) { l.foreign = netip.MustParseAddr("169.254.9.9") })
	s.run(time.Hour)
	if got := h.setup(); got != (setup{index: 2}) || len(h.sent) != 5 {
		t.Fatalf("beside its address: %+v, sent %v", got, h.sent)
	}
	h.change(func(l *linkState) { l.foreign = netip.Addr{} })
	h.change(func(l *linkState) { l.rival = "" })
	s.run(claimTime)
	if !h.addr().IsValid() {
		t.Error("it does not take over")
	}
}

func TestThisMachinesOtherInterfaces(t *testing.T) {
	s, h, addr := newBound(t)
	h.change(func(l *linkState) { l.otherMACs = []inet.MAC{stranger} })
	s.announce(stranger, addr)
	s.announce(stranger, addr)
	if h.addr() != addr || len(h.sent) > 0 {
		t.Fatalf("it fights its own kernel: has %v, sent %v", h.addr(), h.sent)
	}
	h.change(func(l *linkState) { l.otherAddrs = []netip.Addr{addr} })
	s.announce(stranger, addr)
	s.announce(stranger, addr)
	if h.addr().IsValid() {
		t.Error("two interfaces on a link share an address")
	}
	taken := h.candidate
	h.change(func(l *linkState) { l.flaps, l.otherAddrs = 1, []netip.Addr{taken} })
	s.run(claimTime)
	if got := h.addr(); !got.IsValid() || got == taken {
		t.Errorf("has %v, and another interface %v", got, taken)
	}
}

func Test1300HostsThatStartAtOnceEndWithDistinctAddresses(t *testing.T) {
	for name, remembered := range map[string]netip.Addr{"new": {}, "clones": netip.MustParseAddr("169.254.7.7")} {
		s := newSim()
		for range 1300 {
			s.add(remembering(remembered))
		}
		s.run(30 * time.Second)
		addrs, moved, last := map[netip.Addr]bool{}, 0, start
		for _, h := range s.hosts {
			if h.phase != bound || len(h.lost) > 0 {
				t.Fatalf("%s: a host is in phase %d, and lost %v", name, h.phase, h.lost)
			}
			addrs[h.addr()] = true
			if h.addr() != cmp.Or(remembered, nextAddr(newSequence(h.link.mac))) {
				moved++
			}
			if at := h.sent[len(h.sent)-2].at; at.After(last) {
				last = at
			}
		}
		if len(addrs) != 1300 || moved == 0 {
			t.Errorf("%s: %d addresses, %d of them second choices", name, len(addrs), moved)
		}
		t.Logf("%s: %d gave way, and the last claim came after %v", name, moved, last.Sub(start))
	}
}
