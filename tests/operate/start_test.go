package operate

import (
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	typo       = "[mdns]\ntimout = \"1s\"\n"
	storedPath = "/var/lib/dotlocal/last-good-config.json"
	onStored   = "running on the last good configuration"
	caPath     = "/etc/dotlocal/ca.pem"
	proxyEntry = "[[proxy]]\ninterface = \"eth0\"\nlisten = [\"192.0.2.1\"]\ndomain = \"lan.example.com\"\nnameserver = \"proxy.example.com\"\n"
)

// reboot stops the daemon and empties its directories in /run.
func (h *home) reboot() {
	h.t.Helper()
	h.daemon.Stop()
	h.MustRun("rm", "-rf", "/run/dotlocal", "/run/systemd/resolve")
}

func (h *home) gives(name, want string) bool {
	reply, err := h.Exchange("udp", lab.StubAddress, lab.Question(name, dns.TypeA))
	return err == nil && strings.Join(lab.Data(reply.Answer), " ") == want
}

func (h *home) await(name, want string) {
	h.t.Helper()
	lab.Eventually(h.t, name+" to be "+want, func() bool { return h.gives(name, want) })
}

func TestAnInstalledMachineKeepsDNSThroughAMistakeAndAReboot(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil, mend string
		says        string
	}{
		"a typo":               {`echo 'timout = "1s"' >>config.toml`, "sed -i /timout/d config.toml", "config.toml:5: mdns.timout"},
		"a bad drop-in":        {"mkdir -p conf.d; echo '[[route]' >conf.d/x.toml", "mv conf.d/x.toml conf.d/x.toml.bad", "x.toml:1"},
		"a dangling drop-in":   {"mkdir -p conf.d; ln -s gone conf.d/x.toml", "rm conf.d/x.toml", "no such file"},
		"a directory":          {"mv config.toml was; mkdir config.toml", "rmdir config.toml; mv was config.toml", "not a regular file"},
		"a missing CA file":    {`sed -i '1a ca_file = "/etc/none.pem"' config.toml`, "sed -i /ca_file/d config.toml", "upstream.ca_file"},
		"a port that is taken": {`printf '[stub]\nlisten = ["127.0.0.1:5300"]\n' >>config.toml`, "sed -i /5300/d config.toml", "127.0.0.1:5300"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.ListenUDP("udp4", "127.0.0.1:5300")
			h.SetResolvConf("nameserver 192.0.2.2")
			h.start("")
			h.expect(0, "install")
			h.MustRun("sh", "-ec", "cd /etc/dotlocal; "+c.spoil)
			// The second start shows that the first has not spoilt the store.
			for range 2 {
				h.reboot()
				h.daemon = h.StartDaemon("")
				check(t, h.Run("getent", "ahostsv4", "www.example.com"), 0, "198.51.100.7")
			}
			if log := h.daemon.Stderr(); !strings.Contains(log, "level=ERROR") || !strings.Contains(log, c.says) {
				t.Errorf("the log is quiet:\n%s", log)
			}
			h.expect(0, "status", "NOT IN FORCE", onStored, c.says)
			h.expect(exitFailure, "doctor", onStored, c.says)
			h.expect(exitFailure, "reload", c.says)
			h.MustRun("sh", "-ec", "cd /etc/dotlocal; "+c.mend)
			h.expect(exitFailure, "doctor", onStored, "sudo dotlocal reload")
			h.expect(0, "reload")
			h.expect(0, "doctor", "No problems found.")
		})
	}
}

func TestTheLastGoodConfigurationIsTheLastInForce(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(h *home) *lab.Process{
		"as root": func(h *home) *lab.Process { return h.Start(lab.Binary(h.t), "serve") },
		"as the unit starts it": func(h *home) *lab.Process {
			cmd := h.asUser("serve")
			cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_BIND_SERVICE}
			h.MustRun("install", "-d", "-o", "1000", "/run/dotlocal", "/var/lib/dotlocal")
			return h.StartCmd(cmd)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.upstream.Set("db.corp.local. A 198.51.100.9")
			h.daemon = start(h)
			h.daemon.WaitFor("msg=ready")
			h.WriteFile("/etc/dotlocal/conf.d/corp.toml", "[[route]]\ndomain = \"corp.local\"\n")
			h.daemon.Signal(syscall.SIGHUP)
			h.daemon.WaitFor("msg=reloaded")
			// A valid file that the daemon has refused is not a good one.
			h.Listen("tcp", "127.0.0.1:9153")
			h.WriteFile("/etc/dotlocal/conf.d/corp.toml", "[metrics]\nlisten = \"127.0.0.1:9153\"\n")
			h.expect(exitFailure, "reload", "metrics.listen")
			h.WriteFile(lab.ConfigPath, typo)
			h.reboot()
			start(h).WaitFor("msg=ready")
			h.expect(0, "query db.corp.local", "198.51.100.9")
		})
	}
}

