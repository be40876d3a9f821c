package nss_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// missDeadline is the default of mdns.timeout.
const missDeadline = 1500 * time.Millisecond

// patientConfig has the longest timeout allowed.
const patientConfig = "[mdns]\ntimeout = \"10s\"\n"

// A network is a machine, a device and a DNS server on one link.
type network struct {
	machine
	lan      *lab.Link
	server   *lab.Host
	upstream *lab.Upstream
}

func newNetwork(t *testing.T, deviceRecords ...string) network {
	t.Helper()
	hostProgram(t) // so that no timed lookup includes the compiler
	n := network{lan: lab.NewLink(t, lab.DualStack)}
	n.machine = newMachine(t, n.lan)
	lab.NewHost(t, "device", n.lan).StartPeer(deviceRecords...)
	n.server = lab.NewHost(t, "server", n.lan)
	n.upstream = n.server.StartUpstream()
	n.SetResolvConf("nameserver " + n.server.V4().String())
	n.SetHostsLine(recommendedLine)
	return n
}

// startBehindStub starts the daemon, and sends DNS through it.
func (n network) startBehindStub(config string, resolvConf ...string) {
	n.t.Helper()
	n.SetResolvConf(append(resolvConf, "nameserver 127.0.0.53")...)
	n.StartDaemon("[upstream]\nservers = [\"" + n.server.V4().String() + "\"]\n" + config)
}

func (m machine) expectHostWithin(limit time.Duration, mode, name, want string) {
	m.t.Helper()
	if got := m.Run(hostProgram(m.t), mode, name); got.Stdout != want || got.Elapsed >= limit {
		m.t.Errorf("want %q within %v: %v", want, limit, got)
	}
}

func TestAnIPv4OnlyDeviceStallsNoFamily(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "plug.local. A 192.0.2.8", "lamp.local. A 192.0.2.9")
	n.StartDaemon(patientConfig)
	n.expectHostWithin(5*time.Second, "any", "plug.local", "plug.local 192.0.2.8")
	n.expectHostWithin(5*time.Second, "ipv6", "lamp.local", "EAI_NODATA")
}

func TestTheLongestTimeoutStillEndsInAMiss(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	n.StartDaemon(patientConfig)
	n.expect("mdns_minimal", outcomes{"name4=absent.local": notFound})
}

func TestAMissCostsOneDeadlineInEachFamily(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	n.SetHostsLine("files mdns4_minimal [NOTFOUND=return] dns")
	n.startBehindStub("", "search example.com")
	for _, mode := range []string{"any", "ipv4", "ipv6"} {
		n.expectHostWithin(2*missDeadline, mode, "absent-"+mode+".local", "EAI_NONAME")
	}
	if asked := n.upstream.Asked("."); len(asked) > 0 {
		t.Errorf("upstream was asked %v", asked)
	}
}

func TestOnlyALinkLocalAddressHasAScope(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "nas.local. A 203.0.113.5", "nas.local. AAAA fe80::5", "nas.local. AAAA fd00::5")
	n.StartDaemon("")
	want := []string{"203.0.113.5", "fd00::5", "fe80::5%eth0", "nas.local"}
	if got := slices.Sorted(strings.FieldsSeq(n.host("any", "nas.local"))); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestReverseLookupsAskTheLinkOnlyAboutLinkLocalAddresses(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "5.0.254.169.in-addr.arpa. PTR nas.local.", "plug.local. A 192.0.2.8")
	link := n.lan.Record()
	n.SetHostsLine("files dns mdns4")
	n.StartDaemon("")
	for _, addr := range []string{"203.0.113.5", "172.17.0.2"} {
		if got := n.Run("getent", "hosts", addr); got.Code != 2 {
			t.Error(got)
		}
	}
	for _, packet := range link.Packets().Asking("in-addr.arpa") {
		if packet.To.Port() == lab.MDNSPort {
			t.Errorf("multicast: %v", packet)
		}
	}
	n.probe("mdns4", "name=plug.local")
	n.expect("mdns4", outcomes{
		"addr=169.254.0.5": "SUCCESS name=nas.local 169.254.0.5",
		"addr=192.0.2.8":   "SUCCESS name=plug.local 192.0.2.8", // known from the cache
	})
}

