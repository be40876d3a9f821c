package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestServesWithNoConfigAndNeverForwardsToItself(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5")
	h.laptop.SetResolvConf("nameserver 127.0.0.53", "nameserver not-an-address", "nameserver "+h.router.V4().String())
	h.laptop.StartDaemon("")
	for _, network := range []string{"udp", "tcp"} {
		wantData(t, exchange(t, h.laptop, network, lab.StubAddress, lab.Question("nas.local", dns.TypeA)), "192.0.2.5")
		wantData(t, exchange(t, h.laptop, network, lab.StubAddress, lab.Question("www.example.com", dns.TypeA)), "203.0.113.80")
	}
}

func TestWithNoUpstreamOtherNamesFailAndLocalOnesWork(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5")
	h.laptop.StartDaemon("")
	h.wantRcode("www.example.com", dns.TypeA, dns.RcodeServerFailure)
	h.want("nas.local", dns.TypeA, "192.0.2.5")
}

func TestListensOnLoopbackOnlyByDefault(t *testing.T) {
	h := newHome(t).start("")
	for _, network := range []string{"udp", "tcp"} {
		for _, addr := range h.laptop.NICs[0].Addrs() {
			if reply, err := h.device.Exchange(network, addrPort(addr, 53), lab.Question("localhost", dns.TypeA)); err == nil {
				t.Errorf("%s to %v was answered:\n%v", network, addr, reply)
			}
		}
	}
}

func TestStopsCleanlyOnSIGTERMWithLookupsInFlight(t *testing.T) {
	h := newHome(t).start("")
	h.upstream.Silence()
	h.laptop.Start("dig", "absent.local")
	h.laptop.Start("dig", "+tcp", "www.example.com")
	lab.Eventually(t, "both lookups to start", func() bool {
		return len(h.sent().Asking("absent.local")) > 0 && len(h.upstream.Asked("example.com")) > 0
	})
	if result := h.daemon.Stop(); result.Code != 0 || strings.Contains(result.Stderr, "level=ERROR") {
		t.Error(result)
	}
	h.start("").want("localhost", dns.TypeA, "127.0.0.1")
}

func TestNamesTheOwnerOfATakenPortAndLeavesResolvConfAlone(t *testing.T) {
	for owner, start := range map[string]func(*lab.Host){
		"dnsmasq":         func(h *lab.Host) { h.StartDnsmasq() },
		"systemd-resolve": func(h *lab.Host) { h.StartResolved(lab.Resolved{}) },
	} {
		t.Run(owner, func(t *testing.T) {
			h := newHome(t)
			start(h.laptop)
			before := h.laptop.ReadFile("/etc/resolv.conf")
			daemon := h.laptop.Start(lab.Binary(t), "serve")
			lab.Eventually(t, "the daemon to give up", func() bool { return daemon.Exited() || strings.Contains(daemon.Stderr(), "msg=ready") })
			result := daemon.Stop()
			if result.Code == 0 || !strings.Contains(result.Stderr, lab.StubAddress) || !strings.Contains(result.Stderr, owner) {
				t.Errorf("want a failure that names the address and %s, got %v", owner, result)
			}
			if after := h.laptop.ReadFile("/etc/resolv.conf"); after != before {
				t.Errorf("resolv.conf became %q", after)
			}
		})
	}
}

func TestStubMovesToAnotherAddressAndPort(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5")
	h.laptop.ListenUDP("udp4", ":53")
	h.start("[stub]\nlisten = [\"[::1]:5300\"]\n")
	wantData(t, exchange(t, h.laptop, "udp", "[::1]:5300", lab.Question("nas.local", dns.TypeA)), "192.0.2.5")
}

func TestNSSWorksWithTheStubOff(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5")
	h.laptop.ListenUDP("udp4", ":53")
	h.start("[stub]\nlisten = []\n").useModules("files mdns_minimal")
	h.getaddrinfo(anyFamily, "nas.local").want("192.0.2.5")
}

func TestReadsTheConfigNamedByFlagAndItsDropIns(t *testing.T) {
	h := newHome(t)
	h.laptop.WriteFile("/etc/elsewhere/main.toml", "[stub]\nlisten = [\"127.0.0.54:53\"]\n")
	h.laptop.WriteFile("/etc/elsewhere/conf.d/upstream.toml", upstreamIs(h.router))
	h.laptop.Start(lab.Binary(t), "serve", "--config", "/etc/elsewhere/main.toml").WaitFor("msg=ready")
	wantData(t, exchange(t, h.laptop, "udp", "127.0.0.54:53", lab.Question("www.example.com", dns.TypeA)), "203.0.113.80")
}

func TestQueryCommandShowsAnswersSourceAndTime(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	// Announced, because a late reply from a host with an address counts as none.
	h.peer.Announce(`nas.local. TXT "model=four-bay"`)
	h.settle()
	for command, wants := range map[string][]string{
		"query nas.local":       {"192.0.2.5", "eth0"},
		"query nas.local TXT":   {"model=four-bay"},
		"query www.example.com": {"203.0.113.80", "upstream"},
	} {
		result := h.laptop.Dotlocal(strings.Fields(command)...)
		out := result.Stdout + result.Stderr
		for _, want := range wants {
			if result.Code != 0 || !strings.Contains(out, want) {
				t.Errorf("want %q from %v", want, result)
			}
		}
		if !duration.MatchString(out) {
			t.Errorf("want a duration from %v", result)
		}
	}
	if result := h.laptop.Dotlocal("query", "absent.local"); result.Code == 0 {
		t.Errorf("a miss succeeded: %v", result)
	}
}

var duration = regexp.MustCompile(`\d ?(µs|ms|s)\b`)

func TestLogsHoldNoLookedUpNames(t *testing.T) {
	h := newHome(t, "secret-device.local. A 192.0.2.5").start("")
	h.want("secret-device.local", dns.TypeA, "192.0.2.5")
	h.wantMiss("secret-absent.local")
	h.wantMiss("secret.example.com")
	if result := h.daemon.Stop(); strings.Contains(result.Stderr, "secret") {
		t.Error(result)
	}
}
