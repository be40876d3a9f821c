package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestActiveDirectoryUnderLocalComesFromUpstream(t *testing.T) {
	h := newHome(t, "printer.local. A 192.0.2.5")
	h.upstream.Set("dc1.corp.local. A 203.0.113.10", "corp.local. A 203.0.113.11",
		"_ldap._tcp.dc._msdcs.corp.local. SRV 0 0 389 dc1.corp.local.")
	h.search("corp.local", "nameserver "+h.router.V4().String())
	h.laptop.StartDaemon("")
	h.want("dc1.corp.local", dns.TypeA, "203.0.113.10")
	h.want("corp.local", dns.TypeA, "203.0.113.11")
	h.want("_ldap._tcp.dc._msdcs.corp.local", dns.TypeSRV, "0 0 389 dc1.corp.local.")
	for _, line := range []string{recommended, "files mdns [NOTFOUND=return] dns"} {
		h.useModules(line)
		h.getaddrinfo(anyFamily, "dc1.corp.local").want("203.0.113.10")
		h.getaddrinfo(anyFamily, "corp.local").want("203.0.113.11")
		h.getaddrinfo(anyFamily, "printer.local").want("192.0.2.5")
	}
	h.wantNotOnLink("corp.local")
	h.wantNotUpstream("printer.local")
}

func TestUpstreamThatClaimsLocalIsNeverAsked(t *testing.T) {
	h := newHome(t, "printer.local. A 192.0.2.5").start("")
	h.upstream.Set("local. SOA ns.example. admin.example. 1 1 1 1 1", "printer.local. A 203.0.113.9", "absent.local. A 203.0.113.9")
	h.want("local", dns.TypeSOA)
	h.want("printer.local", dns.TypeA, "192.0.2.5")
	h.wantMiss("absent.local")
	h.wantNotUpstream(".")
}

func TestKubernetesSearchListNeverTouchesTheLink(t *testing.T) {
	h := newHome(t)
	h.upstream.Set("web.default.svc.cluster.local. A 203.0.113.20", "example.com. A 203.0.113.80")
	h.search("default.svc.cluster.local svc.cluster.local cluster.local", "options ndots:5")
	h.start("").useModules(recommended)
	for _, c := range []client{glibc, musl, staticGo} {
		c.lookup(t, h.laptop, anyFamily, "web.default").want("203.0.113.20")
		c.lookup(t, h.laptop, anyFamily, "example.com").want("203.0.113.80")
	}
	h.wantNotOnLink(".")
}

var aliasOnLink = []string{"git.box.local. CNAME box.local.", "box.local. A 192.0.2.5"}

func TestDeepLocalNameFollowsItsCNAMEOnTheLink(t *testing.T) {
	h := newHome(t, aliasOnLink...).start("")
	h.want("git.box.local", dns.TypeA, "box.local.", "192.0.2.5")
	h.useModules("files mdns_minimal")
	h.getaddrinfo(anyFamily, "git.box.local").wantError("EAI_NONAME")
	for _, line := range []string{recommended, "files mdns", "files mdns4"} {
		h.laptop.SetHostsLine(line)
		h.getaddrinfo(anyFamily, "git.box.local").want("192.0.2.5")
	}
}

func TestDeepLocalNameUnderSearchLocalNeedsPermission(t *testing.T) {
	for name, c := range map[string]struct {
		config, allow string
		resolves      bool
	}{
		"by default":            {},
		"with .local allowed":   {allow: ".local\n"},
		"with its zone allowed": {allow: ".box.local\n", resolves: true},
		"with a route":          {config: "[[route]]\ndomain = \"box.local\"\nvia = \"multicast\"\n", resolves: true},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t, aliasOnLink...)
			h.search("local")
			if c.allow != "" {
				h.laptop.WriteFile("/etc/mdns.allow", c.allow)
			}
			h.start(c.config)
			if c.resolves {
				h.want("git.box.local", dns.TypeA, "box.local.", "192.0.2.5")
				return
			}
			h.wantMiss("git.box.local")
			h.wantNotOnLink(".")
			h.wantNotUpstream(".")
		})
	}
}

func TestUpstreamRouteBeatsADeviceWithTheSameName(t *testing.T) {
	h := newHome(t, "dc1.corp.local. A 192.0.2.66").start("[[route]]\ndomain = \"corp.local\"\nvia = \"upstream\"\n")
	h.upstream.Set("dc1.corp.local. A 203.0.113.10")
	h.peer.Announce("dc1.corp.local. A 192.0.2.66")
	h.settle()
	h.want("dc1.corp.local", dns.TypeA, "203.0.113.10")
}

func TestCNAMELoopOnTheLinkEndsPromptly(t *testing.T) {
	h := newHome(t).start("")
	h.wantWithin(graceLimit, "a loop", func() time.Duration {
		a, b := h.freshName(), h.freshName()
		h.peer.Set(a+" CNAME "+b, b+" CNAME "+a)
		return h.laptop.Ask(a, dns.TypeA).Elapsed
	})
}

