package querier

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	ippType   = "_ipp._tcp.local"
	printerA  = "_ipp._tcp.local. 1000 PTR a._ipp._tcp.local."
	printerOf = "a._ipp._tcp.local."
)

func (s *sim) list(name string) (stop func()) {
	return s.startWatch(mdns.Watch{Name: wire.MustName(name), Type: wire.TypePTR, Listing: true, Settles: true})
}

func (s *sim) hearOverIPv6(lines ...string) {
	d := s.datagram(s.response(lines...))
	d.Source, d.Dest = device6, mdns.Group(inet.IPv6).Addr()
	s.deliver(d)
}

// timeToSettle lists the printers, and stops when that has settled.
func (s *sim) timeToSettle() time.Duration {
	s.Helper()
	began := s.at
	s.settled = nil
	stop := s.list(ippType)
	for len(s.settled) == 0 {
		s.until(s.at + ms)
	}
	stop()
	return s.settled[0] - began
}

func TestAListingHasARecordOnceForEachFamily(t *testing.T) {
	s := newSim(t, dualLAN)
	s.hear(printerA)
	s.list(ippType)
	s.until(100 * ms)
	dnstest.Equal(t, "known answers over IPv4 and IPv6", []int{len(s.sent[0].msg.Answer), len(s.sent[1].msg.Answer)}, []int{1, 0})
	s.hearOverIPv6(printerA)
	s.hearOverIPv6(printerA)
	s.hear("_ipp._tcp.local. 0 PTR a._ipp._tcp.local.")
	s.until(2 * time.Second)
	dnstest.Equal(t, "events", s.events, []string{"+" + printerOf + "/4", "+" + printerOf + "/6", "-" + printerOf + "/4", "-" + printerOf + "/6"})
}

func TestAFamilyIsRefreshedAndLapsesByItself(t *testing.T) {
	s := newSim(t, dualLAN)
	s.hearOverIPv6(printerA)
	s.list(ippType)
	s.until(600 * time.Second)
	s.hear(printerA)
	s.sent = nil
	s.until(821 * time.Second)
	if len(s.sent) < 2 || s.sent[1].at < 800*time.Second || len(s.sent[1].msg.Answer) != 0 {
		t.Errorf("no refresh over IPv6 among the queries at %v", s.sendTimes())
	}
	s.until(1001 * time.Second)
	dnstest.Equal(t, "events", s.events, []string{"+" + printerOf + "/6", "+" + printerOf + "/4", "-" + printerOf + "/6"})
	s.wantCached(ippType, wire.TypePTR, printerOf)
}

func TestAFamilyThatIsTurnedOffTakesItsItemsAlong(t *testing.T) {
	s := newSim(t, dualLAN)
	s.hear(printerA)
	s.hearOverIPv6(printerA, "_ipp._tcp.local. 1000 PTR b._ipp._tcp.local.")
	s.list(ippType)
	s.events = nil
	ipv4Only := dualLAN
	ipv4Only.Families = inet.IPv4
	s.setLinks(ipv4Only)
	slices.Sort(s.events)
	dnstest.Equal(t, "events", s.events, []string{"-" + printerOf + "/6", "-b._ipp._tcp.local./6"})
	s.wantCached(ippType, wire.TypePTR, printerOf)
}

func TestAListingAsksOnlyForWhatItsFamilyLacks(t *testing.T) {
	for only, queries := range map[inet.Families]int{0: 0, inet.IPv4: 0, inet.IPv6: 2} {
		s := newSim(t, dualLAN)
		s.hear(plugA)
		s.startWatch(mdns.Watch{Name: wire.MustName("plug.local"), Type: wire.TypeA, Listing: true, Only: only})
		s.until(500 * ms)
		dnstest.Equal(t, fmt.Sprint("queries for families ", only), len(s.sent), queries)
	}
}

