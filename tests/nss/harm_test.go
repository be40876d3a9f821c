package nss_test

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"dotlocal/nss"
	"dotlocal/tests/lab"
)

const untouched = "found=1 threads=1 descriptors=0 handlers= unshare=1"

// That goes for mdns too, which starts Go only when there is no daemon.
func TestALookupLeavesNoTrace(t *testing.T) {
	t.Parallel()
	eachModule(t, allModules, func(m machine, _ string) {
		m.serve(nss.SocketPath)
		m.expectHost("footprint", "nas.local", untouched)
		if got := m.MustRun("sh", "-c", `ulimit -v 100000; exec "$0" footprint nas.local`, hostProgram(m.t)); got != untouched {
			m.t.Errorf("under ulimit -v: %s", got)
		}
	})
}

func TestParentAndChildResolveAfterEachOf1000Forks(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	server := m.serve(nss.SocketPath)
	got := m.MustRun(append([]string{hostProgram(t), "forks", "git.local"}, allModules...)...)
	if asked := server.Stats().Requests; got != "1000 children found it" || asked != uint64(2001*len(allModules)) {
		t.Errorf("%s, in %d requests", got, asked)
	}
}

func Test64ThreadsResolveAtOnce(t *testing.T) {
	t.Parallel()
	eachModule(t, allModules, func(m machine, _ string) {
		m.serve(nss.SocketPath)
		m.expectHost("threads", "nas.local", "320 lookups")
	})
}

func TestGoPythonAndNscdAreGoodHosts(t *testing.T) {
	t.Parallel()
	eachModule(t, allModules, func(m machine, module string) {
		m.serve(nss.SocketPath)
		want := "192.0.2.7"
		if strings.Contains(module, "6") {
			want = "fd00::7"
		}
		m.expectForeignHosts("git.local", want)
	})
}

const pythonScript = `
import os, socket, sys
print(socket.getaddrinfo(sys.argv[1], None), flush=True)
if os.fork() == 0:
    try:
        socket.getaddrinfo(sys.argv[1], None)
    finally:
        os._exit(0)
sys.exit(os.wait()[1])
`

func (m machine) expectForeignHosts(name, addr string) {
	m.t.Helper()
	if got := m.MustRun("env", "GODEBUG=netdns=cgo", goProgram(m.t), name); !strings.Contains(got, addr) || !strings.Contains(got, "recovered: true") {
		m.t.Errorf("Go: %s", got)
	}
	if got := m.MustRun(lab.Python, "-Sc", pythonScript, name); !strings.Contains(got, addr) {
		m.t.Errorf("Python: %s", got)
	}

	// Once nscd has loaded the module, the files go: an answer is then nscd's.
	nscd := m.StartNSCD()
	lab.Eventually(m.t, "nscd to load the module", func() bool {
		m.host("any", "first.example")
		return strings.Contains(m.MustRun("sh", "-c", "cat /proc/$(cat /run/nscd/nscd.pid)/maps || true"), "libnss_mdns")
	})
	m.MustRun("sh", "-c", "rm "+lab.LibDir()+"/libnss_mdns*")
	if got := m.host("any", name); !strings.Contains(got, addr) || nscd.Exited() {
		m.t.Errorf("nscd: %s", got)
	}
}

func TestALookupSurvivesSignals(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.SetHostsLine("mdns_minimal")
	m.serve(nss.SocketPath)
	m.expectHost("interrupted", "slow.local", "slow.local 192.0.2.10")
}

func TestACancelledThreadLeaksNoSocket(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.SetHostsLine("mdns_minimal")
	server := m.serve(nss.SocketPath)
	input, cue, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer input.Close()
	cmd := m.Command(hostProgram(t), "cancelled", "slow.local")
	cmd.Stdin = input
	program := m.StartCmd(cmd)
	program.WaitUntil("ask", func() bool { return server.Stats().Requests > 0 })
	_ = cue.Close()
	if got := program.Wait(); got.Stdout != "descriptors=0" {
		t.Error(got)
	}
}

func TestOneUsersLookupsDoNotShutOutAnother(t *testing.T) {
	t.Parallel()
	if lab.Rootless() {
		lab.Unavailable(t, "changing user takes real root")
	}
	m := newMachine(t)
	m.SetHostsLine("mdns_minimal")
	m.Install(hostProgram(t), "/usr/local/bin/lookup")
	server := m.serve(nss.SocketPath)
	const usersShare = 256
	for range usersShare {
		conn, err := m.Dial("unix", nss.SocketPath)
		if err != nil {
			t.Fatal(err)
		}
		_, _ = conn.Write([]byte("\x01\x01\x01\x00\x00\x0bstuck.local"))
		_ = conn.Close() // which frees no place
	}
	lab.Eventually(t, "the lookups to start", func() bool { return server.Stats().Requests == usersShare })

	m.expectHost("any", "slow.local", "EAI_AGAIN")
	cmd := m.Command("/usr/local/bin/lookup", "any", "slow.local")
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
	if got := m.RunCmd(cmd); got.Stdout != "slow.local 192.0.2.10" {
		t.Error(got)
	}
}