func TestRoutersLocalNamesNeedTheUnicastFallback(t *testing.T) {
	prepare := func(t *testing.T, config string) *home {
		h := newHome(t, "both.local. A 192.0.2.5").start(config)
		h.upstream.Set("tv.local. A 203.0.113.30", "radio.local. A 203.0.113.31", "both.local. A 203.0.113.32")
		h.useModules(recommended)
		return h
	}
	t.Run("off", func(t *testing.T) {
		h := prepare(t, "")
		h.wantMiss("tv.local")
		h.getaddrinfo(anyFamily, "tv.local").wantError("EAI_NONAME")
		h.wantNotUpstream(".")
	})
	t.Run("on", func(t *testing.T) {
		h := prepare(t, "[mdns]\nunicast_fallback = true\n")
		h.want("tv.local", dns.TypeA, "203.0.113.30")
		h.getaddrinfo(anyFamily, "radio.local").want("203.0.113.31")
		for range 3 {
			h.want("both.local", dns.TypeA, "192.0.2.5")
			h.getaddrinfo(anyFamily, "both.local").want("192.0.2.5")
		}
		h.wantNotUpstream("both.local")
	})
}

func TestGlobalFallbackAsksTheLinkOnlyWhenNoUpstreamIsReachable(t *testing.T) {
	h := newHome(t, "www.example.com. A 192.0.2.5", "wiki.example.com. A 192.0.2.6", "gone.example.com. A 192.0.2.7")
	h.start("[mdns]\nglobal_fallback = true\n")
	h.want("www.example.com", dns.TypeA, "203.0.113.80")
	h.wantMiss("gone.example.com")
	h.wantNotOnLink(".")
	h.router.Firewall("table inet f { chain in { type filter hook input priority 0; th dport 53 reject; }; }")
	h.want("wiki.example.com", dns.TypeA, "192.0.2.6")
}

func TestDisabledMDNSSendsNothingAndMissesAtOnce(t *testing.T) {
	h := newHome(t).start("[mdns]\nenabled = false\n")
	h.useModules("files mdns [NOTFOUND=return] dns")
	h.wantWithin(atOnce, "a miss", func() time.Duration { return h.wantMiss(h.freshDevice()).Elapsed })
	h.getaddrinfo(anyFamily, h.freshDevice()).wantError("EAI_NONAME")
	h.wantNotOnLink(".")
	h.wantNotUpstream(".")
}

func TestLongestRouteWinsAndNeverLeaks(t *testing.T) {
	h := newHome(t)
	vpn := lab.NewHost(t, "vpn", h.lan)
	corporate := vpn.StartUpstream("wiki.corp.example. A 198.51.100.1", "gw.corp.example. A 198.51.100.2")
	h.upstream.Set("gw.corp.example. A 203.0.113.2", "www.example.com. A 203.0.113.80", "mail.corp.example. A 203.0.113.3")
	h.start(fmt.Sprintf("[[route]]\ndomain = \"corp.example\"\nvia = \"upstream\"\nservers = [%q]\n", vpn.V4()) +
		"[[route]]\ndomain = \"gw.corp.example\"\nvia = \"upstream\"\n")
	h.want("wiki.corp.example", dns.TypeA, "198.51.100.1")
	h.want("gw.corp.example", dns.TypeA, "203.0.113.2")
	h.want("www.example.com", dns.TypeA, "203.0.113.80")
	if asked := corporate.Asked("."); len(asked) != len(corporate.Asked("wiki.corp.example")) {
		t.Errorf("the route's server was asked %v", asked)
	}
	corporate.Silence()
	h.wantRcode("mail.corp.example", dns.TypeA, dns.RcodeServerFailure)
	h.wantNotUpstream("wiki.corp.example")
	h.wantNotUpstream("mail.corp.example")
}

func TestChangingUpstreamsFlushesTheirCache(t *testing.T) {
	h := newHome(t).start("")
	h.want("www.example.com", dns.TypeA, "203.0.113.80")
	other := lab.NewHost(t, "other", h.lan)
	other.StartUpstream("www.example.com. A 203.0.113.81")
	h.reload(upstreamIs(other))
	lab.Eventually(t, "the new server's answer", func() bool { return hasData(h.laptop.Ask("www.example.com", dns.TypeA), "203.0.113.81") })
}

func TestSingleLabelsReachTheRouter(t *testing.T) {
	h := newHome(t).start("")
	h.upstream.Set("nas. A 203.0.113.40")
	h.want("nas", dns.TypeA, "203.0.113.40")
	h.wantMiss("unknown")
	h.wantRcode("unknown", dns.TypeAAAA, dns.RcodeNameError)
	if sent := h.sent(); len(sent) != 0 {
		t.Errorf("sent mDNS or LLMNR: %v", sent[0])
	}
}

