// Package system tests the packages, "make install" and the units in a
// throw-away Debian that runs as a container on a private link.
// "make test-system" prepares it.
package system

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"dotlocal/tests/lab"
)

var debianRoot = os.Getenv("DOTLOCAL_DEBIAN_ROOT")

func TestMain(m *testing.M) {
	if debianRoot == "" {
		fmt.Println("skipped: run make test-system")
		return
	}
	lab.Main(m, lab.Peers, lab.Packages{"openvpn", "vpnc-scripts"})
}

const (
	root    = "/run/root"
	systemd = "/lib/systemd/systemd"
	noInit  = "sleep infinity"
)

// bootScript runs $init as process 1 of $root. The kernel's settings are
// read-only there, and it sees only a control group of its own.
const bootScript = `
cd $root
mount -t proc proc proc; mount -o bind,ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys; mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs run; mount -t tmpfs -o mode=755 tmpfs dev
for node in null zero full random urandom tty; do cp -a /dev/$node dev/; done
ln -s /proc/self/fd dev/fd; mkdir dev/pts dev/shm dev/net; cp -a /dev/net/tun dev/net/
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts; ln -s pts/ptmx dev/ptmx
pivot_root . mnt; cd /; umount -l /mnt; touch /run/booting
exec setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-syslog,-audit_control,-audit_read env -i container=lab $init
`

// A machine is a Debian system on a link with an Avahi host and a DNS server.
type machine struct {
	t                    *testing.T
	lan                  *lab.Link
	host, printer, dns   *lab.Host
	cgroup, initPid, was string
	process              *lab.Process
}

// newMachine returns a machine that has yet to boot.
func newMachine(t *testing.T) *machine {
	t.Helper()
	m := &machine{t: t, lan: lab.NewLink(t, lab.DualStack)}
	m.host, m.printer, m.dns = lab.NewHost(t, "debian", m.lan), lab.NewHost(t, "printer", m.lan), lab.NewHost(t, "dns", m.lan)
	m.printer.StartAvahi(lab.Avahi{Services: []lab.Service{{Instance: "Laser", Type: "_ipp._tcp", Port: 631}}})
	m.dns.StartUpstream("www.example.com. A 203.0.113.1", "wiki.lan. A 203.0.113.2")
	m.cgroup = strings.TrimSpace(m.host.MustRun("sh", "-ec", fmt.Sprintf(`
		mkdir /run/upper /run/work /run/cgroup %[1]s
		mount -t overlay -o lowerdir=%[2]s,upperdir=/run/upper,workdir=/run/work overlay %[1]s
		cp %[3]s/build/*.deb %[1]s/srv/dotlocal.deb; cp %[3]s/build/*.rpm %[1]s/srv/dotlocal.rpm
		mount -t cgroup2 cgroup2 /run/cgroup
		mktemp -d "/run/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/dotlocal-test.XXXXXX"`, root, debianRoot, lab.Root(t))))
	t.Cleanup(func() {
		lab.Eventually(t, "the control group to empty", func() bool {
			return m.host.Run("find", m.cgroup, "-type", "d", "-delete").Code == 0
		})
	})
	m.host.WriteFile(root+"/etc/resolv.conf", fmt.Sprintf("nameserver %v\nsearch lan\n", m.dns.V4()))
	m.host.WriteFile(root+"/etc/hostname", "debian\n")
	m.host.WriteFile(root+"/etc/hosts", "127.0.0.1 localhost\n")
	m.host.MustRun("chmod", "755", m.cgroup)
	return m
}

func (m *machine) boot(init string) {
	m.t.Helper()
	m.process = m.host.Start("env", "root="+root, "init="+init, "sh", "-ec",
		`echo $$ >"$0/cgroup.procs"; exec unshare --mount --pid --ipc --cgroup --fork --kill-child sh -ec "$1"`, m.cgroup, bootScript)
	m.process.WaitUntil("boot", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", m.process.Pid()))
		m.initPid = strings.TrimSpace(string(children))
		_, err := os.Stat("/proc/" + m.initPid + "/root/run/booting")
		return err == nil
	})
	if init != systemd {
		return
	}
	m.process.WaitUntil("finish booting", func() bool {
		state := m.try("systemctl is-system-running --wait").Stdout
		return state == "running\n" || state == "degraded\n"
	})
	m.t.Cleanup(func() {
		if m.t.Failed() && !m.process.Exited() {
			m.t.Log(m.try("journalctl -n 80 --no-pager").Stdout)
		}
	})
}

func (m *machine) reboot() {
	m.t.Helper()
	m.try("systemctl poweroff")
	m.process.Wait()
	m.host.MustRun("find", m.cgroup, "-mindepth", "1", "-type", "d", "-delete")
	m.boot(systemd)
}

func (m *machine) args(script string) []string {
	return []string{"nsenter", "--target", m.initPid, "--mount", "--pid", "--ipc", "--root", "--wd", "env", "-i", "HOME=/root",
		"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin", "DEBIAN_FRONTEND=noninteractive", "sh", "-ec", script}
}

func (m *machine) try(script string) lab.Result { return m.host.Run(m.args(script)...) }

func (m *machine) run(script string) string {
	m.t.Helper()
	return m.host.MustRun(m.args(script)...)
}

// apt installs from the archives that the root already holds.
func (m *machine) apt(packages string) {
	m.t.Helper()
	m.run("apt-get install -qy --no-download --no-install-recommends " + packages)
}

// share shows one of this machine's directories inside the root, if called
// before boot. Writes stay in the root.
func (m *machine) share(dir, as string) {
	m.t.Helper()
	layer := "/run/share-" + filepath.Base(as)
	m.host.MustRun("mkdir", "-p", root+as, layer+"/upper", layer+"/work")
	m.host.MustRun("mount", "-t", "overlay", "-o", fmt.Sprintf("lowerdir=%s,upperdir=%[2]s/upper,workdir=%[2]s/work", dir, layer), "overlay", root+as)
}

func (m *machine) want(script, text string) {
	m.t.Helper()
	var got lab.Result
	if !lab.Within(lab.Patience, func() bool {
		got = m.try(script)
		return strings.Contains(got.Stdout, text)
	}) {
		m.t.Fatalf("want %q: %v", text, got)
	}
}

// wantResolving checks ordinary names, and .local through each of services.
func (m *machine) wantResolving(services ...string) {
	m.t.Helper()
	m.want("getent ahostsv4 www.example.com", "203.0.113.1 ")
	for _, service := range services {
		m.want("getent -s hosts:"+service+" ahostsv4 printer.local", m.printer.V4().String())
	}
	if len(services) > 0 {
		m.want("getent ahostsv4 printer.local", m.printer.V4().String())
	}
}

// etc describes all of /etc but for the linker's cache, and the backups and
// lock that the account tools leave.
func (m *machine) etc() string {
	m.t.Helper()
	return m.run(`cd /etc; find . ! -name ld.so.cache ! -name .pwd.lock ! -name '*-' -printf '%p %y %m %U:%G %l\n' -type f -exec md5sum {} + | sort`)
}

func (m *machine) rememberEtc() { m.was = m.etc() }

func (m *machine) wantEtcAsItWas() {
	m.t.Helper()
	if diff := cmp.Diff(m.was, m.etc()); diff != "" {
		m.t.Errorf("/etc changed:\n%s", diff)
	}
}
