// Package stub_test puts the daemon's DNS listeners before real clients.
package stub_test

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers) }

// newLaptop returns a host on a link with a device and an upstream server.
func newLaptop(t *testing.T) *lab.Host {
	lan := lab.NewLink(t, lab.DualStack)
	laptop, upstream := lab.NewHost(t, "laptop", lan), lab.NewHost(t, "upstream", lan)
	zone := "www A 198.51.100.1\n"
	for i := range 60 {
		zone += fmt.Sprintf("_ldap._tcp SRV 0 0 389 dc%d.corp.test.\nmany A 198.51.100.%[1]d\n", i)
	}
	upstream.StartNSD(lab.Zones{"corp.example": zone})
	lab.NewHost(t, "device", lan).StartPeer("nas.local. A 192.0.2.200")
	laptop.SetResolvConf(fmt.Sprint("nameserver ", upstream.V4()))
	return laptop
}

// dig runs dig, and checks that its output matches each pattern.
func dig(t *testing.T, h *lab.Host, args string, patterns ...string) {
	t.Helper()
	if !strings.Contains(args, "@") {
		args = "@127.0.0.53 " + args
	}
	out := h.MustRun(append([]string{"dig", "-r", "+tries=1", "+timeout=20"}, strings.Fields(args)...)...)
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(out) {
			t.Errorf("dig %s: nothing matches %q in\n%s", args, pattern, out)
		}
	}
	if strings.Contains(out, "malformed") || strings.Contains(out, "mismatch") || strings.Contains(out, "extra bytes") {
		t.Errorf("dig %s complains:\n%s", args, out)
	}
}

func TestDigGetsWhatTheStandardsSay(t *testing.T) {
	t.Parallel()
	laptop := newLaptop(t)
	laptop.StartDaemon("")
	const ok, www = "status: NOERROR", `www.corp.example.\s+\d+\s+IN\s+A\s+198.51.100.1`
	for args, patterns := range map[string][]string{
		"www.corp.example":                          {ok, "flags: qr rd ra;", "udp: 1232", www},
		"www.corp.example +noedns":                  {www, "ADDITIONAL: 0"},
		"www.corp.example +norec +cd":               {www, "flags: qr ra cd;"},
		"www.corp.example +dnssec":                  {www, "flags: do;"},
		"NAS.Local":                                 {`;NAS.Local.\s+IN\s+A`, `NAS.Local.\s+(10|\d)\s+IN\s+A\s+192.0.2.200`},
		"nas.local AAAA":                            {ok, "flags: qr rd ra;", "ANSWER: 0"},
		"+tcp +keepopen nas.local www.corp.example": {"192.0.2.200", www, `\(TCP\)`},

		// The probes of RFC 8906 section 8.
		"www.corp.example TYPE1000 +noedns":   {ok, "ANSWER: 0"},
		"www.corp.example +zflag":             {www, "flags: qr rd ra;"},
		"www.corp.example +ednsopt=100":       {www, `udp: 1232\n;; QUESTION`},
		"www.corp.example +ednsflags=0x40":    {www, "flags:; udp"},
		"www.corp.example +edns=1 +noednsneg": {"status: BADVERS", "version: 0", "ANSWER: 0"},
		"+noedns +opcode=15 +header-only":     {"opcode: RESERVED15, status: NOTIMP"},
		"+header-only":                        {"status: FORMERR"},
		"version.bind TXT CH":                 {"status: REFUSED", `EDE: 21 \(Not Supported\)`},
		"corp.example AXFR +comments":         {"status: REFUSED"},

		"_ldap._tcp.corp.example SRV +noedns +ignore":      {"flags: qr tc rd ra;", `rcvd: (4\d\d|50\d|51[0-2])\n`},
		"_ldap._tcp.corp.example SRV +bufsize=800 +ignore": {"flags: qr tc rd ra;", `rcvd: (7\d\d|800)\n`},
		"_ldap._tcp.corp.example SRV":                      {"retrying in TCP", "ANSWER: 60"},
		"many.corp.example":                                {"ANSWER: 60", `\(UDP\)`},
	} {
		for range 3 { // from the source, from the cache, from the reply cache
			dig(t, laptop, args, patterns...)
		}
	}
}

func TestLibcsResolveANameWithManyAddresses(t *testing.T) {
	t.Parallel()
	laptop := newLaptop(t)
	laptop.StartDaemon(fmt.Sprintf("[upstream]\nservers = [%q]", strings.Fields(laptop.ReadFile("/etc/resolv.conf"))[1]))
	laptop.SetResolvConf("nameserver 127.0.0.53")
	if out := laptop.MustRun("getent", "ahostsv4", "many.corp.example"); strings.Count(out, "STREAM") != 60 {
		t.Errorf("glibc got:\n%s", out)
	}
	// This musl has no TCP, and makes do with the truncated reply.
	laptop.WriteFile("/run/lookup.c", `#include <netdb.h>
int main(void) { struct addrinfo *list; return getaddrinfo("many.corp.example", 0, 0, &list) != 0; }`)
	laptop.MustRun("musl-gcc", "-static", "-o", "/run/lookup", "/run/lookup.c")
	laptop.MustRun("/run/lookup")
}

func TestContainerUsesAListenerOnABridgeThatComesLater(t *testing.T) {
	t.Parallel()
	const config = "[stub]\nlisten = [\"127.0.0.53:53\", \"172.17.0.1:53\"]\n"
	laptop := newLaptop(t)
	daemon := laptop.StartDaemon(config)

	bridge := lab.NewLink(t, lab.Subnets{V4: netip.MustParsePrefix("172.17.0.0/16")})
	laptop.Join(bridge)
	container := lab.NewHost(t, "container", bridge)
	dig(t, container, "@172.17.0.1 nas.local", "192.0.2.200")
	dig(t, container, "@172.17.0.1 nas.local +tcp", "192.0.2.200")

	laptop.WriteFile(lab.ConfigPath, config+`allow = ["10.0.0.0/8"]`)
	daemon.Signal(unix.SIGHUP)
	lab.Eventually(t, "the container is refused", func() bool {
		return strings.Contains(container.MustRun("dig", "@172.17.0.1", "nas.local"), "REFUSED")
	})
	dig(t, container, "@172.17.0.1 nas.local +tcp", "status: REFUSED", `EDE: 18 \(Prohibited\)`)
	dig(t, laptop, "nas.local", "192.0.2.200")
}

func TestTakenPortNamesTheOwner(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		start func(*lab.Host) *lab.Process
		want  string
	}{
		"systemd-resolved": {func(h *lab.Host) *lab.Process { return h.StartResolved(lab.Resolved{}) }, "DNSStubListener=no"},
		"dnsmasq":          {func(h *lab.Host) *lab.Process { return h.StartDnsmasq() }, "bind-interfaces"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			laptop := lab.NewHost(t, "laptop", lab.NewLink(t, lab.DualStack))
			owner := fmt.Sprintf("%s (pid %d)", name, c.start(laptop).Pid())
			result := laptop.Dotlocal("serve")
			if result.Code == 0 || !strings.Contains(result.Stderr, owner) || !strings.Contains(result.Stderr, c.want) {
				t.Errorf("want %q and %q: %v", owner, c.want, result)
			}
		})
	}
}
