package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

// cores hands out the two cores that are used. A process runs where the
// benchmark itself was running when it started it.
type cores struct {
	t                 lab.T
	all, server, load unix.CPUSet
}

// splitCores moves to the load's core until t ends.
func splitCores(t lab.T) *cores {
	c := &cores{t: t}
	check(t, unix.SchedGetaffinity(0, &c.all))
	if c.all.Count() < 2 {
		t.Fatalf("the benchmark needs two cores")
	}
	// The first and the last are least likely to be threads of one core.
	for cpu, seen := 0, 0; seen < c.all.Count(); cpu++ {
		if c.all.IsSet(cpu) {
			seen++
			if seen == 1 {
				c.server.Set(cpu)
			}
			c.load.Zero()
			c.load.Set(cpu)
		}
	}
	t.Cleanup(func() { c.move(&c.all) })
	c.move(&c.load)
	return c
}

func (c *cores) move(to *unix.CPUSet) {
	for range 2 { // again for threads that began meanwhile
		for _, dir := range threads(os.Getpid()) {
			tid, _ := strconv.Atoi(filepath.Base(dir))
			_ = unix.SchedSetaffinity(tid, to) // it may have ended
		}
	}
}

// start starts servers on the servers' core.
func (c *cores) start(n *network, names ...contender) []server {
	return c.pin(func() []server { return n.start(names...) })
}

func (c *cores) pin(start func() []server) []server {
	c.move(&c.server)
	defer c.move(&c.load)
	servers := start()
	for _, s := range servers {
		var got unix.CPUSet
		check(c.t, unix.SchedGetaffinity(s.process.Pid(), &got))
		if got != c.server {
			c.t.Fatalf("%s is not on its core", s.name)
		}
	}
	return servers
}

func threads(pid int) []string {
	dirs, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))
	return dirs
}

// cpuTime is the time that all threads of a process have run, in the kernel too.
func cpuTime(t lab.T, pid int) time.Duration {
	const schedulerClock = 2 // as clock_getcpuclockid(3) makes it
	var ts unix.Timespec
	check(t, unix.ClockGettime(int32(^pid<<3|schedulerClock), &ts))
	return time.Duration(ts.Nano())
}

// procField returns what follows "key:" in a file of /proc.
func procField(t lab.T, path, key string) string {
	text, err := os.ReadFile(path)
	check(t, err)
	for line := range strings.Lines(string(text)) {
		if k, value, _ := strings.Cut(line, ":"); strings.TrimSpace(k) == key {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func procNumber(t lab.T, path, key string) float64 {
	n, err := strconv.ParseFloat(strings.TrimSuffix(procField(t, path, key), " kB"), 64)
	check(t, err)
	return n
}

// megabytes returns a size from the server's /proc status.
func (s server) megabytes(t lab.T, key string) float64 {
	return procNumber(t, fmt.Sprintf("/proc/%d/status", s.process.Pid()), key) / 1024
}

// wakeUps counts the times that a thread of the process went to sleep.
func wakeUps(t lab.T, pid int) (sum float64) {
	for _, dir := range threads(pid) {
		sum += procNumber(t, dir+"/status", "voluntary_ctxt_switches")
	}
	return sum
}
