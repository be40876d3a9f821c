package install

import (
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

// systemPolicy is in effect a stock system bus's: nobody owns a name, or calls a
// method of another program, unless a file in /etc says so.
const systemPolicy = `<policy context="default"><allow user="*"/><allow receive_sender="*"/>
<allow send_type="signal"/><allow send_type="method_return"/><allow send_type="error"/>
<allow send_destination="org.freedesktop.DBus"/></policy><includedir>/etc/dbus-1/system.d</includedir>`

// onABus returns a network whose laptop has such a bus, with more rules if given, and
// runs the daemon.
func onABus(t *testing.T, account bool, rules string) *network {
	t.Helper()
	needRoot(t, "a bus's policy is about users")
	n := newNetwork(t, 1)
	n.shell("mkdir -p /etc/dbus-1/system.d; rm -f /usr/share/dbus-1/system.d/dotlocal.conf")
	if account {
		n.shell("echo dotlocal:x:950:950::/:/bin/false >>/etc/passwd; echo dotlocal:x:950: >>/etc/group")
	}
	n.laptop.StartBus(systemPolicy, rules)
	n.laptop.StartDaemon("")
	return n
}

func TestBothDaemonsAreReplacedWithoutSystemdOrARestart(t *testing.T) {
	t.Parallel()
	n := onABus(t, true, "")
	avahi := n.laptop.StartAvahi(lab.Avahi{Server: "host-name=den"})
	n.shell("sed -i /enable-dbus/d /etc/avahi/avahi-daemon.conf")
	if result := n.laptop.Run("dotlocal", "install", "--replace-avahi"); !strings.Contains(result.Stderr, "not under systemd; stop it") {
		t.Errorf("beside a running Avahi: %v", result)
	}
	if out := n.laptop.Run("dotlocal", "install", "--replace-avahi", "--dry-run").Stdout; !strings.Contains(out, "stop it") || !strings.Contains(out, `+hostname = "den"`) {
		t.Errorf("a dry run says:\n%s", out)
	}
	avahi.Stop()
	before := n.etc()

	n.laptop.MustRun("dotlocal", "install", "--replace-avahi")
	const send = "dbus-send --system --print-reply --dest=org.freedesktop."
	const hostName = send + "Avahi / org.freedesktop.Avahi.Server.GetHostName"
	const lookup = send + "resolve1 /org/freedesktop/resolve1 org.freedesktop.resolve1.Manager.ResolveHostname int32:0 string:wiki int32:2 uint64:0"
	for script, want := range map[string]string{
		hostName: `"den"`,
		lookup:   `"wiki.lan"`,
		"test -S /run/avahi-daemon/socket -a -S /run/systemd/resolve/io.systemd.Resolve; sed '/^[^#]/Q' /etc/resolv.conf": "systemd-resolved",
	} {
		if result := n.as("65534", script); !strings.Contains(result.Stdout, want) {
			t.Errorf("want %s: %v", want, result)
		}
	}
	if out := n.laptop.MustRun("dotlocal", "install", "--replace-avahi"); !strings.HasSuffix(out, "Nothing to change.\n") {
		t.Errorf("a second run says:\n%s", out)
	}

	n.laptop.MustRun("dotlocal", "uninstall")
	n.wantEtc(before)
	for _, script := range []string{hostName, lookup} {
		if result := n.as("0", script); !strings.Contains(result.Stderr, "ServiceUnknown") {
			t.Errorf("after uninstall: %v", result)
		}
	}
	n.laptop.StartAvahi(lab.Avahi{})
}

func TestABusThatWithholdsTheNamesFailsOnlyAReplacement(t *testing.T) {
	t.Parallel()
	n := onABus(t, true, `<policy context="mandatory"><deny own="*"/></policy>`)
	before := n.etc()
	result := n.laptop.Run("dotlocal", "install", "--replace-avahi")
	if !strings.Contains(result.Stderr, "withholds it from the user dotlocal") || !strings.Contains(result.Stderr, "all changes were rolled back") {
		t.Error(result)
	}
	n.wantEtc(before)
	if status := n.laptop.MustRun("dotlocal", "status", "--json"); strings.Contains(status, "avahi_bus") {
		t.Errorf("the daemon was not told of the rollback:\n%s", status)
	}
	if out := n.laptop.MustRun("dotlocal", "install"); !strings.Contains(out, "going on without bus.resolved") {
		t.Errorf("a plain install says:\n%s", out)
	}
	n.wantGlibc(n.servers[0], "wiki")
}

func TestADaemonWithoutAnAccountIsToldHowToGetOnTheBus(t *testing.T) {
	t.Parallel()
	n := onABus(t, false, "")
	if out := n.laptop.MustRun("dotlocal", "install", "--replace-resolved"); !strings.Contains(out, "useradd --system dotlocal") {
		t.Errorf("it says:\n%s", out)
	}
	n.wantGlibc(n.servers[0], "wiki")
}
