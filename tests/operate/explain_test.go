package operate

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"dotlocal/internal/api"
	"dotlocal/internal/diag/explain"
	"dotlocal/tests/lab"
)

const corpRoute = "[[route]]\ndomain = \"corp.local\"\n" // the domain is on line 6

func TestExplainNamesTheRuleAndTheLine(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.SetResolvConf("nameserver 127.0.0.53", "search example.com local")
	h.WriteFile("/etc/hosts", "127.0.0.1 localhost\n192.0.2.50 pinned.local\n")
	h.upstream.Set("nas.example.com. A 198.51.100.8", "db.corp.local. A 198.51.100.9")
	h.start(corpRoute)

	h.expect(0, "explain printer.local", "(/etc/nsswitch.conf:", "2. mdns_minimal", "rule 4", "multicast DNS on eth0: found", "192.0.2.3")
	h.expectingMisses(func() {
		h.expect(exitFailure, "explain gone.local", "[NOTFOUND=return] ends the lookup", "gone.local: not found")
	})
	h.expect(0, "explain pinned.local", "/etc/hosts:2")
	h.expect(0, "explain pinned.local.", "rule 1: listed in the hosts file (/etc/hosts:2)")
	h.expect(0, "explain db.corp.local", "declined", "rule 2", "(/etc/dotlocal/config.toml:6)", "upstream 192.0.2.2 (/etc/dotlocal/config.toml:2): found")
	h.expect(0, "explain nas", "search list from /etc/resolv.conf", "nas.example.com", "198.51.100.8")
	h.expectingMisses(func() {
		h.expect(exitFailure, "explain nobody", "nobody.local", "rule 6", `policy.single_label = "upstream", the default`)
		h.expect(exitFailure, "explain a.b.local", "local is in the search list", "libc's retry of a.b.local")
	})
	h.expect(0, "explain _services._dns-sd._udp.local PTR", "_ipp._tcp.local", "NSS knows only hosts")
	h.expect(0, "explain 192.0.2.3", "what the link has already said: found", "printer.local")
	h.expect(0, "mdns off")
	h.expect(exitFailure, "explain printer.local", "(dotlocal mdns off)")
}

func TestExplainWithoutADaemonSendsNothing(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	recorder := h.lan.Record()
	h.WriteFile(lab.ConfigPath, baseConfig+"unicast_fallback = true\n")
	h.WriteFile("/etc/dotlocal/new.toml", baseConfig+corpRoute)
	h.expect(0, "explain printer.local", "multicast DNS on eth0: not asked", "mdns.unicast_fallback = true, /etc/dotlocal/config.toml:5", "The daemon does not answer")
	h.expect(0, "explain db.corp.local --config /etc/dotlocal/new.toml", "rule 2", "new.toml:6")
	h.expect(0, "explain laptop.local", "this machine's own name", "192.0.2.1")
	h.expect(exitFailure, "explain x.invalid", "never exist")
	h.start("")
	if r := decode[explain.Report](t, h.expect(0, "explain printer.local --offline --json")); r.LookedUp || r.Outcome != api.Unknown {
		t.Errorf("an offline report says %+v", r)
	}
	if sent := recorder.Packets().From(h.Host); len(sent) > 0 {
		t.Errorf("packets were sent: %v", sent)
	}
	h.WriteFile("/etc/dotlocal/new.toml", "[mnds]\n")
	h.expect(exitFailure, "explain printer.local --config /etc/dotlocal/new.toml", `new.toml:1: mnds: unknown key; did you mean "mdns"?`)
}

func TestExplainNamesTheBrokenStep(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	h.SetResolvConf("nameserver 192.0.2.2")
	h.MustRun("rm", lab.LibDir()+module)
	h.expect(0, "explain printer.local", "unavailable: libnss_mdns_minimal.so.2 is not installed", "asks 192.0.2.2, which is not dotlocal")
	h.InstallDebianModules()
	h.expect(0, "explain printer.local", "nss-mdns")
}

