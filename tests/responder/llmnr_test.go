package responder_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	llmnrQuerier   = "[policy]\nsingle_label = \"llmnr\"\n"
	llmnrResponder = "[responder]\nllmnr = true\n"
)

func TestLLMNRDAndWeResolveEachOther(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, windows, old := lab.NewHost(t, "pi", lan), lab.NewHost(t, "windows", lan), lab.NewHost(t, "old", lan)
	windows.Start("llmnrd", "-6")
	old.Start("llmnrd")
	recorder := lan.Record()
	pi.StartDaemon(llmnrQuerier + llmnrResponder).WaitFor(`msg="answering by LLMNR" name=pi`)
	dnstest.Contains(t, windows.MustRun("llmnr-query", "-I", "eth0", "-t", "5000", "-T", "A", "pi"), "pi IN A 192.0.2.1")
	dnstest.Contains(t, windows.MustRun("llmnr-query", "-I", "eth0", "-t", "5000", "-6", "-T", "AAAA", "pi"), "pi IN AAAA 2001:db8:1::1")
	dnstest.Lines(t, "over TCP", strings.Fields(windows.MustRun("dig", "+short", "+tcp", "+norecurse", "-p", "5355", "@192.0.2.1", "-x", "192.0.2.1")), "pi.")

	awaitAddress(t, pi, "WINDOWS.", windows.V4())
	dnstest.Lines(t, "AAAA", lab.Data(pi.Ask("windows.", dns.TypeAAAA).Answer), windows.V6().String())
	awaitAddress(t, pi, "old.", old.V4())
	if reply := pi.Ask("old.", dns.TypeAAAA); reply.Rcode != dns.RcodeSuccess {
		t.Errorf("the other family of a host that exists: %v", reply)
	}
	pi.SetResolvConf("nameserver 127.0.0.53")
	dnstest.Contains(t, pi.MustRun("getent", "ahostsv4", "windows"), windows.V4().String())

	for range 2 {
		if reply := pi.Ask("absent.", dns.TypeA); reply.Rcode != dns.RcodeNameError {
			t.Errorf("a missing name: %v", reply)
		}
	}
	pi.Ask("www.example.com.", dns.TypeA)
	sent := recorder.Packets().From(pi)
	// Three times, for two types, in two families.
	if asked := sent.Asking("absent."); len(asked) != 12 {
		t.Errorf("asked %d times for a missing name", len(asked))
	}
	if leaked := sent.Where(func(p lab.Packet) bool { return p.To.Port() == lab.MDNSPort }); len(leaked)+len(sent.Asking("example.com.")) > 0 {
		t.Errorf("sent %v", sent)
	}
}

func TestLLMNRNameThatAnotherHasIsNotUsed(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	ours, theirs := lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan)
	theirs.Start("llmnrd")
	lab.Eventually(t, "llmnrd answers", func() bool {
		return strings.Contains(ours.Run("llmnr-query", "-I", "eth0", "-t", "200", "pi").Stdout, "192.0.2.2")
	})
	ours.StartDaemon(llmnrResponder).WaitFor("another machine has this name in LLMNR")
	if got := statusOf(t, ours).Features.LLMNR; got.State != "taken" {
		t.Errorf("status: %+v", got)
	}
	reload(t, ours, "")
	if sockets := ours.MustRun("ss", "-Hlntu"); strings.Contains(sockets, ":5355") {
		t.Errorf("sockets after it was turned off:\n%s", sockets)
	}
}

func TestLLMNRQuerierReportsTwoHoldersWhoThenSettle(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	first, second, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	second.Firewall("table ip cut { chain in { type filter hook input priority 0; ip saddr 192.0.2.1 drop; }; chain out { type filter hook output priority 0; udp dport 5355 drop; }; }")
	winner, loser := first.StartDaemon(llmnrResponder), second.StartDaemon(llmnrResponder)
	winner.WaitFor("answering by LLMNR")
	loser.WaitFor("answering by LLMNR")
	second.Firewall("")
	laptop.StartDaemon("")
	loser.WaitUntil("give up the name", func() bool {
		reload(t, laptop, "") // which empties the cache
		reload(t, laptop, llmnrQuerier)
		laptop.Ask("pi.", dns.TypeA)
		return statusOf(t, second).Features.LLMNR.State == "taken"
	})
	if got := statusOf(t, first).Features.LLMNR; got.State != "established" {
		t.Errorf("the lower address: %+v", got)
	}
}

func TestLLMNRTruncatedReplyIsFetchedOverTCP(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	for i := range 60 {
		pi.NICs[0].AddAddr(netip.MustParsePrefix(fmt.Sprintf("2001:db8:1::1:%x/64", i)))
	}
	pi.Firewall("table inet hops { chain in { type filter hook input priority 0; tcp dport 5355 ip ttl != 1 drop; tcp dport 5355 ip6 hoplimit != 1 drop; }; }")
	pi.StartDaemon(llmnrResponder).WaitFor("answering by LLMNR")
	laptop.StartDaemon(llmnrQuerier)
	lab.Eventually(t, "the addresses come", func() bool {
		return strings.Count(laptop.Dotlocal("query", "pi", "AAAA").Stdout, "2001:db8:1:") >= 30
	})
}
