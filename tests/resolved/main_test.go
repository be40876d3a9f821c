// Package resolved tests the interfaces of systemd-resolved with its own clients, and
// beside the real one.
package resolved

import (
	"fmt"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"
	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	buildTailscale()
	lab.Main(m, lab.Peers, zones.Packages, lab.BusPackages, lab.Packages{"network-manager", "polkitd", "vpnc-scripts"})
}

const (
	busName     = "org.freedesktop.resolve1"
	managerPath = "/org/freedesktop/resolve1"
	manager     = busName + ".Manager"
	resolvedOn  = "[bus]\nresolved = true\n"
	daemonUID   = 950
	nobody      = 65534
)

// A network has a LAN and a VPN, each with a name server at its first address.
type network struct {
	t *testing.T
	// lanServer is at 192.0.2.1, and vpnServer at 198.51.100.1.
	lanServer, vpnServer *lab.Upstream
	lan, vpn             *lab.Link
}

// Each server has its own address for www.example, and names of its own.
var (
	lanRecords = []string{"www.example. 60 A 192.0.2.80", "nas.home.example. 60 A 192.0.2.81"}
	vpnRecords = []string{"www.example. 60 A 198.51.100.80", "wiki.corp.example. 60 A 198.51.100.81"}
)

func newNetwork(t *testing.T) *network {
	t.Helper()
	t.Parallel()
	n := &network{t: t, lan: lab.NewLink(t, lab.DualStack), vpn: lab.NewLink(t, lab.SecondNet)}
	n.lanServer = lab.NewHost(t, "router", n.lan).StartUpstream(lanRecords...)
	n.vpnServer = lab.NewHost(t, "gateway", n.vpn).StartUpstream(vpnRecords...)
	return n
}

// A laptop has eth0 on the LAN and eth1 on the VPN, and asks its stub.
type laptop struct {
	*lab.Host
	t           *testing.T
	bus, daemon *lab.Process
}

// newLaptop starts nothing.
func (n *network) newLaptop() *laptop {
	l := &laptop{Host: lab.NewHost(n.t, "laptop", n.lan, n.vpn), t: n.t}
	l.SetResolvConf("nameserver 127.0.0.53")
	l.WriteFile("/etc/machine-id", "0123456789abcdef0123456789abcdef\n")
	l.addUser("dotlocal", daemonUID)
	return l
}

// addUser makes an account, without which the bus lets no user in.
func (l *laptop) addUser(name string, id int) {
	l.WriteFile("/etc/passwd", l.ReadFile("/etc/passwd")+fmt.Sprintf("%s:x:%d:%[2]d::/:/bin/false\n", name, id))
	l.WriteFile("/etc/group", l.ReadFile("/etc/group")+fmt.Sprintf("%s:x:%d:\n", name, id))
}

// withDotlocal returns a laptop whose bus has dotlocal. config comes after bus.resolved.
func (n *network) withDotlocal(config string) *laptop {
	l := n.newLaptop()
	l.bus = l.StartBus()
	l.startDaemon(resolvedOn + config)
	return l
}

// withResolved returns a laptop whose bus has systemd-resolved, with multicast DNS and
// LLMNR off, and no link that systemd-networkd manages.
func (n *network) withResolved() *laptop { return n.newLaptop().startResolved() }

func (l *laptop) startResolved() *laptop {
	l.bus = l.StartBus()
	l.MustRun("mkdir", "-p", "/run/systemd/resolve")
	l.MustRun("chown", "systemd-resolve:", "/run/systemd/resolve")
	unmanaged := l.NICs
	l.NICs = nil
	l.daemon = l.StartResolved(lab.Resolved{MulticastDNS: "no"})
	l.NICs = unmanaged
	l.awaitName(busName)
	return l
}

// startDaemon is [lab.Host.StartDaemon], and waits for the name on the bus.
func (l *laptop) startDaemon(config string) {
	l.t.Helper()
	l.daemon = l.StartDaemon(config)
	l.awaitName(busName)
}

func (l *laptop) awaitName(name string) {
	l.t.Helper()
	conn := l.connect()
	defer conn.Close()
	lab.Eventually(l.t, name+" on the bus", func() (owned bool) {
		return conn.BusObject().Call("org.freedesktop.DBus.NameHasOwner", 0, name).Store(&owned) == nil && owned
	})
}

// dialAs connects to a Unix socket of the laptop as a user.
func (l *laptop) dialAs(uid int, path string) (conn net.Conn) {
	l.t.Helper()
	if uid != 0 && lab.Rootless() {
		lab.Unavailable(l.t, "another user takes real root")
	}
	// The raw call changes this thread alone, and the socket keeps the user.
	become := func(uid int) {
		_, _, _ = syscall.RawSyscall(syscall.SYS_SETRESUID, ^uintptr(0), uintptr(uid), ^uintptr(0))
	}
	must(l.t, l.Do(func() (err error) {
		become(uid)
		defer become(0)
		conn, err = net.Dial("unix", path)
		return err
	}))
	l.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// connect returns a connection of root's to the laptop's bus.
func (l *laptop) connect() *dbus.Conn {
	l.t.Helper()
	return l.connectAs(0)
}

func (l *laptop) connectAs(uid int) *dbus.Conn {
	l.t.Helper()
	conn, err := dbus.NewConn(l.dialAs(uid, lab.BusSocket))
	must(l.t, err)
	must(l.t, conn.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(uid))}))
	must(l.t, conn.Hello())
	return conn
}

// resolvectl runs the words of line, which have to succeed.
func (l *laptop) resolvectl(line string) string {
	l.t.Helper()
	return l.MustRun(append([]string{"resolvectl"}, strings.Fields(line)...)...)
}

// as prepares a command of an ordinary user.
func (l *laptop) as(uid uint32, args ...string) *exec.Cmd {
	l.t.Helper()
	if lab.Rootless() {
		lab.Unavailable(l.t, "another user takes real root")
	}
	cmd := l.Command(args...)
	cmd.Dir, cmd.SysProcAttr.Credential = "/", &syscall.Credential{Uid: uid, Gid: uid}
	return cmd
}

// address returns what the stub says of a name, or "".
func (l *laptop) address(name string) string {
	l.t.Helper()
	return strings.Join(lab.Data(l.Ask(name, dns.TypeA).Answer), " ")
}

func (l *laptop) wantAddress(name, want string) {
	l.t.Helper()
	if got := l.address(name); got != want {
		l.t.Errorf("%s is at %q, not %q", name, got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantText checks that got has each part, whatever the spaces.
func wantText(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(got), " "), part) {
			t.Errorf("no %q in:\n%s", part, got)
		}
	}
}
