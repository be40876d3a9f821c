package querier

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	plugA    = "!plug.local. 120 A 192.0.2.9"
	plugAAAA = "!plug.local. 120 AAAA 2001:db8::9"
)

func TestUniqueAnswerEndsALookupAtOnce(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("PLUG.Local", wire.TypeA))
	s.until(3 * ms)
	s.hear(plugA)
	s.wantEnd(k, 3*ms, mdns.Answered, "192.0.2.9")
	s.until(time.Hour)
	s.wantSentAt(0)
}

func TestMissAsksAtZeroAndOneSecond(t *testing.T) {
	s := newSim(t, lan)
	s.wantEnd(s.begin(question("absent.local", wire.TypeA)), 1500*ms, mdns.Miss)
	s.until(time.Hour)
	s.wantSentAt(0, time.Second)
}

func TestSleepyDeviceAnswersTheSecondQuery(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeA))
	s.until(1300 * ms)
	s.hear(plugA)
	s.wantEnd(k, 1300*ms, mdns.Answered, "192.0.2.9")
}

func TestWaitsForTheOtherFamily(t *testing.T) {
	const nsec = "!plug.local. 120 NSEC plug.local. "
	for name, c := range map[string]struct {
		lookup  mdns.Lookup
		heard   []string
		at      time.Duration
		outcome mdns.Outcome
		data    []string
	}{
		"any, both there":      {anyFamily("plug.local"), []string{plugAAAA, plugA}, 0, mdns.Answered, []string{"192.0.2.9", "2001:db8::9"}},
		"any, IPv4 only":       {anyFamily("plug.local"), []string{plugA}, 20 * ms, mdns.Answered, []string{"192.0.2.9"}},
		"any, IPv6 only":       {anyFamily("plug.local"), []string{plugAAAA}, 120 * ms, mdns.Answered, []string{"2001:db8::9"}},
		"any, NSEC":            {anyFamily("plug.local"), []string{plugA, nsec + "A"}, 0, mdns.Answered, []string{"192.0.2.9"}},
		"AAAA of IPv4 only":    {question("plug.local", wire.TypeAAAA), []string{plugA}, 120 * ms, mdns.NoData, nil},
		"A of IPv6 only":       {question("plug.local", wire.TypeA), []string{plugAAAA}, 120 * ms, mdns.NoData, nil},
		"AAAA, NSEC":           {question("plug.local", wire.TypeAAAA), []string{plugA, nsec + "A"}, 0, mdns.NoData, nil},
		"HTTPS":                {question("plug.local", wire.TypeHTTPS), []string{plugA}, 120 * ms, mdns.NoData, nil},
		"MX, NSEC":             {question("plug.local", wire.TypeMX), []string{plugA, nsec + "A"}, 0, mdns.NoData, nil},
		"NSEC with other next": {question("plug.local", wire.TypeAAAA), []string{plugA, "!plug.local. 120 NSEC other. A"}, 0, mdns.NoData, nil},
		"inverted NSEC, A":     {question("plug.local", wire.TypeA), []string{nsec + "AAAA", plugA}, 0, mdns.Answered, []string{"192.0.2.9"}},
		"inverted NSEC, AAAA":  {question("plug.local", wire.TypeAAAA), []string{nsec + "AAAA", plugA}, 120 * ms, mdns.NoData, nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t, lan)
			k := s.begin(c.lookup)
			s.until(5 * ms)
			s.hear(c.heard...)
			s.wantEnd(k, 5*ms+c.at, c.outcome, c.data...)
			// The conclusion is remembered.
			sent := len(s.sent)
			s.until(5 * time.Second)
			s.wantEnd(s.begin(c.lookup), 5*time.Second, c.outcome, c.data...)
			dnstest.Equal(t, "packets", len(s.sent), sent)
		})
	}
}

func TestInvertedNSECAloneDeniesNothing(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeA))
	s.hear("!plug.local. 120 NSEC plug.local. AAAA")
	s.until(300 * ms)
	s.hear(plugA)
	s.wantEnd(k, 300*ms, mdns.Answered, "192.0.2.9")
}

func TestOldNSECDoesNotKeepADepartedHostAlive(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA, "!plug.local. 4500 NSEC plug.local. A")
	s.until(200 * time.Second)
	s.wantEnd(s.begin(question("plug.local", wire.TypeAAAA)), 201500*ms, mdns.Miss)
}

func TestLateAAAAStillAnswersAWaitingQuestion(t *testing.T) {
	s := newSim(t, dualLAN)
	both := s.begin(anyFamily("plug.local"))
	s.hear(plugA)
	s.wantEnd(both, 20*ms, mdns.Answered, "192.0.2.9")
	v6 := s.begin(question("plug.local", wire.TypeAAAA))
	s.until(80 * ms)
	s.hear(plugAAAA)
	s.wantEnd(v6, 80*ms, mdns.Answered, "2001:db8::9")
	s.wantSentAt(0, 0)
}

