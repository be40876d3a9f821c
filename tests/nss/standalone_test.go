package nss_test

import (
	"strings"
	"syscall"
	"testing"

	"dotlocal/nss"
	"dotlocal/tests/lab"
)

// withoutDaemon is a network whose machine has only the mdns module.
func withoutDaemon(t *testing.T) network {
	t.Helper()
	n := newNetwork(t, "nas.local. A 192.0.2.5", "plug.local. A 192.0.2.8", "5.0.254.169.in-addr.arpa. PTR nas.local.")
	n.SetHostsLine("mdns")
	n.WriteFile(lab.ConfigPath, patientConfig)
	return n
}

func TestMdnsAsksTheLinkItself(t *testing.T) {
	t.Parallel()
	n := withoutDaemon(t)
	n.SetResolvConf("search corp.local")
	n.MustRun("rm", lab.ConfigPath)
	n.expect("mdns", outcomes{
		"name=nas.local":       "SUCCESS name=nas.local 192.0.2.5",
		"addr=169.254.0.5":     "SUCCESS name=nas.local 169.254.0.5",
		"name2/6=plug.local":   noData,
		"name4=absent.local":   notFound,
		"name4=dc1.corp.local": declined,
		"addr=203.0.113.5":     declined,
	})
	n.expectHost("interrupted", "absent.local", "EAI_NONAME")
}

// docs/nss.md states this cost. The program checks by itself that its signal
// mask, signal stack and limit on open files are as before.
func TestTheGoRuntimeCostsWhatTheManualSays(t *testing.T) {
	t.Parallel()
	n := withoutDaemon(t)
	got := n.host("footprint", "nas.local")
	t.Log(got)
	if !strings.HasPrefix(got, "found=1") || !strings.HasSuffix(got, "descriptors=2 handlers=BUS,FPE,SEGV, unshare=0") {
		t.Error(got)
	}
	n.expectHost("awaits_signal", "nas.local", "got TERM")
}

func TestGoIsNotStartedWhereItIsNotNeededOrCannotLive(t *testing.T) {
	t.Parallel()
	n := withoutDaemon(t)
	want := strings.Replace(untouched, "found=1", "found=0", 1)
	n.expectHost("footprint", "www.example.com", want)
	for _, limit := range []string{"-v 100000", "-v 1000000", "-d 20000"} {
		if got := n.MustRun("sh", "-c", "ulimit "+limit+`; exec "$0" footprint nas.local`, hostProgram(t)); got != want {
			t.Errorf("ulimit %s: %s", limit, got)
		}
	}
	if got := n.MustRun("sh", "-c", `ulimit -v 8388608; exec "$0" threads nas.local`, hostProgram(t)); got != "320 lookups" {
		t.Errorf("at the lowest limit that starts it: %s", got)
	}
}

func TestAChildOfTheGoRuntimeNeverEntersIt(t *testing.T) {
	t.Parallel()
	n := withoutDaemon(t)
	n.expectHost("forks", "nas.local", "0 children found it")
	n.expectHost("early_fork", "nas.local", "1 children found it")
}

func Test64ThreadsResolveWithoutADaemon(t *testing.T) {
	t.Parallel()
	withoutDaemon(t).expectHost("threads", "nas.local", "320 lookups")
}

func TestGoPythonAndNscdAreGoodHostsToTheGoRuntime(t *testing.T) {
	t.Parallel()
	withoutDaemon(t).expectForeignHosts("nas.local", "192.0.2.5")
}

func TestASetuidProgramTakesNothingFromTheEnvironment(t *testing.T) {
	t.Parallel()
	if lab.Rootless() {
		lab.Unavailable(t, "changing user takes real root")
	}
	n := withoutDaemon(t)
	n.Install(hostProgram(t), "/usr/local/bin/setuid")
	n.MustRun("chmod", "4755", "/usr/local/bin/setuid")
	n.SetHostsLine("mdns [NOTFOUND=return]")
	cmd := n.Command("/usr/local/bin/setuid", "secure", "nas.local")
	cmd.Dir = "/"
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
	// Had they been read, these would print, abort, and send the name upstream.
	cmd.Env = []string{"GODEBUG=inittrace=1", "GOMEMLIMIT=nonsense", "LOCALDOMAIN=nas.local"}
	if got := n.RunCmd(cmd); got.Stdout != "nas.local 192.0.2.5" || got.Stderr != "" {
		t.Error(got)
	}
}

func TestAPlainGoBuildWorksWithAndWithoutADaemon(t *testing.T) {
	t.Parallel()
	n := withoutDaemon(t)
	n.Install(plainGoBuild(t)+"/libnss_mdns.so.2", lab.LibDir()+"/libnss_mdns.so.2")
	n.expectHost("ipv4", "plug.local", "plug.local 192.0.2.8")
	n.expectHost("awaits_signal", "plug.local", "got TERM")
	n.expectHost("one_fork", "plug.local", "0 children found it")
	n.serve(nss.SocketPath)
	n.expectHost("one_fork", "git.local", "1 children found it")
}
