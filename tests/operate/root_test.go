package operate

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/config"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/front/control"
	"dotlocal/tests/lab"
)

// secret is the content of a file that only root may read.
const secretPath, secret = "/etc/secret", "hunter2"

// homeWithUsers has a secret, and users to keep it from.
func homeWithUsers(t *testing.T) *home {
	t.Helper()
	h := newHome(t)
	h.needUsers()
	h.WriteFile(secretPath, secret+"\n")
	h.MustRun("chmod", "600", secretPath)
	return h
}

// pushEntry gives the proxy a key that only root may read.
func (h *home) pushEntry() string {
	certificate := dnstest.NewCertificate("proxy.example.com")
	h.WriteFile("/etc/push.crt", certificate.PEM)
	h.WriteFile("/etc/push.key", certificate.KeyPEM)
	h.MustRun("chmod", "600", "/etc/push.key")
	return proxyEntry + "tls_cert = \"/etc/push.crt\"\ntls_key = \"/etc/push.key\"\n"
}

func TestAFailedDropEndsTheDaemonBeforeItReadsAPacket(t *testing.T) {
	t.Parallel()
	for _, capability := range []string{"setuid", "setgid"} {
		t.Run(capability, func(t *testing.T) {
			t.Parallel()
			h := homeWithUsers(t)
			h.WriteFile(lab.ConfigPath, baseConfig+responderOn+"llmnr = true\n")
			socket := h.ListenUDP("udp4", lab.StubAddress)
			if _, err := dnstest.Must(h.Dial("udp", lab.StubAddress)).Write(lab.Pack(lab.Question("localhost", dns.TypeA))); err != nil {
				t.Fatal(err)
			}
			cmd := h.Command("setpriv", "--bounding-set=-"+capability, "sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" serve`, lab.Binary(t))
			cmd.ExtraFiles = []*os.File{dnstest.Must(socket.File())}
			defer cmd.ExtraFiles[0].Close()
			daemon := h.StartCmd(cmd)
			lab.Eventually(t, "the daemon to give up", daemon.Exited)
			check(t, daemon.Stop(), exitDenied, "cannot give up root", "ordinary user")
			var readErr error
			_ = dnstest.Must(socket.SyscallConn()).Control(func(fd uintptr) { _, _, readErr = syscall.Recvfrom(int(fd), make([]byte, 512), syscall.MSG_DONTWAIT) })
			if readErr != nil {
				t.Errorf("the query that was waiting has been read: %v", readErr)
			}
		})
	}
}

func TestEverySocketThatReadsPacketsIsMadeByTheDaemonsUser(t *testing.T) {
	t.Parallel()
	h := homeWithUsers(t)
	h.start(responderOn + "llmnr = true\n[metrics]\nlisten = \"127.0.0.1:953\"\n[nss]\navahi_socket = true\n" + h.pushEntry())
	status := h.status()
	if len(status.Warnings) > 0 || !h.Exists("/run/avahi-daemon/socket") {
		t.Errorf("what takes root is missing: %q", status.Warnings)
	}
	sockets := h.MustRun("ss", "-Hlnute")
	for _, port := range []string{":53 ", ":5353 ", ":5355 ", ":853 ", ":953 "} {
		if !strings.Contains(sockets, port) {
			t.Errorf("nothing listens on %s", port)
		}
	}
	for line := range strings.Lines(sockets) {
		if !strings.Contains(line, fmt.Sprintf(" uid:%d ", status.Daemon.UID)) {
			t.Errorf("root's: %s", line)
		}
	}
	threads := h.MustRun("sh", "-c", fmt.Sprintf("grep -hE '^(Uid|Gid|Groups|CapPrm|NoNewPrivs)' /proc/%d/task/*/status | tr -s '\t ' ' ' | sort -u", status.Daemon.PID))
	if want := "CapPrm: 0000000000000400\nGid: 65530 65530 65530 65530\nGroups: \nNoNewPrivs: 1\nUid: 65530 65530 65530 65530\n"; threads != want {
		t.Errorf("the threads have:\n%s", threads)
	}
}

func TestRootAloneInItsNamespaceGivesUpCapabilities(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.WriteFile(lab.ConfigPath, "[stub]\nlisten = [\"127.0.0.1:5300\"]\n")
	daemon := h.Start("unshare", "--map-root-user", lab.Binary(t), "serve")
	daemon.WaitFor("msg=ready")
	if !strings.Contains(daemon.Stderr(), `level=WARN msg="this namespace has no user but root`) {
		t.Error("no warning")
	}
	check(t, h.Run("grep", "CapPrm", fmt.Sprintf("/proc/%d/status", h.status().Daemon.PID)), 0, "0000000000000400")
}

func TestRootDoesNothingForAStoredConfiguration(t *testing.T) {
	t.Parallel()
	h := homeWithUsers(t)
	planted := config.Source{Path: lab.ConfigPath, Text: baseConfig + "[nss]\navahi_socket = true\n" + h.pushEntry()}
	text := string(dnstest.Must(json.Marshal(map[string]any{"version": 1, "files": []config.Source{planted}})))
	h.WriteFile(storedPath, text)
	h.WriteFile(lab.ConfigPath, typo)
	h.daemon = h.StartDaemon("")
	h.expect(0, "status", "/etc/push.key: permission denied", "nss.avahi_socket")
	if h.Exists("/run/avahi-daemon") {
		t.Error("root has made Avahi's directory")
	}

	// A start with good files takes nothing from the store, and wipes it.
	h.reboot()
	h.start("")
	if s := h.status(); len(s.Warnings)+len(s.Features) > 0 || strings.Contains(h.ReadFile(storedPath), "proxy") {
		t.Errorf("something has lasted: %q, %v", s.Warnings, s.Features)
	}
}

func TestLinksInTheDaemonsDirectoriesGainNothingAtTheNextStart(t *testing.T) {
	t.Parallel()
	h := homeWithUsers(t)
	plant := func() {
		h.MustRun("sh", "-ec", `for f in /run/dotlocal/nss.sock /run/dotlocal/control.sock /run/systemd/resolve/stub-resolv.conf \
			/run/systemd/resolve/resolv.conf /var/lib/dotlocal/names.json `+storedPath+`; do ln -sf `+secretPath+` $f; chown -h 65530 $f; done`)
	}
	h.start(responderOn)
	h.daemon.Stop()
	plant()
	h.WriteFile(lab.ConfigPath, typo)
	refused := h.Dotlocal("serve")
	check(t, refused, exitFailure, "permission denied")
	h.MustRun("ln", "-sf", "/run/systemd/resolve/stub-resolv.conf", "/etc/resolv.conf")
	h.start(responderOn)
	said := refused.Stderr + h.expect(0, "status") + h.daemon.Stderr()
	for _, command := range []string{"doctor", "check-config", "explain nas"} {
		said += h.Dotlocal(strings.Fields(command)...).String()
	}
	if strings.Contains(said, secret) {
		t.Errorf("the secret is out:\n%s", said)
	}
	if got := h.MustRun("stat", "-c", "%a %u", secretPath) + h.ReadFile(secretPath); got != "600 0\n"+secret+"\n" {
		t.Errorf("the secret file is now %q", got)
	}
}

// mockDaemon answers every command on path with reply, and returns the requests.
func (h *home) mockDaemon(path, reply string) <-chan string {
	h.MustRun("mkdir", "-p", "/run/dotlocal")
	ln, requests := h.Listen("unix", path), make(chan string, 100)
	ln.(*net.UnixListener).SetUnlinkOnClose(false)
	go func() {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			if line, _ := bufio.NewReader(conn).ReadString('\n'); line != "" {
				requests <- line
			}
			_, _ = io.WriteString(conn, reply+"\n"+`{"done":true}`+"\n")
			_ = conn.Close()
		}
	}()
	return requests
}

func TestCommandsTakeOnlyTextFromTheDaemon(t *testing.T) {
	t.Parallel()
	const escape = `\u001b]0;x\u0007\u009b\r`
	for name, c := range map[string]struct{ reply, command, says string }{
		"a file to read":     {`{"data":{"daemon":{"config_path":"` + secretPath + `"}}}`, "doctor", "--config"},
		"a file to explain":  {`{"data":{"daemon":{"config_path":"` + secretPath + `"}}}`, "explain --offline nas", ""},
		"a file of its own":  {`{"data":{"daemon":{"config_path":"/var/lib/dotlocal/own.toml"}}}`, "doctor", "--config"},
		"an error":           {`{"error":"bad ` + escape + `"}`, "status", `bad \027]0;x`},
		"an answer":          {`{"data":{"found":true,"reason":"` + escape + `","answers":[{"data":"` + escape + `"}]}}`, "query nas", `\027]0;x`},
		"JSON":               {`{"data":{"warnings":["` + escape + "\u009b\x7f" + `"]}}`, "status --json", `\\027]0;x`},
		"a proxy of no zone": {`{"data":{"features":{"proxy":{"links":[{}]}}}}`, "status", "Discovery Proxy"},
		"no end":             {`{"data":"` + strings.Repeat("x", 17<<20), "status", "longer than"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := homeWithUsers(t)
			h.WriteFile("/var/lib/dotlocal/own.toml", secret)
			h.MustRun("chown", "65530", "/var/lib/dotlocal")
			h.mockDaemon(control.SocketPath, c.reply)
			r := h.Dotlocal(strings.Fields(c.command)...)
			if out := r.Stdout + r.Stderr; strings.ContainsAny(out, "\x1b\a\r\u009b\x7f") || strings.Contains(out, secret) || strings.Contains(out, "panic:") || !strings.Contains(out, c.says) {
				t.Errorf("%q", out)
			}
		})
	}
}

func TestCommandsFollowNoLinkToAnotherSocket(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	requests := h.mockDaemon("/run/other.sock", `{"data":{}}`)
	h.MustRun("ln", "-s", "/run/other.sock", control.SocketPath)
	h.expect(exitNoDaemon, "reload", "not a socket")
	if len(requests) > 0 {
		t.Errorf("the other program was sent %s", <-requests)
	}
}