func TestOverheardAddressStillAsksForTheOtherFamily(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA)
	s.until(time.Second)
	s.wantEnd(s.begin(question("plug.local", wire.TypeA)), time.Second, mdns.Answered, "192.0.2.9")
	s.wantSentAt()
	s.wantEnd(s.begin(anyFamily("plug.local")), 1020*ms, mdns.Answered, "192.0.2.9")
	s.wantSentAt(time.Second)
}

func TestExpiryIsNotTakenForAbsence(t *testing.T) {
	s := newSim(t, lan)
	s.begin(anyFamily("plug.local"))
	s.hear("!plug.local. 5 A 192.0.2.9", plugAAAA)
	s.until(6 * time.Second)
	k := s.begin(question("plug.local", wire.TypeA))
	s.until(6050 * ms)
	s.hear(plugA)
	s.wantEnd(k, 6050*ms, mdns.Answered, "192.0.2.9")
}

func TestInferredAbsenceIsRecheckedLessAndLess(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeAAAA))
	s.hear("!plug.local. 4500 A 192.0.2.9")
	for at := time.Second; at <= 100*time.Second; at += time.Second {
		s.until(at)
		s.wantEnd(s.begin(k), at, mdns.NoData)
	}
	s.wantSentAt(0, 10*time.Second, 30*time.Second, 90*time.Second)
}

func TestSharedRecordsAreGathered(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("_ipp._tcp.local", wire.TypePTR))
	s.until(30 * ms)
	s.hear("_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.")
	s.until(120 * ms)
	s.hear("_ipp._tcp.local. 4500 PTR b._ipp._tcp.local.")
	s.wantEnd(k, 180*ms, mdns.Answered, "a._ipp._tcp.local.", "b._ipp._tcp.local.")
}

func TestOverheardSharedRecordIsNotTakenForAll(t *testing.T) {
	s := newSim(t, lan)
	s.hear("_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.")
	s.until(time.Second)
	k := s.begin(question("_ipp._tcp.local", wire.TypePTR))
	s.until(1100 * ms)
	s.hear("_ipp._tcp.local. 4500 PTR b._ipp._tcp.local.")
	s.wantEnd(k, 1150*ms, mdns.Answered, "a._ipp._tcp.local.", "b._ipp._tcp.local.")
}

func TestIdenticalLookupsShareOneQuery(t *testing.T) {
	s := newSim(t, lan)
	for _, k := range []mdns.Lookup{question("plug.local", wire.TypeA), question("Plug.local", wire.TypeA), question("plug.local", wire.TypeAAAA), anyFamily("plug.local")} {
		s.begin(k)
		s.until(s.at + 10*ms)
	}
	s.until(time.Minute)
	s.wantSentAt(0, time.Second)
}

func TestRememberedMiss(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeA))
	s.wantEnd(k, 1500*ms, mdns.Miss)
	for at := 1500 * ms; at < 6500*ms; at += 250 * ms {
		s.until(at)
		s.wantEnd(s.begin(question("plug.local", wire.TypeAAAA)), at, mdns.Miss)
	}
	s.wantSentAt(0, time.Second, 2*time.Second, 3*time.Second, 4*time.Second, 5*time.Second, 6*time.Second)
	s.until(7 * time.Second)
	s.wantEnd(s.begin(k), 8500*ms, mdns.Miss)
}

func TestAnnouncementOverridesARememberedMiss(t *testing.T) {
	for _, name := range []string{"plug.local", "plug.routed.example"} {
		s := newSim(t, lan)
		k := s.begin(question(name, wire.TypeA))
		s.until(2 * time.Second)
		s.hear("!" + name + ". 120 A 192.0.2.9")
		s.wantEnd(s.begin(k), 2*time.Second, mdns.Answered, "192.0.2.9")
	}
}

func TestCNAMEAnswersAnyType(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("git.box.local", wire.TypeAAAA))
	s.hear("!git.box.local. 120 CNAME box.local.")
	s.wantEnd(k, 0, mdns.Alias, "box.local.")
}

func TestUsedRecordIsRefreshedBeforeItExpires(t *testing.T) {
	s := newSim(t, lan)
	s.hear("!plug.local. 100 A 192.0.2.9")
	k := question("plug.local", wire.TypeA)
	for at := time.Duration(0); at < 100*time.Second; at += 500 * ms {
		s.until(at)
		s.wantEnd(s.begin(k), at, mdns.Answered, "192.0.2.9")
	}
	s.wantSentAt(80*time.Second, 85*time.Second, 90*time.Second, 95*time.Second)
}

