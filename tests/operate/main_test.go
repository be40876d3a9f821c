// Package operate tests the operator's commands end to end.
package operate

import (
	"encoding/json"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	lab.Main(m, lab.Peers, zones.Packages, lab.BusPackages, lab.Packages{"avahi-utils"})
}

const (
	hostsLine = "files mdns_minimal [NOTFOUND=return] dns"
	// patientLink is the longest wait, since on a busy machine a device may be late.
	patientLink = "[mdns]\ntimeout = \"10s\"\n"
	// baseConfig's server is the second host of every home.
	baseConfig = "[upstream]\nservers = [\"192.0.2.2\"]\n" + patientLink
	// installed is where a user other than root can run the program.
	installed = "/usr/bin/dotlocal"

	exitFailure, exitUsage, exitNoDaemon, exitDenied = 1, 2, 3, 4
)

// home is a healthy machine, with a DNS server and a printer on its link.
type home struct {
	*lab.Host
	t           *testing.T
	lan         *lab.Link
	router      *lab.Host
	upstream    *lab.Upstream
	printerHost *lab.Host
	printer     *lab.Peer
	daemon      *lab.Process
	// stopOther stops the program that is in the way.
	stopOther func()
}

// newHome leaves the daemon to be started.
func newHome(t *testing.T) *home {
	t.Helper()
	lan := lab.NewLink(t, lab.DualStack)
	h := &home{t: t, lan: lan, Host: lab.NewHost(t, "laptop", lan), router: lab.NewHost(t, "router", lan)}
	h.upstream = h.router.StartUpstream("www.example.com. A 198.51.100.7", "nas.example.com. A 198.51.100.8")
	h.printerHost = lab.NewHost(t, "printer", lan)
	h.printer = h.printerHost.StartPeer("printer.local. A 192.0.2.3", "_services._dns-sd._udp.local. PTR _ipp._tcp.local.")
	h.InstallModules()
	h.SetHostsLine(hostsLine)
	h.SetResolvConf("nameserver 127.0.0.53")
	h.WriteFile(lab.ConfigPath, baseConfig)
	return h
}

func runningHome(t *testing.T) *home {
	t.Helper()
	h := newHome(t)
	h.start("")
	return h
}

// start starts the daemon, with more lines for its configuration.
func (h *home) start(more string) {
	h.t.Helper()
	h.daemon = h.StartDaemon(baseConfig + more)
}

// expectingMisses shortens the wait for the link while lookUp runs, which therefore
// must not depend on an answer from there.
func (h *home) expectingMisses(lookUp func()) {
	h.t.Helper()
	const path = "/etc/dotlocal/conf.d/quick.toml"
	h.WriteFile(path, "[mdns]\ntimeout = \"400ms\"\n")
	h.MustRun(lab.Binary(h.t), "reload")
	lookUp()
	h.MustRun("rm", path)
	h.MustRun(lab.Binary(h.t), "reload")
}

// expect runs a command, and checks its exit status and that it prints each of texts.
func (h *home) expect(status int, command string, texts ...string) string {
	h.t.Helper()
	return check(h.t, h.Dotlocal(strings.Fields(command)...), status, texts...)
}

func check(t *testing.T, r lab.Result, status int, texts ...string) string {
	t.Helper()
	t.Logf("%v", r)
	if r.Code != status {
		t.Errorf("%v: exit status %d, want %d", r.Args[1:], r.Code, status)
	}
	dnstest.Contains(t, r.Stdout+r.Stderr, texts...)
	return r.Stdout
}

// asUser prepares a command of an ordinary user.
func (h *home) asUser(command string) *exec.Cmd {
	h.t.Helper()
	h.needUsers()
	if !h.Exists(installed) {
		h.Install(lab.Binary(h.t), installed)
	}
	cmd := h.Command(append([]string{installed}, strings.Fields(command)...)...)
	cmd.Dir, cmd.SysProcAttr.Credential = "/", &syscall.Credential{Uid: 1000, Gid: 1000}
	return cmd
}

// decode also holds every command to its promise of no nulls.
func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if strings.Contains(text, ": null") || strings.Contains(text, `":null`) {
		t.Errorf("the JSON has a null:\n%s", text)
	}
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return value
}

func (h *home) status() api.StatusReply {
	h.t.Helper()
	return decode[api.StatusReply](h.t, h.MustRun(lab.Binary(h.t), "status", "--json"))
}