var deepName = []string{"git.box.local. CNAME box.local.", "box.local. A 192.0.2.7"}

func TestADeepNameResolvesByEitherRoute(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, deepName...)
	n.startBehindStub("")
	n.expect("mdns4", outcomes{"name=git.box.local": "SUCCESS name=box.local alias=git.box.local 192.0.2.7"})
	n.expect("mdns4_minimal", outcomes{"name=git.box.local": declined})
	n.expectHost("ipv4", "git.box.local", "box.local 192.0.2.7")
}

func TestANameRoutedUpstreamPassesNotfoundReturn(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "corp.local. A 192.0.2.66", "dc1.corp.local. A 192.0.2.66")
	n.upstream.Set("corp.local. A 203.0.113.1", "dc1.corp.local. A 203.0.113.2")
	n.SetHostsLine("files mdns [NOTFOUND=return] dns")
	n.startBehindStub("", "search corp.local")
	n.expectHost("any", "corp.local", "corp.local 203.0.113.1")
	n.expectHost("any", "dc1.corp.local", "dc1.corp.local 203.0.113.2")
}

func TestAUnicastOnlyLocalNameNeedsTheFallback(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]string{"": "EAI_NONAME", "unicast_fallback = true": "tv.local 203.0.113.7"} {
		t.Run(config, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, "both.local. A 192.0.2.8")
			n.upstream.Set("tv.local. A 203.0.113.7", "both.local. A 203.0.113.8")
			n.startBehindStub("[mdns]\n" + config + "\n")
			n.expectHost("any", "tv.local", want)
			n.expectHost("any", "both.local", "both.local 192.0.2.8")
			if asked := n.upstream.Asked("local"); config == "" && len(asked) > 0 {
				t.Errorf("upstream was asked %v", asked)
			}
		})
	}
}

func TestUnusualNamesResolveOverTheLink(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "nas.local. A 192.0.2.5", "my_plug.local. A 192.0.2.5", `caf\195\169.local. A 192.0.2.5`, longLabel+".local. A 192.0.2.5")
	n.StartDaemon("")
	for _, name := range []string{"NAS.LOCAL.", "my_plug.local", "café.local", longLabel + ".local"} {
		if got := n.host("any", name); !strings.EqualFold(got, strings.TrimSuffix(name, ".")+" 192.0.2.5") {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestTheAllowFileMeansTheSameToModulesAndStub(t *testing.T) {
	t.Parallel()
	for form, text := range map[string]string{
		"clean":    ".box.local\n.lab.example\n",
		"hand-fed": "\ufeff# ours\r\n\t BOX.Local. # deep names\r\n  lab.example.",
	} {
		t.Run(form, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, append(deepName, "scope.lab.example. A 192.0.2.9", "www.example.com. A 192.0.2.66", "plug.local. A 192.0.2.8")...)
			n.WriteFile("/etc/mdns.allow", text)
			n.startBehindStub("", "search local")
			for name, addr := range map[string]string{"git.box.local": "192.0.2.7", "scope.lab.example": "192.0.2.9", "www.example.com": ""} {
				module, stub := n.probe("mdns4", "name="+name)[0], n.Ask(name, dns.TypeA)
				if addr == "" && (module != declined || len(stub.Answer) > 0) ||
					!strings.Contains(module, addr) || !strings.Contains(stub.String(), addr) {
					t.Errorf("%s: want %q; the module says %s, the stub\n%v", name, addr, module, stub.Msg)
				}
			}
			// The file replaces the built-in rule, but not for minimal modules.
			n.expect("mdns4", outcomes{"name=plug.local": declined})
			n.expect("mdns4_minimal", outcomes{"name=plug.local": "SUCCESS name=plug.local 192.0.2.8"})
		})
	}
}