func TestIdleQuerierNeitherSendsNorWakes(t *testing.T) {
	s := newSim(t, dualLAN, wlan)
	s.begin(anyFamily("plug.local"))
	s.hear(plugA, plugAAAA)
	s.sent = nil
	if !s.next.IsZero() {
		t.Errorf("asks to be woken at %s", s.next.Sub(start))
	}
	s.until(24 * time.Hour)
	s.wantSentAt()
}

func TestLeaseEndsWithAnyChange(t *testing.T) {
	for name, change := range map[string]func(*sim){
		"goodbye":     func(s *sim) { s.hear("plug.local. 0 A 192.0.2.9") },
		"new address": func(s *sim) { s.hear("plug.local. 120 A 192.0.2.10") },
		"shorter TTL": func(s *sim) { s.hear("plug.local. 3 A 192.0.2.9") },
		"link gone":   func(s *sim) { s.setLinks() },
		"flush":       func(s *sim) { s.Flush(s.clock(), wire.Name{}) },
	} {
		s := newSim(t, lan)
		s.hear(plugA)
		result, _ := s.Cached(s.clock(), question("plug.local", wire.TypeA))
		dnstest.Equal(t, "lease", result.Until.Sub(start), 96*time.Second)
		s.hear(plugA)
		if !result.Stamp.Current() {
			t.Error("a repeated record ended the lease")
		}
		change(s)
		if result.Stamp.Current() {
			t.Errorf("%s: the lease still holds", name)
		}
	}
}

func TestRemoteLookups(t *testing.T) {
	s := newSim(t, lan, wlan)
	browse := mdns.Lookup{Name: wire.MustName("_ipp._tcp.local"), Type: wire.TypePTR, Link: lan.Index, Remote: true}
	s.wantEnd(s.begin(browse), 6*time.Second, mdns.Miss)
	s.wantSentAt(0, time.Second, 3*time.Second)
	s.begin(browse) // a miss is not remembered
	s.until(6030 * ms)
	s.hear("_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.")
	s.wantEnd(browse, 6030*ms, mdns.Answered, "a._ipp._tcp.local.")
	browse.Link = wlan.Index
	s.wantEnd(s.begin(browse), 12030*ms, mdns.Miss)
}

func TestTooManyLookupsAreRefusedAndNotRemembered(t *testing.T) {
	s := newSim(t, lan)
	for i := range maxLocalPending {
		s.begin(question(fmt.Sprintf("junk%d.local", i), wire.TypeA))
	}
	k := s.begin(question("plug.local", wire.TypeA))
	s.wantEnd(k, 0, mdns.Busy)
	s.until(2 * time.Second)
	asked := map[string]bool{}
	for _, p := range s.sent {
		for _, q := range p.msg.Question {
			asked[q.Name] = true
		}
	}
	for k, end := range s.finished {
		if (end.Outcome == mdns.Miss) != asked[k.Name.String()] {
			t.Fatalf("%s: outcome %d, asked %t", k.Name, end.Outcome, asked[k.Name.String()])
		}
	}
	s.begin(k)
	s.hear(plugA)
	s.wantEnd(k, 2*time.Second, mdns.Answered, "192.0.2.9")
}

func TestNameOfAnAddress(t *testing.T) {
	s := newSim(t, lan)
	addr := netip.MustParseAddr("192.0.2.9")
	s.hear(plugA)
	dnstest.Equal(t, "from the A record", dataOf(s.NameOf(s.clock(), addr)), []string{"plug.local."})
	s.hear("!9.2.0.192.in-addr.arpa. 120 PTR socket.local.")
	dnstest.Equal(t, "from the PTR record", dataOf(s.NameOf(s.clock(), addr)), []string{"socket.local."})
	s.until(time.Hour)
	dnstest.Equal(t, "after expiry", dataOf(s.NameOf(s.clock(), addr)), nil)
}

func TestRelatedRecords(t *testing.T) {
	s := newSim(t, lan)
	s.hear("_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.", "!a._ipp._tcp.local. 120 SRV 0 0 631 plug.local.",
		`!a._ipp._tcp.local. 4500 TXT "k=v"`, plugA, plugAAAA, "!other.local. 120 A 192.0.2.8")
	answers := s.Peek(s.clock(), wire.MustName("_ipp._tcp.local"), wire.TypePTR, mdns.AllLinks)
	dnstest.Equal(t, "related", dataOf(s.Related(s.clock(), answers)), []string{"0 0 631 plug.local.", `"k=v"`, "192.0.2.9", "2001:db8::9"})
}
