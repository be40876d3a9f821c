package responder

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

var nasConfig = Config{Host: "nas", Services: []dnssd.Service{ipp}}

// registered returns a network whose one machine has just handed its records over.
func registered(t *testing.T) (*sim, *node, Handover) {
	s, n := settled(t, nasConfig, newLink(1, "192.0.2.7/24"))
	return s, n, s.handOver(n)
}

func (s *sim) handOver(n *node) Handover {
	n.next = s.now
	return dnstest.Must(n.handOver(s.now, nas.Link, nas.MAC))
}

// playProxy answers each question with all that it was given, and ignores the owner option.
func (s *sim) playProxy(h Handover) {
	s.tap = func(segment int, p mdns.Packet) {
		if len(p.Questions) > 0 {
			s.post(0, segment, mdns.Packet{Source: stranger, Dest: group4.Addr(), Message: response(h.Records...)})
		}
	}
}

// owners returns each packet's sequence number, or -1.
func owners(log []sent) (seqs []int) {
	for _, p := range log {
		seq := -1
		if owner, ok := sleep.OwnerOf(p.EDNS); ok && owner.MAC == nas.MAC {
			seq = int(owner.Seq)
		}
		seqs = append(seqs, seq)
	}
	return seqs
}

func TestAllThatIsPublishedOnTheLinkIsHandedOver(t *testing.T) {
	camera := netip.MustParseAddr("192.0.2.40")
	elsewhere, offer := ipp, dnssd.Service{Instance: "80-70-70-70.0 nas", Type: wire.MustName(sleep.ServiceType), Port: 1}
	elsewhere.Instance, elsewhere.Link = "Elsewhere", 2
	s, n := settled(t, Config{
		Host: "nas", Services: []dnssd.Service{ipp, elsewhere, offer},
		Hosts:  []Host{{Name: wire.MustName("camera.local"), Addrs: []netip.Addr{camera}, Reverse: []netip.Addr{camera}}},
		Shared: map[string][]wire.Record{nas.Link: {wire.NewPointer(wire.MustName("b._dns-sd._udp.local"), wire.TypePTR, 1, wire.Local)}},
	}, newLink(1, "192.0.2.7/24"), newLink(2, "198.51.100.7/24"))
	s.hold(n, SleeperID{nas.Link, inet.MAC{2}}, address("other.local", "192.0.2.6"))
	s.publish(n, dnssd.Entry{Record: flushing(address("group.local", "192.0.2.9"))})
	s.run(100 * ms)
	dnstest.Lines(t, "records", texts(s.handOver(n).Records),
		"nas.local. 120 A 192.0.2.7!", "7.2.0.192.in-addr.arpa. 120 PTR nas.local.!", "camera.local. 120 A 192.0.2.40!",
		"Laser._ipp._tcp.local. 120 SRV 0 0 631 nas.local.!", `Laser._ipp._tcp.local. 4500 TXT "rp=q"!`,
		"_ipp._tcp.local. 4500 PTR Laser._ipp._tcp.local.", ippTypePTR, "_color._sub._ipp._tcp.local. 4500 PTR Laser._ipp._tcp.local.",
		"group.local. 120 A 192.0.2.9!")

	s.configure(n, Config{Host: "nas", Silent: []int{1}})
	if _, err := n.handOver(s.now, nas.Link, nas.MAC); !errors.Is(err, ErrNoAddress) {
		t.Errorf("on a link that is not answered on: %v", err)
	}
}

func TestUntilItSleepsAMachineAnswersAllButItsProxy(t *testing.T) {
	s, n, h := registered(t)
	dnstest.Lines(t, "the proxy's probe", answers(s.ask(probe("nas.local ANY", nasA))))
	dnstest.Lines(t, "the proxy's announcement", answers(s.ask(response(h.Records...))))
	s.run(time.Second)
	for _, m := range []wire.Message{query("nas.local A"), probe("nas.local ANY", nasOtherA)} {
		if log := s.ask(m); !slices.Equal(owners(log), []int{-1}) {
			t.Errorf("%v: %q with the owners %v", m, answers(log), owners(log))
		}
	}
	n.links[0].Addrs = append(n.links[0].Addrs, netip.MustParsePrefix("198.51.100.7/24"))
	s.relink(n)
	s.playProxy(h)
	dnstest.Equal(t, "highest owner after a new subnet", slices.Max(owners(s.run(10*time.Second))), -1)
	dnstest.Lines(t, "names", n.states(), "nas.local established", "Laser._ipp._tcp.local established")
}