func TestExplainSaysWhyAModuleWithholdsFe80(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	h.printer.Set("both.local. A 192.0.2.6", "both.local. AAAA fe80::6")
	h.expect(1, "explain both.local AAAA", "would hide its IPv4 address")
}

// TestExplainAgreesWithGlibc holds explain's model of glibc to the real one: the
// same addresses, and the same questions upstream in the same order.
func TestExplainAgreesWithGlibc(t *testing.T) {
	t.Parallel()
	onLink := []string{"printer.local", "PRINTER.local.", "a.b.local", "printer", "büro.local", "scoped.local", "both.local", "stray.local"}
	elsewhere := []string{"gone.local", "nas", "nas.", "www.example.com", "www.sub", "no.where", "pinned", "pinned.", "laptop", "laptop.local"}
	for _, c := range []struct{ hosts, resolv, allow string }{
		{hosts: hostsLine, resolv: "search example.com"},
		{hosts: "files dns", resolv: "search other.example example.com local\noptions ndots:2"},
		{hosts: "mdns4 [!UNAVAIL=return] dns", resolv: "domain example.com\noptions no-tld-query", allow: ".b.local\n"},
		{hosts: "dns [NOTFOUND=return] files mdns6_minimal", resolv: " search example.com"},
	} {
		t.Run(c.hosts, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.SetHostsLine(c.hosts)
			h.SetResolvConf("nameserver 127.0.0.53", c.resolv)
			h.WriteFile("/etc/hosts", "192.0.2.50 pinned\n")
			if c.allow != "" {
				h.WriteFile("/etc/mdns.allow", c.allow)
			}
			h.upstream.Set("www.example.com. A 198.51.100.7", "nas.example.com. A 198.51.100.8", "www.sub.example.com. A 198.51.100.9")
			h.printer.Set("printer.local. A 192.0.2.3", "a.b.local. A 192.0.2.4", `b\195\188ro.local. A 192.0.2.5`, "scoped.local. AAAA fe80::5",
				"both.local. A 192.0.2.6", "both.local. AAAA fe80::6", "stray.local. A 10.0.0.7", "stray.local. AAAA fe80::7")
			h.start("")
			// asked returns the names that reach upstream during a lookup.
			asked := func(lookUp func()) (list []string) {
				h.MustRun(lab.Binary(t), "flush")
				before := len(h.upstream.Asked("."))
				lookUp()
				for _, q := range h.upstream.Asked(".")[before:] {
					// Under ndots:2, HOST.local.DOMAIN goes upstream only for whoever asks first.
					name := strings.ToLower(q.Name)
					if !slices.Contains(list, name) && (!strings.Contains(name, ".local.") || !strings.Contains(c.resolv, "ndots")) {
						list = append(list, name)
					}
				}
				return list
			}
			compare := func(name string) {
				var want, got []string
				wantAsked := asked(func() {
					for line := range strings.Lines(h.Run("getent", "--no-idn", "ahosts", name).Stdout) {
						addr, _, _ := strings.Cut(strings.Fields(line)[0], "%")
						want = append(want, addr)
					}
				})
				gotAsked := asked(func() {
					for _, r := range decode[explain.Report](t, h.Dotlocal("explain", "--json", name).Stdout).Answers {
						if addr, _, _ := strings.Cut(r.Data, "%"); r.Type.IsAddress() {
							got = append(got, addr)
						}
					}
				})
				describe := func(addrs, asked []string) string {
					return fmt.Sprint(slices.Compact(slices.Sorted(slices.Values(addrs))), asked)
				}
				if diff := cmp.Diff(describe(want, wantAsked), describe(got, gotAsked)); diff != "" {
					t.Errorf("%s (-glibc +explain):\n%s", name, diff)
				}
			}
			for _, name := range onLink {
				compare(name)
			}
			h.expectingMisses(func() {
				for _, name := range elsewhere {
					compare(name)
				}
			})
		})
	}
}
