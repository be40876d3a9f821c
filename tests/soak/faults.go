package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

const (
	responderOn = "[responder]\nenabled = true\n"
	stateDir    = "/var/lib/dotlocal"
)

// flaps works on a second link: the flapping one loses its cache by design.
func flaps(t lab.T) {
	const count = 1000
	r := newRig(t)
	second := lab.NewLink(t, lab.SecondNet)
	nic := r.laptop.Join(second)
	camera := lab.NewHost(t, "camera", second).StartPeer()
	r.start(responderOn)
	kinds := [][2]func(){{nic.Down, nic.Up}, {nic.Unplug, nic.Plug}, {nic.Down, nic.Up}, {nic.Delete, nic.Create}}
	r.endure(r.allProbes(), func() {
		r.underLoad(func() {
			for i := range count {
				// Some pauses are too short for the daemon to see the state between.
				pause := time.Duration(i%5) * 5 * time.Millisecond
				for _, step := range kinds[i%len(kinds)] {
					step()
					time.Sleep(pause)
				}
			}
		})
		time.Sleep(time.Second) // What a link change may take.
		r.wantNewDevice(camera)
	})
}

func reloads(t lab.T) {
	const count = 1000
	// None of these changes the default upstream, which would flush its cache.
	configs := []string{
		"",
		"[[route]]\ndomain = \"corp.example\"\nvia = \"upstream\"\nservers = [\"192.0.2.53\"]\n",
		"[stub]\nlisten = [\"127.0.0.53:53\", \"127.0.0.54:53\"]\n",
		"[mdns]\ntimeout = \"2s\"\nexclude_interfaces = [\"docker*\"]\n[policy]\nsingle_label = \"none\"\n",
		"[metrics]\nlisten = \"127.0.0.1:9153\"\n",
		responderOn,
	}
	const broken = "[mdns]\ntimeuot = 1\n"
	configs = append(configs, broken)
	r := newRig(t).start("")
	r.endure(r.allProbes(), func() {
		r.underLoad(func() {
			var refused int
			for i := range count {
				config := configs[(count-1-i)%len(configs)] // It ends as it began.
				r.laptop.WriteFile(lab.ConfigPath, config)
				result := r.laptop.Dotlocal("reload")
				if (result.Code != 0) != (config == broken) {
					t.Fatalf("BREACH: with the config %q: %v", config, result)
				}
				if result.Code != 0 {
					refused++
				}
			}
			figure("reloads", "%d, of which %d were of a broken file and refused", count, refused)
		})
	})
}

// contestName claims the laptop's name, so that its responder has a new one to
// store, and waits until it answers to that.
func (r *rig) contestName(taken, next string) {
	r.peer.Set(taken + " A 192.0.2.204")
	r.peer.Announce(taken + " A 192.0.2.204")
	r.awaitName(next)
}

// awaitName waits until the laptop's responder answers to name.
func (r *rig) awaitName(name string) {
	lab.Eventually(r.t, "the responder to answer to "+name, func() bool {
		dig := r.server.Run("dig", "+short", "+tries=1", "+time=1", "-p5353", "@"+r.laptop.V4().String(), name)
		return strings.TrimSpace(dig.Stdout) == r.laptop.V4().String()
	})
}

// fullDisk fills every file system that the daemon writes to, its log's too.
func fullDisk(t lab.T) {
	r := newRig(t)
	r.laptop.WriteFile(lab.ConfigPath, responderOn)
	start := func() {
		daemon := r.laptop.Start("sh", "-c", `exec "$0" serve 2>>/var/lib/log`, lab.Binary(t))
		daemon.WaitUntil("answer", func() bool {
			return r.laptop.Dotlocal("query", "localhost").Code == 0 && r.laptop.Dotlocal("status").Code == 0
		})
		r.adopt(daemon)
	}
	start()
	r.awaitName("laptop.local.")
	r.endure(r.allProbes(), func() {
		r.must(r.laptop.Do(func() error { return errors.Join(fill("/var/lib"), fill("/run")) }))
		r.underLoad(func() {
			r.contestName("laptop.local.", "laptop-2.local.")
		})
		for i := range 100 {
			r.laptop.SetResolvConf("nameserver "+r.server.V4().String(), fmt.Sprintf("search s%d.example", i))
			r.laptop.MustRun(lab.Binary(t), "reload")
		}
	})
	if result := r.daemon.Stop(); result.Code != 0 {
		t.Errorf("BREACH: %v", result)
	}
	start()
	r.wantNewDevice(r.peer)
	figure("on the full disk", "renamed, reloaded, stopped and started again")
}

// fill shrinks one of the host's tmpfs mounts and uses up what is left.
func fill(dir string) error {
	if err := unix.Mount("", dir, "", unix.MS_REMOUNT, "size=1m"); err != nil {
		return err
	}
	if err := os.WriteFile(dir+"/ballast", make([]byte, 2<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		return errors.Join(errors.New(dir+" did not fill up"), err)
	}
	return nil
}

func kills(t lab.T) {
	const count, config = 30, responderOn + "[nss]\navahi_socket = true\n"
	r := newRig(t).start(config)
	r.awaitName("laptop.local.")
	r.contestName("laptop.local.", "laptop-2.local.")
	lab.Eventually(t, "the new name to be stored", func() bool { return r.laptop.Exists(stateDir + "/names.json") })

	var restarts []time.Duration
	for i := range count {
		// The connection leaves its port in use, and the lookup is in flight.
		conn, err := r.laptop.Dial("tcp", lab.StubAddress)
		r.must(err)
		r.must((&dns.Conn{Conn: conn}).WriteMsg(lab.Question(r.fresh("local."), dns.TypeA)))
		r.daemon.Kill()
		r.must(r.laptop.Do(func() error { return errors.Join(mangleFiles(stateDir, i), mangleFiles("/run/dotlocal", i)) }))

		// Another start is cut short, somewhere in its first 30 ms.
		early := r.laptop.Start(lab.Binary(t), "serve")
		time.Sleep(time.Duration(i) * time.Millisecond)
		early.Kill()

		began := time.Now()
		daemon := r.laptop.StartDaemon("")
		restarts = append(restarts, time.Since(began))
		r.adopt(daemon)
		for _, p := range r.allProbes() {
			if _, err := p.once(r.laptop); err != nil {
				t.Errorf("BREACH: %s after restart %d: %v", p.name, i+1, err)
			}
		}
		_ = conn.Close()
	}
	figure("restarts", "%d, the slowest ready in %v", count, rounded(slices.Max(restarts)))
	r.endure(r.allProbes(), func() { r.awaitName("laptop-2.local.") })
}

// mangleFiles leaves each file below dir as an interrupted write might.
func mangleFiles(dir string, variant int) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		remains := [][]byte{data[:len(data)/2], make([]byte, 4096), nil}
		return os.WriteFile(path, remains[variant%len(remains)], 0o600)
	})
}
