package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// clockSteps is how many steps testdata/step.go makes.
const clockSteps = 5

// steppedClock checks that records neither die early nor live on when the wall
// clock jumps. No namespace has a wall clock of its own, so the daemon is built
// with a package time whose clock can be moved.
func steppedClock(t lab.T) {
	r := newRig(t)
	daemon := r.laptop.Start(r.buildSteppable(), "serve")
	daemon.WaitFor("msg=ready")
	r.adopt(daemon)
	recorder := r.lan.Record()
	r.endure(r.allProbes(), func() {
		for step := range clockSteps {
			brief := r.fresh("local.")
			r.peer.Announce(brief + " 2 A 192.0.2.203")
			r.want(brief, "192.0.2.203")
			daemon.Signal(syscall.SIGWINCH)
			daemon.WaitUntil("step its clock", func() bool { return strings.Count(daemon.Stdout(), "\n") > step })
			time.Sleep(2500 * time.Millisecond)
			if reply := r.laptop.Ask(brief, dns.TypeA); reply.Rcode != dns.RcodeNameError || reply.Elapsed > 2*time.Second {
				t.Errorf("BREACH: want an expired record to be missed in time, got after %v:\n%v", reply.Elapsed, reply)
			}
		}
	})
	figure("the daemon's clock read", "%s", strings.ReplaceAll(strings.TrimSpace(daemon.Stdout()), "\n", ", "))
	if asked := recorder.Packets().Asking(cachedUpstream); len(asked) > 0 {
		t.Errorf("BREACH: a step expired a cached upstream name")
	}
}

// buildSteppable builds the daemon for steppedClock and returns its path.
func (r *rig) buildSteppable() string {
	const dir, reading = "/run/steppable", "sec, nsec, mono := runtimeNow()"
	goroot, err := exec.Command("go", "env", "GOROOT").Output()
	r.must(err)
	original := strings.TrimSpace(string(goroot)) + "/src/time/time.go"
	source, err := os.ReadFile(original)
	r.must(err)
	if !strings.Contains(string(source), reading) {
		r.t.Fatalf("%s no longer reads the clock with %q", original, reading)
	}
	patched := strings.NewReplacer(reading, reading+"; sec += WallStep.Load()", "\nimport (", "\nimport (\n\"sync/atomic\"").
		Replace(string(source)) + "\nvar WallStep atomic.Int64\n"
	root := lab.Root(r.t)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {
		original:                       dir + "/time.go",
		root + "/cmd/dotlocal/step.go": root + "/tests/soak/testdata/step.go",
	}})
	r.must(err)
	r.laptop.WriteFile(dir+"/time.go", patched)
	r.laptop.WriteFile(dir+"/overlay.json", string(overlay))
	r.laptop.MustRun("env", "CGO_ENABLED=0", "go", "build", "-C", root, "-overlay", dir+"/overlay.json", "-o", dir+"/dotlocal", "./cmd/dotlocal")
	return dir + "/dotlocal"
}
