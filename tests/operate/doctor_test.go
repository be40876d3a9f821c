package operate

import (
	"encoding/json"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"

	"dotlocal/internal/api"
	"dotlocal/internal/diag/doctor"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/front/control"
	"dotlocal/tests/lab"
)

// diagnosis returns the findings other than "ok", as "LEVEL ID", and all their text.
func diagnosis(t *testing.T, r lab.Result) (report doctor.Report, found []string, text string) {
	t.Helper()
	report = decode[doctor.Report](t, r.Stdout)
	for _, f := range report.Findings {
		text += f.Summary + "\n" + strings.Join(f.Fix, "\n") + "\n"
		if f.Level != doctor.OK {
			found = append(found, string(f.Level)+" "+f.ID)
		}
		if len(f.Fix) == 0 && (f.Level == doctor.Problem || f.Level == doctor.Warning) {
			t.Errorf("%s has no remedy", f.ID)
		}
	}
	if want := min(report.Problems, 1); r.Code != want {
		t.Errorf("exit status %d with %d problems", r.Code, report.Problems)
	}
	slices.Sort(found)
	return report, found, text
}

func filter(hook, rules string) string {
	return "table inet t {\nchain c {\ntype filter hook " + hook + " priority 0\n" + rules + "\n}\n}\n"
}

const (
	closedInput = "iif lo accept\nct state established accept\nmeta l4proto ipv6-icmp accept\n"
	corpSOA     = "corp.local. SOA dc.corp.local. admin.corp.local. 1 1 1 1 1"
	responderOn = "[responder]\nenabled = true\n"
	otherConfig = "/etc/other.toml"
	module      = "/libnss_mdns_minimal.so.2"
)

func (h *home) awaitName(name string) {
	h.t.Helper()
	lab.Eventually(h.t, "the responder takes "+name, func() bool {
		status := h.status()
		r, _ := api.ResponderSection.Get(&status)
		return r.Host.Name.String() == name
	})
}

func (h *home) runs(p *lab.Process) { h.stopOther = func() { p.Stop() } }

func (h *home) holds(socket io.Closer) { h.stopOther = func() { _ = socket.Close() } }

func (h *home) install() {
	h.SetResolvConf("nameserver 192.0.2.2")
	h.expect(0, "install")
}

func writes(path, text string) func(*home) { return func(h *home) { h.WriteFile(path, text) } }

func mendConfig(h *home) { h.WriteFile(lab.ConfigPath, baseConfig) }

// A doctorCase is a machine in some state, and what doctor should find there.
type doctorCase struct {
	name string
	// before runs ahead of the daemon, if there is one, and after once it is ready.
	before, after func(h *home)
	config        string
	noDaemon      bool
	user          bool
	arg           string
	want          []string
	says          string
	// mend is what a remedy means by "mend".
	mend func(h *home)
}

// A caseRun is one doctorCase on a machine of its own.
type caseRun struct {
	*home
	doctorCase
}

func (c doctorCase) setUp(t *testing.T) *caseRun {
	t.Helper()
	h := newHome(t)
	if c.before != nil {
		c.before(h)
	}
	if !c.noDaemon {
		h.start(c.config)
	}
	if c.after != nil {
		c.after(h)
	}
	return &caseRun{h, c}
}

func (v *caseRun) examine() (report doctor.Report, found []string, text string) {
	command := "doctor --json " + v.arg
	cmd := v.Command(append([]string{lab.Binary(v.t)}, strings.Fields(command)...)...)
	if v.user {
		cmd = v.asUser(command)
	}
	return diagnosis(v.t, v.RunCmd(cmd))
}

// TestDoctor checks the findings of each case. It then follows every remedy that
// was printed, each on a machine of its own, and sees its finding end.
func TestDoctor(t *testing.T) {
	t.Parallel()
	for _, c := range doctorCases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			v := c.setUp(t)
			report, found, text := v.examine()
			if diff := cmp.Diff(c.want, found); diff != "" || !strings.Contains(text, c.says) {
				t.Fatalf("findings (-want +got), of which one should say %q:\n%s\n%s", c.says, diff, text)
			}
			for _, finding := range report.Findings {
				for _, remedy := range remedies(finding) {
					if v == nil {
						v = c.setUp(t)
					}
					v.follow(remedy)
					v.awaitEnd(finding, remedy)
					v = nil
				}
			}
		})
	}
}

