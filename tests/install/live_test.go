package install

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"dotlocal/tests/lab"
)

func TestInstallServesEveryProgramAndUninstallRestores(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]string{
		"file":        "chmod 664 /etc/resolv.conf",
		"symlink":     "mv /etc/resolv.conf /run/mine; ln -s /run/mine /etc/resolv.conf",
		"mount point": "cp /etc/resolv.conf /run/mine; mount --bind /run/mine /etc/resolv.conf",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, 1)
			printer := lab.NewHost(t, "printer", n.lan)
			printer.StartPeer(fmt.Sprint("printer.local. A ", printer.V4()))
			n.shell(prepare)
			before := n.etc()
			daemon := n.laptop.StartDaemon("")

			n.shell("umask 077; dotlocal install")
			n.awaitText("/etc/resolv.conf", "nameserver 127.0.0.53\nsearch lan\noptions ndots:2\n")
			n.wantGlibc(server{Host: printer}, "printer.local")
			n.wantGlibc(n.servers[0], "wiki")
			if got := n.laptop.MustRun("dig", "+short", "printer.local"); got != printer.V4().String()+"\n" {
				t.Errorf("dig: %q", got)
			}
			if out := n.laptop.MustRun("dotlocal", "install"); !strings.HasSuffix(out, "Nothing to change.\n") {
				t.Errorf("a second run says:\n%s", out)
			}

			n.laptop.MustRun("dotlocal", "uninstall")
			daemon.Stop()
			n.wantEtc(before)
			n.wantGlibc(n.servers[0], "wiki")
		})
	}
}

func TestInstallThatCannotWorkLeavesTheMachineAsItWas(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		prepare func(*network)
		want    []string
	}{
		"no daemon": {func(*network) {}, []string{"daemon is not running"}},
		"stub off":  {func(n *network) { n.laptop.StartDaemon("[stub]\nlisten = []\n") }, []string{"does not answer", "rolled back"}},
		"forwarding broken": {func(n *network) { n.laptop.StartDaemon("[upstream]\nservers = [\"127.0.0.1:9\"]\n") },
			[]string{"names that resolved before do not", "rolled back"}},
		"port taken": {func(n *network) { n.laptop.StartDnsmasq() }, []string{"dnsmasq", "--nss-only"}},
		"resolved":   {func(n *network) { n.laptop.StartResolved(lab.Resolved{}) }, []string{"systemd-resolved holds", "--replace-resolved", "--nss-only"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, 1)
			c.prepare(n)
			before := n.etc()
			result := n.laptop.Run("dotlocal", "install")
			for _, want := range c.want {
				if result.Code != 1 || !strings.Contains(result.Stderr, want) {
					t.Errorf("want %q: %v", want, result)
				}
			}
			n.wantEtc(before)
		})
	}
}

func TestNSSOnlyWorksBesideResolvedAndLeavesItsFiles(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, 1)
	printer := lab.NewHost(t, "printer", n.lan)
	printer.StartPeer(fmt.Sprint("printer.local. A ", printer.V4()))
	n.laptop.StartResolved(lab.Resolved{MulticastDNS: "no", Extra: fmt.Sprint("DNS=", n.servers[0].V4())})
	n.shell("ln -sf ../run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
	n.laptop.MustRun("dotlocal", "install", "--nss-only")
	n.laptop.StartDaemon("")
	n.wantGlibc(server{Host: printer}, "printer.local")
	n.wantGlibc(n.servers[0], "www.example.com")
	if text := n.shell("cat /run/systemd/resolve/*.conf"); strings.Contains(text, "dotlocal") {
		t.Errorf("resolved's files:\n%s", text)
	}
}

func TestAnOverwrittenResolvConfIsFollowedAndNotFoughtOver(t *testing.T) {
	t.Parallel()
	n := installed(t, 2)
	n.shell("echo " + n.servers[1].line() + " >/etc/resolv.conf")
	n.await(n.servers[1], "www.example.com.")
	n.awaitText("/run/systemd/resolve/resolv.conf", n.servers[1].line())
	if text := n.laptop.ReadFile("/etc/resolv.conf"); text != n.servers[1].line()+"\n" {
		t.Errorf("resolv.conf was rewritten:\n%s", text)
	}
	if status := n.laptop.MustRun("dotlocal", "status", "--json"); !strings.Contains(status, `"bypassed": true`) {
		t.Errorf("status:\n%s", status)
	}
	n.laptop.MustRun("dotlocal", "install")
	n.awaitText("/etc/resolv.conf", "nameserver 127.0.0.53\n")
	n.wantGlibc(n.servers[1], "www.example.com.")
}

func TestKilledDuringInstallTheMachineStillResolves(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, 1)
	before := n.etc()
	n.laptop.StartDaemon("")
	for _, step := range []string{"nsswitch.conf", "original-resolv.conf", "link /etc/resolv.conf", "sbin/resolvconf"} {
		install := n.laptop.Start("dotlocal", "install")
		install.WaitFor(step)
		install.Kill()
		n.wantGlibc(n.servers[0], "www.example.com.")
		n.laptop.MustRun("dotlocal", "uninstall")
		n.wantEtc(before)
	}
}

func TestChromiumOpensADevicesPage(t *testing.T) {
	t.Parallel()
	n := installed(t, 1)
	printer := lab.NewHost(t, "printer", n.lan)
	printer.StartAvahi(lab.Avahi{})
	web := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "<h1>Toner is low on %s</h1>", r.Host)
	})}
	listener := printer.Listen("tcp", ":80")
	go func() { _ = web.Serve(listener) }() // ends with the listener

	// In the lab everyone is root, whom Chromium's sandbox refuses.
	page := n.laptop.MustRun("env", "HOME=/run/home", "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--no-proxy-server",
		"--disable-background-networking", "--disable-component-update", "--user-data-dir=/run/chromium", "--dump-dom", "http://printer.local/")
	if !strings.Contains(page, "Toner is low on printer.local") {
		t.Errorf("the page is:\n%.500s", page)
	}
	if asked := n.servers[0].Asked("local."); len(asked) > 0 {
		t.Errorf("upstream was asked %v", asked)
	}
}
