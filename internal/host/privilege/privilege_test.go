package privilege

import (
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

const (
	program  = "/run/drop"
	bindOnly = "0000000000000400"
)

// Privilege cannot be regained, so another process drops it. Like the daemon it
// has no cgo, which keeps system calls from reaching every thread.
var build = sync.OnceValues(func() ([]byte, error) {
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", program, "./testdata/drop")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	return cmd.CombinedOutput()
})

func newHost(t *testing.T) *lab.Host {
	t.Helper()
	if out, err := build(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	h := lab.NewHost(t, "pi")
	h.Install(program, program)
	return h
}

func needOtherUsers(t *testing.T) {
	t.Helper()
	if lab.Rootless() {
		lab.Unavailable(t, "it takes a second user")
	}
}

// wantInEveryThread checks fields of each /proc/PID/task/TID/status in out.
func wantInEveryThread(t *testing.T, out string, fields ...string) {
	t.Helper()
	threads := strings.Split(out, "== thread")[1:]
	if len(threads) < 5 {
		t.Fatalf("too few threads in:\n%s", out)
	}
	for _, status := range threads {
		dnstest.Contains(t, strings.Join(strings.Fields(status), " "), fields...)
	}
}

func TestBecomeLeavesEveryThreadOnlyTheRightToBind(t *testing.T) {
	needOtherUsers(t)
	for name, c := range map[string]struct{ passwd, uid, gid string }{
		"its own user": {"dotlocal:x:901:902::/:/bin/false\n", "901 ", "902 "},
		"no such user": {"nobody:x:65534:65534::/:/bin/false\n", "65530 ", "65530 "},
		"root's ID":    {"dotlocal:x:0:902::/:/bin/false\n", "65530 ", "65530 "},
		"root's group": {"dotlocal:x:901:0::/:/bin/false\n", "65530 ", "65530 "},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.WriteFile("/etc/passwd", c.passwd)
			out := h.MustRun("setpriv", "--groups=0,42", program, "become")
			dnstest.Contains(t, out, "alone: false", "bind: <nil>", "setuid: operation not permitted", "back to root: operation not permitted")
			wantInEveryThread(t, out, "Uid: "+strings.Repeat(c.uid, 4), "Gid: "+strings.Repeat(c.gid, 4), "Groups: NStgid:",
				"CapPrm: "+bindOnly, "CapEff: "+bindOnly, "NoNewPrivs: 1")
		})
	}
}

func TestBecomeSaysWhichStepWasRefused(t *testing.T) {
	needOtherUsers(t)
	for capability, want := range map[string]string{"setuid": "become user", "setgid": "become group"} {
		result := newHost(t).Run("setpriv", "--clear-groups", "--bounding-set=-"+capability, program, "become")
		dnstest.Contains(t, result.Stderr, want, "operation not permitted")
	}
}

func TestRootThatIsAloneCanStillBeConfined(t *testing.T) {
	out := newHost(t).MustRun("unshare", "--map-root-user", program, "confine")
	dnstest.Contains(t, out, "alone: true")
	wantInEveryThread(t, out, "CapPrm: "+bindOnly, "CapEff: "+bindOnly, "NoNewPrivs: 1")
}

func TestConfineNeedsNoRightToBind(t *testing.T) {
	out := newHost(t).MustRun("setpriv", "--bounding-set=-net_bind_service", program, "confine")
	dnstest.Contains(t, out, "bind: permission denied")
	wantInEveryThread(t, out, "CapPrm: 0000000000000000", "NoNewPrivs: 1")
}