var doctorCases = slices.Concat(busCases, dnssecCases, []doctorCase{
	{name: "healthy", says: "1 device was heard"},
	{name: "healthy for a user", user: true, says: "1 device was heard"},
	{name: "a quiet link is no firewall", before: func(h *home) { h.printer.Set() }, says: "no device there"},
	{name: "beside Avahi", before: func(h *home) { h.StartAvahi(lab.Avahi{}) }},
	{name: "a firewall that is open to the groups", before: func(h *home) {
		h.Firewall(filter("input", closedInput+"ip daddr 224.0.0.251 udp dport 5353 accept\nip6 daddr ff02::fb udp dport 5353 accept\ndrop"))
	}},
	{name: "Fedora's line without resolved", before: func(h *home) {
		h.SetHostsLine("files myhostname mdns4_minimal [NOTFOUND=return] resolve [!UNAVAIL=return] dns")
	}},
	{name: "nss only", config: "[stub]\nlisten = []\n", says: "The stub is off", before: func(h *home) { h.SetResolvConf("nameserver 192.0.2.2") }},
	{name: "nss only beside resolved", noDaemon: true, says: "The stub is off", before: func(h *home) {
		h.StartResolved(lab.Resolved{Extra: "DNS=192.0.2.2"})
		h.SetHostsLine("files mdns_minimal [NOTFOUND=return] resolve [!UNAVAIL=return] dns")
		h.StartDaemon("[stub]\nlisten = []\n")
	}},
	{name: "the module alone", noDaemon: true, want: []string{"note standalone"}, before: func(h *home) {
		h.SetHostsLine("files mdns [NOTFOUND=return] dns")
		h.SetResolvConf("nameserver 192.0.2.2")
	}},

	{name: "no daemon", noDaemon: true, want: []string{"problem daemon_down"}},
	{name: "a stopped daemon", want: []string{"problem daemon_stalled"}, after: func(h *home) { h.daemon.Signal(syscall.SIGSTOP) }},
	{name: "an older daemon", noDaemon: true, want: []string{"warning daemon_version"}, before: func(h *home) {
		version := decode[struct{ Version string }](h.t, h.Dotlocal("version", "--json").Stdout).Version
		h.WriteFile(installed, strings.ReplaceAll(h.ReadFile(lab.Binary(h.t)), version, strings.Repeat("0", len(version))))
		h.MustRun("chmod", "755", installed)
		h.daemon = h.Start(installed, "serve")
		h.daemon.WaitFor("msg=ready")
	}},
	{name: "no glibc", want: []string{"note no_glibc"}, after: func(h *home) { h.MustRun("mount", "--bind", "/dev/null", lab.LibDir()+"/libc.so.6") }},
	{name: "a lost NSS socket", want: []string{"problem nss_socket"}, after: func(h *home) { h.MustRun("rm", "/run/dotlocal/nss.sock") }},
	{name: "a bad configuration", want: []string{"problem config_invalid"}, says: `config.toml:2: mdns.timout: unknown key; did you mean "timeout"?`,
		after: func(h *home) { h.WriteFile(lab.ConfigPath, typo) }, mend: mendConfig},
	{name: "an edit without a reload", want: []string{"warning config_not_loaded"},
		after: func(h *home) { h.WriteFile(lab.ConfigPath, baseConfig+"query_rate = 30\n") }},
	{name: "a new comment needs no reload", after: func(h *home) { h.WriteFile(lab.ConfigPath, "# ours\n"+baseConfig) }},
	{name: "a private configuration", user: true, want: []string{"note config_unreadable"}, after: func(h *home) { h.MustRun("chmod", "600", lab.ConfigPath) }},
	{name: "a bad hosts line", want: []string{"warning file_problem"}, says: "/etc/hosts:1",
		before: func(h *home) { h.WriteFile("/etc/hosts", "nas 192.0.2.9\n") }, mend: writes("/etc/hosts", "192.0.2.9 nas\n")},
	{name: "an oversize hosts file", want: []string{"warning file_problem"}, says: "none of the file was read",
		before: func(h *home) { h.MustRun("truncate", "-s", "17M", "/etc/hosts") }, mend: writes("/etc/hosts", "192.0.2.9 nas\n")},
	{name: "a route that is ignored", config: "[[route]]\ndomain = \"localhost\"\n", want: []string{"warning file_problem"}, mend: mendConfig},
	{name: "the last good configuration", want: []string{"problem config_fallback"}, says: "mdns.timout", mend: mendConfig, after: func(h *home) {
		h.reboot()
		h.daemon = h.StartDaemon(typo)
	}},
	{name: "no good configuration", noDaemon: true, want: []string{"problem config_invalid", "problem daemon_down"}, before: writes(lab.ConfigPath, typo), mend: mendConfig},
	{name: "a private file of the daemon's choice", noDaemon: true, want: []string{"note config_unreadable"}, before: func(h *home) {
		h.MustRun("install", "-m", "600", lab.ConfigPath, otherConfig)
		h.Start(lab.Binary(h.t), "serve", "--config", otherConfig).WaitFor("msg=ready")
	}},
	{name: "a public file of the daemon's choice", noDaemon: true, says: otherConfig, before: func(h *home) {
		h.WriteFile(otherConfig, baseConfig)
		h.Start(lab.Binary(h.t), "serve", "--config", otherConfig).WaitFor("msg=ready")
	}},
	{name: "panics", want: []string{"warning daemon_panics"}, after: func(h *home) {
		status := h.status()
		status.Daemon.Panics = 1
		h.MustRun("rm", control.SocketPath)
		h.mockDaemon(control.SocketPath, `{"data":`+string(dnstest.Must(json.Marshal(status)))+"}")
	}},
	{name: "a lost control socket", want: []string{"problem daemon_down", "problem port_taken"}, after: func(h *home) {
		h.MustRun("rm", control.SocketPath)
	}},
	{name: "as the package leaves it", noDaemon: true, says: "Installed with --nss-only", before: func(h *home) {
		h.SetHostsLine("files dns")
		h.SetResolvConf("nameserver 192.0.2.2")
		h.expect(0, "install --nss-only")
		h.start("")
	}},
	{name: "installed, and the module unlisted since", want: []string{"problem module_unlisted"}, after: func(h *home) {
		h.install()
		h.SetHostsLine("files dns")
	}},
	{name: "installed, and bypassed since", want: []string{"problem stub_bypassed"}, after: func(h *home) {
		h.install()
		h.SetResolvConf("nameserver 192.0.2.2")
	}},
	{name: "installed, with a server added since", want: []string{"warning stub_not_alone"}, after: func(h *home) {
		h.install()
		h.SetResolvConf("nameserver 127.0.0.53", "nameserver 192.0.2.2")
	}},
	{name: "installed with the link of the first release", want: []string{"warning install_outdated"}, says: "OpenVPN", after: func(h *home) {
		h.install()
		h.MustRun("ln", "-sf", "../run/systemd/resolve/stub-resolv.conf", "/etc/resolv.conf")
	}},
	{name: "never started", noDaemon: true, want: []string{"problem daemon_down", "problem stub_bypassed"}, before: func(h *home) { h.SetResolvConf("nameserver 192.0.2.2") }},
	{name: "a stub on another address bypassed", config: "[stub]\nlisten = [\"127.0.0.1\"]\n", want: []string{"problem stub_bypassed"},
		before: func(h *home) { h.SetResolvConf("nameserver 192.0.2.2") }},
	{name: "nsswitch.conf private", user: true, want: []string{"problem nsswitch_invalid"}, before: func(h *home) { h.MustRun("chmod", "600", "/etc/nsswitch.conf") }},
	{name: "nsswitch.conf oversize", want: []string{"problem nsswitch_invalid"}, before: func(h *home) { h.MustRun("truncate", "-s", "2M", "/etc/nsswitch.conf") }},
	{name: "nsswitch.conf with a bad action", want: []string{"problem nsswitch_invalid"}, before: func(h *home) { h.SetHostsLine("files [NOTFOUND] dns") }},
	{name: "no link listed", config: "interfaces = [\"wlan0\"]\n", want: []string{"problem no_link"}},
	{name: "the only link switched off", want: []string{"problem no_link"}, after: func(h *home) { h.expect(0, "mdns off eth0") }},
	{name: "the only link down", noDaemon: true, want: []string{"problem no_link"}, before: func(h *home) {
		h.NICs[0].Down()
		h.SetResolvConf("nameserver 192.0.2.2")
		h.daemon = h.StartDaemon("[stub]\nlisten = []\n")
	}},
	{name: "turned on without a reload", config: "enabled = false\n", want: []string{"note mdns_off", "warning config_not_loaded"}, after: mendConfig},
	{name: "an alias that is taken", config: responderOn + "aliases = [\"printer\"]\n", want: []string{"warning name_conflict"}, after: func(h *home) {
		lab.Eventually(h.t, "a conflict", func() bool { return strings.Contains(h.daemon.Stderr(), "name conflict") })
	}},
	{name: "the metrics port is taken", config: "[metrics]\nlisten = \"127.0.0.1:9153\"\n", want: []string{"warning daemon_warning"}, says: "metrics.listen",
		before: func(h *home) { h.holds(h.Listen("tcp", "127.0.0.1:9153")) }, mend: func(h *home) { h.stopOther() }},

	{name: "module unlisted", want: []string{"problem module_unlisted"}, before: func(h *home) { h.SetHostsLine("files dns") }},
	{name: "module missing", want: []string{"problem module_missing"}, says: "libnss_mdns_minimal.so.2",
		before: func(h *home) { h.MustRun("rm", lab.LibDir()+module) }},
	{name: "module truncated", want: []string{"problem module_missing"}, before: func(h *home) { h.WriteFile(lab.LibDir()+module, "") }},
	{name: "module private", want: []string{"problem module_unreadable"}, before: func(h *home) { h.MustRun("chmod", "600", lab.LibDir()+module) }},
	{name: "module of nss-mdns", want: []string{"problem module_foreign"}, before: func(h *home) { h.InstallDebianModules() }},
	{name: "module of nss-mdns on our socket", config: "[nss]\navahi_socket = true\n", before: func(h *home) { h.InstallDebianModules() }},
	{name: "module behind a return", want: []string{"problem module_shadowed"}, before: func(h *home) { h.SetHostsLine("files [NOTFOUND=return] mdns_minimal dns") }},
	{name: "module behind another's DNS", config: "[stub]\nlisten = []\n", want: []string{"warning module_late"}, before: func(h *home) {
		h.SetHostsLine("files dns mdns_minimal")
		h.SetResolvConf("nameserver 192.0.2.2")
	}},
	{name: "dns unlisted", want: []string{"problem dns_unlisted"}, before: func(h *home) { h.SetHostsLine("files mdns_minimal") }},
	{name: "nsswitch.conf with a mark", want: []string{"problem nsswitch_invalid"}, says: "byte-order mark",
		before: func(h *home) { h.WriteFile("/etc/nsswitch.conf", "\ufeffhosts: "+hostsLine+"\n") }},
	{name: "nsswitch.conf unended", want: []string{"problem nsswitch_invalid"}, says: "newline",
		before: func(h *home) { h.WriteFile("/etc/nsswitch.conf", "hosts: "+hostsLine) }},

	{name: "stub bypassed", want: []string{"problem stub_bypassed"}, says: "192.0.2.2",
		after: func(h *home) { h.SetResolvConf("# Generated by NetworkManager", "nameserver 192.0.2.2") }},
	{name: "a resolver in front", want: []string{"note resolver_in_front"}, after: func(h *home) {
		h.install()
		h.MustRun("mv", "/etc/resolv.conf", "/etc/resolv.pre-tailscale-backup.conf")
		h.SetResolvConf("# resolv.conf(5) file generated by tailscale", "nameserver 192.0.2.2")
	}},
	{name: "stub not alone", want: []string{"warning stub_not_alone"}, before: func(h *home) { h.SetResolvConf("nameserver 127.0.0.53", "nameserver 192.0.2.2") }},
	{name: "stub off but named", config: "[stub]\nlisten = []\n", want: []string{"problem stub_off"}},
	{name: "stub for others", config: "[stub]\nlisten = [\"192.0.2.1\"]\n", want: []string{"note stub_elsewhere"},
		before: func(h *home) { h.SetResolvConf("nameserver 192.0.2.2") }},
	{name: "stub behind a firewall", want: []string{"problem stub_unreachable"}, before: func(h *home) { h.Firewall(filter("input", "iif lo udp dport 53 reject")) }},
	{name: "resolv.conf with CRLF", want: []string{"problem resolv_conf_misread", "problem stub_bypassed"},
		before: func(h *home) { h.SetResolvConf("nameserver 127.0.0.53\r") }},
	{name: "port taken by resolved", noDaemon: true, want: []string{"problem daemon_down", "problem port_taken"}, says: "--nss-only",
		before: func(h *home) { h.runs(h.StartResolved(lab.Resolved{})) }},
	{name: "port taken by dnsmasq", noDaemon: true, want: []string{"problem daemon_down", "problem port_taken"}, says: "bind-interfaces",
		before: func(h *home) { h.runs(h.StartDnsmasq()) }},

	{name: "firewall", want: []string{"problem firewall"}, says: "eth0 over IPv4 and IPv6: queries are sent, and nothing is received",
		before: func(h *home) { h.Firewall(filter("input", closedInput+"drop")) }},
	{name: "firewall on a quiet link, for a user", user: true, want: []string{"problem firewall"}, before: func(h *home) {
		h.printer.Set()
		h.Firewall(filter("input", closedInput+"drop"))
	}},
	{name: "firewall that trusts this machine", want: []string{"problem firewall"}, says: "eth0 over IPv4:",
		before: func(h *home) { h.Firewall(filter("input", "ip saddr != 192.0.2.1 udp dport 5353 drop")) }},
	{name: "firewall for IPv6", want: []string{"warning firewall"}, before: func(h *home) { h.Firewall(filter("input", "meta nfproto ipv6 udp dport 5353 drop")) }},
	{name: "firewall on the way out", want: []string{"problem cannot_send"}, before: func(h *home) { h.Firewall(filter("output", "udp dport 5353 drop")) }},
	{name: "a device with only a 169.254 address", arg: "camera.local", want: []string{"warning link_local_no_route"}, says: "camera.local 169.254.0.10",
		before: func(h *home) { h.printer.Set("camera.local. A 169.254.0.10") }},
	{name: "port 5353 held", want: []string{"warning port_5353_held"}, before: func(h *home) { h.holds(h.ListenUDP("udp4", "0.0.0.0:5353")) }},
	{name: "firewall and one-shot queries", want: []string{"problem firewall", "warning port_5353_held"}, says: "udp sport 5353", before: func(h *home) {
		h.holds(h.ListenUDP("udp4", "0.0.0.0:5353"))
		h.Firewall(filter("input", closedInput+"udp dport 5353 accept\ndrop"))
	}},
	{name: "no multicast link", want: []string{"problem no_link"}, says: "eth0 (no multicast)",
		before: func(h *home) { h.MustRun("ip", "link", "set", "eth0", "multicast", "off") }},
	{name: "every link excluded", config: "exclude_interfaces = [\"eth*\"]\n", want: []string{"problem no_link"}, says: "eth0 (in mdns.exclude_interfaces)"},
	{name: "off by the configuration", config: "enabled = false\n", want: []string{"note mdns_off"}},
	{name: "switched off", want: []string{"warning mdns_off"}, after: func(h *home) { h.expect(0, "mdns off") }},
	{name: "responses from a wrong port", want: []string{"note wrong_source_port"}, after: func(h *home) {
		conn := h.router.ListenUDP("udp4", "192.0.2.2:20000")
		if _, err := conn.WriteToUDPAddrPort(lab.Pack(lab.Response("odd.local. A 192.0.2.9")), lab.Group4); err != nil {
			h.t.Fatal(err)
		}
		lab.Eventually(h.t, "a drop", func() bool { return len(h.status().MDNS.Drops) > 0 })
	}},
	{name: "responses with a low TTL", config: "require_ttl_255 = true\n", want: []string{"note wrong_ttl"}, after: func(h *home) {
		h.printer.SetHopLimit(1)
		h.printer.Announce("printer.local. A 192.0.2.3")
		lab.Eventually(h.t, "a drop", func() bool { return len(h.status().MDNS.Drops) > 0 })
	}},

	{name: "a responder", config: responderOn, after: func(h *home) { h.awaitName("laptop.local.") }},
	{name: "a responder that lost its name", config: responderOn, want: []string{"warning name_conflict"}, says: "laptop-2.local",
		before: func(h *home) { h.printer.Set("laptop.local. A 192.0.2.3") },
		after:  func(h *home) { h.awaitName("laptop-2.local.") }},
	{name: "a responder beside Avahi", config: responderOn, want: []string{"note other_responder"}, before: func(h *home) { h.runs(h.StartAvahi(lab.Avahi{})) }},
	{name: "a bad service file", config: responderOn, want: []string{"warning file_problem"}, says: "ssh.service",
		before: func(h *home) { h.WriteFile("/etc/dotlocal/services/ssh.service", "<service-group>") },
		mend:   func(h *home) { h.MustRun("rm", "/etc/dotlocal/services/ssh.service") }},

	{name: "upstream silent", want: []string{"problem upstream_down"}, before: func(h *home) { h.upstream.Silence() },
		mend: func(h *home) { h.upstream.Handle(h.upstream.Answer) }},
	{name: "a route's server down", config: "[[route]]\ndomain = \"corp.example\"\nservers = [\"192.0.2.3\"]\n",
		want: []string{"warning upstream_down"}, says: "For corp.example", mend: func(h *home) { h.printerHost.StartUpstream() }},
	{name: "no upstream", noDaemon: true, want: []string{"warning no_upstream"}, before: func(h *home) { h.daemon = h.StartDaemon("# nothing\n") }},
	{name: "upstream loop", noDaemon: true, want: []string{"problem upstream_loop"}, before: func(h *home) {
		h.StartDaemon("[upstream]\nservers = [\"127.0.0.1:5300\"]\n")
		h.runs(h.StartDnsmasq("--port=5300", "--server=127.0.0.53", "--address=/localhost/127.0.0.1"))
		lab.Eventually(h.t, "the loop is found", func() bool {
			h.Dotlocal("query", "www.example.com")
			return h.status().Upstream.Drops.Loop > 0
		})
	}},
	{name: "local in unicast DNS", want: []string{"problem local_not_routed"}, says: "unicast_fallback",
		before: func(h *home) { h.upstream.Set("local. SOA ns.example.com. admin.example.com. 1 1 1 1 1") }},
	{name: "local in unicast DNS with the fallback", config: "unicast_fallback = true\n",
		before: func(h *home) { h.upstream.Set("local. SOA ns.example.com. admin.example.com. 1 1 1 1 1") }},
	{name: "local in unicast DNS and ignored", config: "[[route]]\ndomain = \"local\"\nvia = \"multicast\"\n",
		before: func(h *home) { h.upstream.Set("local. SOA ns.example.com. admin.example.com. 1 1 1 1 1") }},
	{name: "local as an empty zone", before: func(h *home) { h.upstream.Set("local. SOA localhost. nobody.invalid. 1 1 1 1 1") }},
	{name: "a provider that answers everything", arg: "db.corp.local", before: func(h *home) {
		h.upstream.Handle(func(w dns.ResponseWriter, q *dns.Msg) {
			reply := new(dns.Msg).SetReply(q)
			reply.RecursionAvailable = true
			if q.Question[0].Qtype == dns.TypeA {
				reply.Answer = lab.Records(q.Question[0].Name + " A 203.0.113.1")
			}
			_ = w.WriteMsg(reply)
		})
	}},
	{name: "a domain controller", want: []string{"problem local_not_routed"}, says: `domain = "corp.local"`,
		before: func(h *home) { h.upstream.Set(corpSOA, "2.2.0.192.in-addr.arpa. PTR dc.corp.local.") }},
	{name: "a domain controller that is searched", before: func(h *home) {
		h.upstream.Set(corpSOA, "2.2.0.192.in-addr.arpa. PTR dc.corp.local.")
		h.SetResolvConf("nameserver 127.0.0.53", "search corp.local")
	}},
	{name: "a name that the admin gives", arg: "db.corp.local", want: []string{"problem local_not_routed"}, says: `domain = "corp.local"`,
		before: func(h *home) { h.upstream.Set("db.corp.local. A 198.51.100.9") }},
})

func TestDoctorsRemedyMendsAnUnroutedDomain(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	h.upstream.Set(corpSOA, "2.2.0.192.in-addr.arpa. PTR dc.corp.local.", "db.corp.local. A 198.51.100.9")
	h.expectingMisses(func() { h.expect(exitFailure, "query db.corp.local") })
	_, remedy, _ := strings.Cut(h.expect(exitFailure, "doctor", "1 problem, 0 warnings."), "sudo dotlocal reload\n")
	remedy, _, _ = strings.Cut(remedy, "\n\n")
	h.WriteFile(lab.ConfigPath, baseConfig+remedy)
	h.expect(0, "reload")
	h.expect(0, "query db.corp.local", "198.51.100.9")
	h.expect(0, "doctor", "No problems found.")
}
