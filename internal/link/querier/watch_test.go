package querier

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestContinuousQueryBacksOff(t *testing.T) {
	s := newSim(t, lan)
	stop := s.watch("_ipp._tcp.local", wire.TypePTR)
	s.until(5 * time.Hour)
	times := s.sendTimes()
	if times[0] < 20*ms || times[0] > 120*ms {
		t.Errorf("first query at %s", times[0])
	}
	want := time.Second
	for i := 1; i < len(times); i++ {
		dnstest.Equal(t, "gap", times[i]-times[i-1], want)
		want = min(2*want, time.Hour)
	}
	dnstest.Equal(t, "queries", len(times), 16)
	stop()
	s.until(24 * time.Hour)
	dnstest.Equal(t, "queries after the stop", len(s.sent), 16)
	dnstest.Equal(t, "wakes", s.next.IsZero(), true)
}

func TestWatchedRecordIsRefreshedThenDropped(t *testing.T) {
	s := newSim(t, lan)
	s.watch("plug.local", wire.TypeA)
	s.until(200 * ms)
	s.hear("!plug.local. 1000 A 192.0.2.9")
	s.sent = nil
	s.until(1000 * time.Second)
	dnstest.Equal(t, "refresh queries", len(s.sent), 4)
	for i, p := range s.sent {
		if from := time.Duration(800+50*i)*time.Second + 200*ms; p.at < from || p.at > from+20*time.Second {
			t.Errorf("refresh %d at %s", i, p.at)
		}
		dnstest.Equal(t, "known answers", len(p.msg.Answer), 0)
	}
	dnstest.Equal(t, "events", s.events, []string{"+192.0.2.9"})
	s.until(1000200 * ms)
	dnstest.Equal(t, "events", s.events, []string{"+192.0.2.9", "-192.0.2.9"})
	s.until(1002 * time.Second)
	dnstest.Equal(t, "queries once the series has started again", len(s.sent), 6)
}

func TestAnsweredRefreshKeepsTheRecord(t *testing.T) {
	s := newSim(t, lan)
	s.hear(plugA)
	s.watch("plug.local", wire.TypeA)
	for s.at < time.Hour {
		before := len(s.sent)
		s.until(s.at + time.Second)
		if len(s.sent) > before {
			s.hear(plugA)
		}
	}
	dnstest.Equal(t, "events", s.events, []string{"+192.0.2.9"})
	dnstest.Equal(t, "about one query in 97 s", len(s.sent) >= 36 && len(s.sent) <= 38, true)
}

func TestWatchFollowsLinks(t *testing.T) {
	s := newSim(t)
	s.watch("_ipp._tcp.local", wire.TypePTR)
	s.until(time.Minute)
	s.setLinks(lan)
	s.until(time.Minute + 120*ms)
	dnstest.Equal(t, "queries", len(s.sent), 1)
	s.hear("_ipp._tcp.local. 4500 PTR a._ipp._tcp.local.")
	s.setLinks()
	dnstest.Equal(t, "events", s.events, []string{"+a._ipp._tcp.local.", "-a._ipp._tcp.local."})
}

func TestWatchesBegunTogetherSharePackets(t *testing.T) {
	s := newSim(t, lan)
	for i := range 30 {
		s.watch(fmt.Sprintf("_t%d._tcp.local", i), wire.TypePTR)
	}
	s.until(500 * ms)
	dnstest.Equal(t, "packets", len(s.sent), 1)
	dnstest.Equal(t, "questions", len(s.sent[0].msg.Question), 30)
}

func TestLookupRestartsABackedOffSeries(t *testing.T) {
	s := newSim(t, lan)
	s.watch("plug.local", wire.TypeA)
	s.until(10 * time.Minute)
	s.sent = nil
	s.wantEnd(s.begin(question("plug.local", wire.TypeA)), 10*time.Minute+1500*ms, mdns.Miss)
	s.wantSentAt(10*time.Minute, 10*time.Minute+time.Second)
}

func TestWatchesAreBounded(t *testing.T) {
	s := newSim(t, lan)
	var err error
	count := 0
	for ; err == nil; count++ {
		_, err = s.Watch(s.clock(), mdns.Watch{Name: wire.MustName(fmt.Sprintf("h%d.local", count)), Type: wire.TypeA})
	}
	if !errors.Is(err, mdns.ErrTooManyWatches) || count != maxWatches+1 {
		t.Errorf("watch %d: %v", count, err)
	}
}