func TestHoweverItWakesItSaysSoAndKeepsItsNames(t *testing.T) {
	for name, wake := range map[string]func(*sim, *node, Handover){
		"told":        func(s *sim, n *node, _ Handover) { n.wake(s.now) },
		"suspended":   func(s *sim, n *node, _ Handover) { s.now = s.now.Add(time.Hour); n.Resume(s.now) },
		"frozen":      func(s *sim, _ *node, _ Handover) { s.now = s.now.Add(6 * time.Second) },
		"never slept": func(s *sim, _ *node, _ Handover) { dnstest.Equal(t, "sent meanwhile", len(s.run(sleepWait-ms)), 0) },
		"link flapped": func(s *sim, n *node, _ Handover) {
			n.links[0].Epoch++
			s.relink(n)
		},
		"link back after hours": func(s *sim, n *node, _ Handover) {
			n.SetLinks(s.now, nil)
			s.run(5 * time.Hour)
			s.relink(n)
		},
		"restarted": func(s *sim, n *node, h Handover) {
			path := filepath.Join(t.TempDir(), "sleep.json")
			dnstest.Equal(t, "save", SaveHandover(path, h), nil)
			n.Machine = NewMachine(nil, s.rand)
			n.restore(s.now, dnstest.Must(LoadHandovers(path)))
			s.relink(n)
			s.configure(n, nasConfig)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, n, h := registered(t)
			s.playProxy(h)
			wake(s, n, h)
			// It has another address and another port by now, and the proxy has the old ones.
			moved := ipp
			moved.Port++
			n.links[0].Addrs = []netip.Prefix{netip.MustParsePrefix("192.0.2.8/24")}
			s.relink(n)
			s.configure(n, Config{Host: "nas", Services: []dnssd.Service{moved}})
			log := s.run(30 * time.Second)
			if seqs := slices.Compact(owners(log)); !slices.Equal(seqs[max(0, len(seqs)-1):], []int{int(h.Owner.Seq + 1)}) ||
				!slices.ContainsFunc(log, func(p sent) bool { return p.EDNS != nil && len(p.Authority) > 0 }) ||
				!slices.ContainsFunc(log, func(p sent) bool { return p.EDNS != nil && slices.Contains(p.Answers, nasOtherA) }) {
				t.Errorf("registered as %d, then sent %v: %q", h.Owner.Seq, owners(log), answers(log))
			}
			s.run(time.Hour)
			dnstest.Equal(t, "the next deadline", n.next, time.Time{})
			dnstest.Equal(t, "owner an hour later", slices.Max(owners(s.ask(query("nas.local A")))), -1)
			dnstest.Equal(t, "owner if the proxy still answers", slices.Min(owners(s.ask(response(h.Records...)))), int(h.Owner.Seq+1))
			s.run(10 * time.Second)
			dnstest.Lines(t, "names", n.states(), "nas.local established", "Laser._ipp._tcp.local established")
			dnstest.Equal(t, "the next sleep's number", s.handOver(n).Owner.Seq, h.Owner.Seq+1)
		})
	}
}

func TestARealConflictStillRenamesAfterWaking(t *testing.T) {
	s, n, _ := registered(t)
	n.SetLinks(s.now, nil)
	s.add(nasConfig)
	s.run(time.Hour)
	s.relink(n)
	s.run(time.Minute)
	dnstest.Lines(t, "names", n.states(), "nas-2.local established", "Laser #2._ipp._tcp.local established")
}

func TestEachRegistrationHasANumberOfItsOwn(t *testing.T) {
	s, n, first := registered(t)
	n.takeBack(s.now, nas.Link)
	dnstest.Equal(t, "owner when taken back", owners(s.run(time.Second))[0], int(first.Owner.Seq+1))
	second, third := s.handOver(n), s.handOver(n)
	if second.Owner.Seq != first.Owner.Seq+1 || third.Owner.Seq != first.Owner.Seq+2 {
		t.Errorf("numbers %d, %d, %d", first.Owner.Seq, second.Owner.Seq, third.Owner.Seq)
	}
}

func TestOurProxyLetsGoOfOurSleeper(t *testing.T) {
	s, n, h := registered(t)
	pi := s.add(Config{Host: "pi"})
	n.SetLinks(s.now, nil)
	n.segments[0] = 1
	dnstest.Must(pi.holdSleeper(s.now, nas, h.Owner.Seq, h.Records))
	s.run(time.Hour)
	dnstest.Equal(t, "answered while asleep", s.answersForNAS(), true)
	n.segments[0] = 0
	s.relink(n)
	dnstest.Lines(t, "goodbyes", goodbyesIn(s.run(time.Minute)))
	dnstest.Equal(t, "event", pi.sleeperEvents[0], SleeperEvent{SleeperID: nas, News: OwnerHeard, Seq: h.Owner.Seq + 1})
	dnstest.Lines(t, "names", n.states(), "nas.local established", "Laser._ipp._tcp.local established")
}

func TestStoredHandovers(t *testing.T) {
	path := filepath.Join(t.TempDir(), "sleep.json")
	dnstest.Equal(t, "with no file", len(dnstest.Must(LoadHandovers(path))), 0)
	for text, want := range map[string]string{"{": "sleep.json: unexpected end", `{"version":2}`: "version 2 is not known"} {
		dnstest.Equal(t, "write", os.WriteFile(path, []byte(text), 0o600), nil)
		if _, err := LoadHandovers(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
	for link, lease := range map[string]time.Duration{"over": -time.Second, "eth1": time.Hour, "clock set back": 1000 * time.Hour} {
		dnstest.Equal(t, "save", SaveHandover(path, Handover{Link: link, Lease: lease, Records: nasRecords()}), nil)
	}
	loaded := dnstest.Must(LoadHandovers(path))
	if len(loaded) != 2 || max(loaded[0].Lease, loaded[1].Lease) != sleep.MaxLease || len(loaded[0].Records) != 4 {
		t.Errorf("loaded %+v", loaded)
	}
}
