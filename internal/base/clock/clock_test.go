package clock

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// uptime is the kernel's own reading of the boot clock, cut to a hundredth.
func uptime() time.Duration {
	seconds, _, _ := strings.Cut(string(dnstest.Must(os.ReadFile("/proc/uptime"))), " ")
	return dnstest.Must(time.ParseDuration(seconds + "s"))
}

func TestNowIsTheUptime(t *testing.T) {
	before, now, after := uptime(), Now(), uptime()
	if got := now.Sub(time.Unix(origin, 0)); got < before || got > after+10*time.Millisecond {
		t.Errorf("got %v, want %v to %v", got, before, after)
	}
}

// In a time namespace the boot clock can be ahead of the monotonic one, as it
// is after a suspend.
func TestNowCountsASuspend(t *testing.T) {
	const week = 7 * 24 * 3600
	suspended := func(args ...string) ([]byte, error) {
		return exec.Command("unshare", append([]string{"--map-root-user", "--time", "--boottime", strconv.Itoa(week)}, args...)...).CombinedOutput()
	}
	if out, err := suspended("true"); err != nil {
		lab.Unavailable(t, "no time namespace: %v: %s", err, out)
	}
	out, err := suspended(dnstest.Must(os.Executable()), "-test.v", "-test.run=^TestNowIsTheUptime$")
	if err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("%v: %s", err, out)
	}
}

func TestZeroIsTheLastDeadlineButTheFirstTime(t *testing.T) {
	never, early, late := time.Time{}, time.Unix(1, 0), time.Unix(2, 0)
	for _, c := range []struct{ a, b, earliest, latest time.Time }{
		{early, late, early, late}, {early, never, early, early}, {never, never, never, never},
	} {
		dnstest.Equal(t, "Earliest", []time.Time{Earliest(c.a, c.b), Earliest(c.b, c.a)}, []time.Time{c.earliest, c.earliest})
		dnstest.Equal(t, "Latest", []time.Time{Latest(c.a, c.b), Latest(c.b, c.a)}, []time.Time{c.latest, c.latest})
	}
}
