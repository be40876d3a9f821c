package resolved

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

// envTailscale passes the path of testdata/tailscale's program into the lab, or why
// there is none.
const envTailscale = "DOTLOCAL_TEST_TAILSCALE"

// buildTailscale runs while the module can still be downloaded. The first build takes
// a minute; later ones find the program up to date.
func buildTailscale() {
	if os.Getenv(envTailscale) != "" {
		return
	}
	cache, err := lab.CacheDir()
	outcome := filepath.Join(cache, "tailscale-dns")
	if err == nil {
		cmd := exec.Command("go", "build", "-buildvcs=false", "-o", outcome, ".")
		cmd.Dir, cmd.Env, cmd.Stderr = "testdata/tailscale", append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off"), os.Stderr
		err = cmd.Run()
	}
	if err != nil {
		outcome = fmt.Sprint("cannot build testdata/tailscale: ", err)
	}
	_ = os.Setenv(envTailscale, outcome)
}

func TestTailscaleChoosesTheBusAndSetsSplitDNS(t *testing.T) {
	n := newNetwork(t)
	program := os.Getenv(envTailscale)
	if !filepath.IsAbs(program) {
		lab.Unavailable(t, "%s", program)
	}
	n.vpnServer.Set(append(vpnRecords, "peer.tail.ts.net. 60 A 100.64.0.2", "2.0.64.100.in-addr.arpa. 60 PTR peer.tail.ts.net.")...)
	l := n.newLaptop()
	l.MustRun("ln", "-sf", "/run/systemd/resolve/stub-resolv.conf", "/etc/resolv.conf")
	l.StartBus()
	l.startDaemon(resolvedOn)
	l.resolvectl("dns eth0 192.0.2.1")

	cmd := l.Command(program, "eth1")
	input, err := cmd.StdinPipe()
	must(t, err)
	tailscale, configs := l.StartCmd(cmd), 0
	// tailscaled allows a second for all its calls, and after a failure tries again.
	configure := func(config string) {
		t.Helper()
		lab.Eventually(t, "Tailscale's success", func() bool {
			configs++
			_, _ = fmt.Fprintln(input, config)
			tailscale.WaitFor(fmt.Sprintf("config %d:", configs))
			return strings.Contains(tailscale.Stdout(), fmt.Sprintf("config %d: <nil>", configs))
		})
	}
	match := `"corp.example.", "tail.ts.net."`
	for octet := 64; octet < 128; octet++ {
		match += fmt.Sprintf(`, "%d.100.in-addr.arpa."`, octet)
	}
	configure(`{"Nameservers": ["198.51.100.1"], "SearchDomains": ["tail.ts.net."], "MatchDomains": [` + match + `]}`)
	wantText(t, tailscale.Stderr(), `using "systemd-resolved" mode`, "resolv-conf-mode=stub")
	split := func() {
		t.Helper()
		l.awaitAddress("wiki.corp.example", "198.51.100.81")
		l.awaitAddress("www.example", "192.0.2.80")
		wantText(t, l.MustRun("getent", "ahostsv4", "peer"), "100.64.0.2 STREAM peer.tail.ts.net")
		wantText(t, l.MustRun("getent", "hosts", "100.64.0.2"), "peer.tail.ts.net")
	}
	split()
	if len(n.vpnServer.Asked("www.example")) > 0 || len(n.lanServer.Asked("corp.example")) > 0 || len(n.lanServer.Asked("ts.net")) > 0 {
		t.Error("a name went to the wrong server")
	}

	// Without the stored settings, only Tailscale can bring its own back.
	l.daemon.Stop()
	l.MustRun("rm", "/run/dotlocal/links.json")
	l.startDaemon("")
	l.resolvectl("dns eth0 192.0.2.1")
	split()

	configure(`{"Nameservers": ["198.51.100.1"]}`) // as with an exit node
	l.wantAddress("www.example", "198.51.100.80")
	configure(`{}`)
	l.wantAddress("www.example", "192.0.2.80")
	wantText(t, l.MustRun("readlink", "/etc/resolv.conf"), "stub-resolv.conf")
}