func TestAListingSettlesEarlyOnlyWhileTheCacheIsKnownToBeWhole(t *testing.T) {
	const cold, warm = listingDelay + surveyTime, listingDelay + recheckTime
	for name, c := range map[string]struct {
		meanwhile func(*sim)
		want      time.Duration
	}{
		"nothing":              {func(*sim) {}, warm},
		"a goodbye":            {func(s *sim) { s.hear("_ipp._tcp.local. 0 PTR a._ipp._tcp.local.") }, warm},
		"a record has run out": {func(s *sim) { s.hear("_ipp._tcp.local. 2 PTR b._ipp._tcp.local.") }, cold},
		"a flush":              {func(s *sim) { s.Flush(s.clock(), wire.Name{}) }, cold},
		"a new link":           {func(s *sim) { s.setLinks(lan, wlan, inet.Link{Index: 9, Families: inet.IPv4}) }, cold},
		"loss":                 {func(s *sim) { s.links[0].lossyUntil = never }, cold},
		"a long time":          {func(s *sim) { s.until(surveyMemory) }, cold},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t, lan, wlan) // nothing ever answers on wlan
			s.hear(printerA)
			dnstest.Equal(t, "the first time", s.timeToSettle(), cold)
			c.meanwhile(s)
			s.until(s.at + 5*time.Second)
			s.sent = nil
			dnstest.Equal(t, "the second time", s.timeToSettle(), c.want)
			dnstest.Equal(t, "the link was asked again", len(s.sent) > 0, true)
		})
	}
}

func TestAListingThatWasLeftEarlyStillOwesDevicesTheirTime(t *testing.T) {
	s := newSim(t, lan)
	stop := s.list(ippType)
	s.until(100 * ms)
	stop()
	dnstest.Equal(t, "time", s.timeToSettle(), listingDelay+surveyTime-100*ms+staggerStep)
}

func TestAListingWaitsForABurstOfAnswersButNotForEver(t *testing.T) {
	for last, want := range map[time.Duration]time.Duration{1500 * ms: 1500*ms + quietTime, 5 * time.Second: maxSettleTime} {
		s := newSim(t, lan)
		s.list(ippType)
		for s.at < last {
			s.until(s.at + 100*ms)
			s.hear(fmt.Sprintf("_ipp._tcp.local. 1000 PTR p%d._ipp._tcp.local.", s.at))
		}
		s.until(10 * time.Second)
		dnstest.Equal(t, "settled", s.settled, []time.Duration{want})
	}
}

func TestAListTooLongForKnownAnswersIsAskedAgainOnlyWhileThatBringsNews(t *testing.T) {
	s := newSim(t, lan)
	s.list(ippType)
	s.until(100 * ms)
	for i := range 2000 {
		s.hear(fmt.Sprintf("_ipp._tcp.local. 4500 PTR p%d._ipp._tcp.local.", i))
	}
	s.until(100 * time.Second)
	dnstest.Equal(t, "queries", slices.Compact(s.sendTimes()), []time.Duration{10 * ms, 1010 * ms, 61010 * ms})
	dnstest.Equal(t, "the time for a further listing", s.timeToSettle(), maxRecheckWait)
}

func TestAStreamOfListingsSharesPacketsAndIsAskedSoon(t *testing.T) {
	s := newSim(t, dualLAN)
	for i := range 40 {
		s.list(fmt.Sprintf("_t%d._tcp.local", i))
		s.until(s.at + 3*ms)
	}
	s.until(2 * time.Second)
	dnstest.Equal(t, "settled", len(s.settled), 40)
	dnstest.Equal(t, "the first two settle apart", s.settled[1]-s.settled[0], staggerStep)
	if last := s.settled[39]; last > 120*ms+maxListingDelay+surveyTime+staggerSteps*staggerStep {
		t.Errorf("the last settled at %s", last)
	}
}

func TestAListingWithNoLinkSettlesAtOnce(t *testing.T) {
	dnstest.Equal(t, "time", newSim(t).timeToSettle(), 0)
}

func TestListingsAreBoundedAndDelayNoLookup(t *testing.T) {
	s := newSim(t, dualLAN)
	count := 0
	for ; ; count++ {
		w := mdns.Watch{Name: wire.MustName(fmt.Sprintf("h%d.local", count)), Type: wire.TypeA, Listing: true}
		if _, err := s.Watch(s.clock(), w); err != nil {
			break
		}
	}
	dnstest.Equal(t, "listings", count, maxListed)
	s.watch("other.local", wire.TypeTXT)
	for i := range 3 {
		s.until(s.at + 1130*ms)
		s.sent = nil
		name := fmt.Sprintf("plug%d.local.", i)
		k := s.begin(question(name, wire.TypeA))
		if len(s.sent) == 0 || s.sent[0].questions()[0] != name+" A" {
			t.Fatalf("%s was not asked for at once", name)
		}
		s.hear("!" + name + " 120 A 192.0.2.9")
		s.wantEnd(k, s.at, mdns.Answered, "192.0.2.9")
	}
}