func TestWithNoGoodConfigurationTheDaemonSaysTheWayOut(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.WriteFile("/etc/trial.toml", baseConfig)
	trial := h.Start(lab.Binary(t), "serve", "--config", "/etc/trial.toml")
	trial.WaitFor("msg=ready")
	trial.Stop()
	h.WriteFile(lab.ConfigPath, typo)
	h.expect(exitFailure, "serve", "config.toml:2: mdns.timout", "no earlier good configuration", "rename it", "sudo dotlocal uninstall")
	h.WriteFile(storedPath, `{"version": 1, "fi`)
	h.expect(exitFailure, "serve", "config.toml:2: mdns.timout", "damaged", "rename it")
	h.MustRun("mv", lab.ConfigPath, lab.ConfigPath+".bad")
	h.StartDaemon("")
}

func TestALostCAFileStopsNothing(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	certificate := dnstest.NewCertificate("dns.example")
	secure := lab.NewHost(t, "secure", h.lan)
	secure.WriteFile("/run/cert.pem", certificate.PEM)
	secure.WriteFile("/run/key.pem", certificate.KeyPEM)
	secure.StartUnbound("interface: 0.0.0.0@53\ninterface: 0.0.0.0@853\ntls-service-key: /run/key.pem\ntls-service-pem: /run/cert.pem\n" +
		"local-zone: example.com redirect\nlocal-data: \"example.com. A 203.0.113.5\"")
	h.WriteFile(caPath, certificate.PEM)
	h.daemon = h.StartDaemon("[upstream]\nservers = [\"tls://192.0.2.4#dns.example\"]\nca_file = \"" + caPath + "\"\n")
	h.await("printer.local", "192.0.2.3")
	h.MustRun("rm", caPath)
	h.daemon.WaitFor("keeping the certificates")
	h.expect(0, "status", "upstream.ca_file")

	h.WriteFile("/etc/hosts", "192.0.2.9 added\n")
	h.await("added", "192.0.2.9")
	h.expect(0, "mdns off eth0", "eth0 (switched off)")
	if links := h.status().MDNS.Links; len(links) > 0 {
		t.Errorf("in use: %v", links)
	}
	h.expect(exitFailure, "reload", "upstream.ca_file")
	h.await("a.example.com", "203.0.113.5")
	h.reboot()
	h.StartDaemon("")
	h.await("b.example.com", "203.0.113.5")

	// A file that comes back with another authority takes effect by itself.
	h.WriteFile(caPath, dnstest.NewCertificate("dns.example").PEM)
	lab.Eventually(t, "the old authority to be distrusted", func() bool { return !h.gives("b.example.com", "203.0.113.5") })
}

func TestAFaultInOneFeatureStopsNoOther(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ config, prepare, says string }{
		"a second listener": {config: "[stub]\nlisten = [\"192.0.2.1\", \"127.0.0.53\"]\n", says: "stub.listen"},
		"a listener's link": {config: "[stub]\nlisten = [\"127.0.0.53\", \"[fe80::1%gone0]:53\"]\n", says: "stub.listen"},
		"the proxy's port":  {config: proxyEntry, says: "proxy.listen"},
		"the proxy's key":   {config: proxyEntry + "tls_cert = \"/none\"\ntls_key = \"/none\"\n", says: "proxy.tls_cert"},
		"the metrics' port": {config: "[metrics]\nlisten = \"192.0.2.1:53\"\n", says: "metrics.listen"},
		"Avahi's socket":    {config: "[nss]\navahi_socket = true\n", prepare: "mkdir -p /run/avahi-daemon/socket", says: "nss.avahi_socket"},
		"the state's disk":  {prepare: "mkdir /var/lib/dotlocal; mount -t tmpfs -o ro none /var/lib/dotlocal", says: "cannot store the last good"},
		"a needless route":  {config: "[[route]]\ndomain = \"app.localhost\"\n", says: "the route is ignored"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.Listen("tcp4", "192.0.2.1:53")
			h.MustRun("sh", "-ec", c.prepare)
			h.start(c.config)
			h.await("www.example.com", "198.51.100.7")
			h.await("printer.local", "192.0.2.3")
			h.WriteFile("/etc/hosts", "192.0.2.9 added\n")
			h.await("added", "192.0.2.9")
			h.WriteFile(lab.ConfigPath, baseConfig+"query_rate = 30\n"+c.config)
			h.expect(0, "reload", c.says)
			h.expect(0, "status", c.says)
			if !strings.Contains(h.daemon.Stderr(), c.says) {
				t.Error("the log has no warning")
			}
		})
	}
}

func TestAnAddressThatWasTakenIsBoundOnceItIsFree(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	holder := h.Listen("tcp4", "192.0.2.1:53")
	h.start("[stub]\nlisten = [\"192.0.2.1\", \"127.0.0.53\"]\n")
	// A reload must not trade the address that works for the one that does not.
	h.WriteFile("/etc/dotlocal/conf.d/x.toml", "[stub]\nlisten = [\"192.0.2.1\"]\n")
	h.expect(exitFailure, "reload", "stub.listen")
	h.await("www.example.com", "198.51.100.7")
	h.MustRun("rm", "/etc/dotlocal/conf.d/x.toml")
	_ = holder.Close()
	h.expect(0, "reload")
	if s := h.status(); len(s.Stub.Listening) != 2 || len(s.Warnings) > 0 {
		t.Errorf("listening on %v, with warnings %q", s.Stub.Listening, s.Warnings)
	}
}