func TestSingleLabelsCanBeKeptFromUpstream(t *testing.T) {
	h := newHome(t)
	h.upstream.Set("nas. A 203.0.113.40", "wiki.home.example. A 203.0.113.41")
	h.search("home.example")
	h.start("[policy]\nsingle_label = \"none\"\n")
	h.want("wiki", dns.TypeA, "wiki.home.example.", "203.0.113.41")
	h.wantMiss("nas")
	h.wantNotUpstream("nas")
}

func TestSearchLocalAppliesToSingleLabelsOnly(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5", "Office._ipp._tcp.local. SRV 0 0 631 nas.local.")
	h.search("local")
	h.start("").useModules(recommended)
	h.want("nas", dns.TypeA, "nas.local.", "192.0.2.5")
	h.want("Office._ipp._tcp.local", dns.TypeSRV, "0 0 631 nas.local.")
	for _, c := range []client{glibc, musl, staticGo} {
		c.lookup(t, h.laptop, anyFamily, "nas").want("192.0.2.5")
	}
	h.wantWithin(atOnce, "a missing dotted name", func() time.Duration {
		return h.getaddrinfo(anyFamily, "missing.example.com").wantError("EAI_NONAME").Elapsed
	})
	h.wantMiss("missing.example.com.local")
	h.wantNotOnLink("com.local")
	h.wantNotUpstream("local")
}

func TestDraftSpellingLocalArpaIsAnsweredUnderTheNameAsked(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	if reply := h.want("nas.local.arpa", dns.TypeA, "192.0.2.5"); len(reply.Answer) == 1 && reply.Answer[0].Header().Name != "nas.local.arpa." {
		t.Errorf("answered under another name:\n%v", reply)
	}
	h.wantNotOnLink("arpa")
	h.wantNotUpstream(".")
}

func TestOwnNamesAreAnsweredWithoutTheNetwork(t *testing.T) {
	h := newHome(t)
	h.laptop.WriteFile("/etc/hosts", "127.0.0.1 localhost\n203.0.113.50 pinned.local\n")
	h.laptop.UseGateway(h.router)
	h.start("")
	h.want("app.localhost", dns.TypeAAAA, "::1")
	h.want("pinned.local", dns.TypeA, "203.0.113.50")
	h.want(reverse("203.0.113.50"), dns.TypePTR, "pinned.local.")
	h.want("laptop.local", dns.TypeA, h.laptop.V4().String())
	h.want("_gateway", dns.TypeA, h.router.V4().String())
	h.wantMiss("name.invalid")
	h.wantMiss("hidden.onion")

	h.laptop.NICs[0].Down()
	for _, name := range []string{"localhost", "laptop", "laptop.local"} {
		h.wantWithin(atOnce, name+" with every link down", func() time.Duration {
			reply := h.laptop.Ask(name, dns.TypeA)
			if len(reply.Answer) == 0 {
				t.Errorf("no address:\n%v", reply)
			}
			return reply.Elapsed
		})
	}
	h.wantNotOnLink(".")
	h.wantNotUpstream(".")
}

func TestOrdinaryReverseLookupsNeverWaitForTheLink(t *testing.T) {
	h := newHome(t).start("")
	h.useModules("files dns mdns4")
	for _, addr := range []string{"203.0.113.5", "172.17.0.2", "192.0.2.77"} {
		h.wantRcode(reverse(addr), dns.TypePTR, dns.RcodeNameError)
		h.wantWithin(graceLimit, "getent hosts "+addr, func() time.Duration {
			result := h.laptop.Run("getent", "hosts", addr)
			if result.Code == 0 {
				t.Error(result)
			}
			return result.Elapsed
		})
		if len(h.upstream.Asked(reverse(addr))) == 0 {
			t.Errorf("upstream was not asked about %s", addr)
		}
	}
	h.wantNotOnLink(".")
}

func TestLinkLocalReverseLookupsGoToTheLinkOnly(t *testing.T) {
	addrs := []string{"169.254.0.5", "fe80::5", "febf::5"}
	var records []string
	for _, addr := range addrs {
		records = append(records, reverse(addr)+" PTR camera.local.")
	}
	h := newHome(t, records...).start("")
	for _, addr := range addrs {
		h.want(reverse(addr), dns.TypePTR, "camera.local.")
	}
	h.wantRcode(reverse("169.254.0.6"), dns.TypePTR, dns.RcodeNameError)
	h.wantNotUpstream(".")
}

func TestReverseLookupOfAKnownDeviceComesFromTheCache(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	h.want(reverse("192.0.2.5"), dns.TypePTR, "nas.local.")
	if got := h.laptop.MustRun("getent", "hosts", "192.0.2.5"); !strings.Contains(got, "nas.local") {
		t.Errorf("getent printed %q", got)
	}
	h.wantNotOnLink("arpa")
}

func reverse(addr string) string {
	name, err := dns.ReverseAddr(addr)
	if err != nil {
		panic(err)
	}
	return name
}
