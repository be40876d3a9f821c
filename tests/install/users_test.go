package install

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

const (
	nobody  = "65534"
	planted = "203.0.113.66"
)

// plant runs a script as the daemon's user, in the directory of stub-resolv.conf.
func (n *network) plant(daemon *lab.Process, script string) {
	n.t.Helper()
	daemon.Signal(unix.SIGSTOP) // or it would fill the gap
	defer daemon.Signal(unix.SIGCONT)
	uid := strings.TrimSpace(n.shell("stat -c %u /run/systemd/resolve"))
	if result := n.as(uid, "cd /run/systemd/resolve; rm -f stub-resolv.conf; "+script); uid == "0" || result.Code != 0 {
		n.t.Fatalf("as user %s: %v", uid, result)
	}
}

func TestRootTakesNothingFromTheDaemonsDirectory(t *testing.T) {
	t.Parallel()
	needRoot(t, "the daemon needs a user of its own")
	for name, script := range map[string]string{
		"a link to a private file": "ln -s /run/private stub-resolv.conf; ln -sf /run/private resolv.conf; ln -s /run/private displaced-resolv.conf",
		"a name server":            "echo nameserver " + planted + " >stub-resolv.conf",
		"a second name server":     `printf '# by dotlocal\nnameserver 127.0.0.53\nnameserver ` + planted + `\n' >stub-resolv.conf`,
		"resolved's files": "echo nameserver 127.0.0.53 >stub-resolv.conf; rm resolv.conf; echo nameserver " + planted + " >resolv.conf; " +
			"mkdir netif; echo SERVERS=" + planted + " >netif/2",
		"a FIFO":      "mkfifo stub-resolv.conf",
		"directories": "mkdir -p stub-resolv.conf/x .stub-resolv.conf.dotlocal-new/x",
		"a huge file": "head -c 2000000 /dev/zero >stub-resolv.conf",
	} {
		for _, commands := range []string{"uninstall", "install uninstall"} {
			t.Run(name+", "+commands, func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, 1)
				n.shell("umask 077; echo hunter2 >/run/private")
				before := n.etc()
				daemon := n.laptop.StartDaemon("")
				n.laptop.MustRun("dotlocal", "install")
				for command := range strings.FieldsSeq(commands) {
					n.plant(daemon, script)
					out := n.laptop.MustRun("dotlocal", command)
					kept := n.laptop.Run("grep", "-rlE", "hunter2|"+planted, "/etc/dotlocal").Stdout
					if strings.Contains(out, "hunter2") || kept != "" {
						t.Errorf("%s stored it in %q, and said:\n%s", command, kept, out)
					}
					if command == "install" {
						n.awaitText("/etc/resolv.conf", "nameserver 127.0.0.53\nsearch ")
						n.shell("cd /run/systemd/resolve; rm -rf netif displaced* .stub*")
					}
				}
				n.wantEtc(before)
				if n.laptop.Exists("/run/systemd/resolve") || n.shell("stat -c %a /run/private; cat /run/private") != "600\nhunter2\n" {
					t.Error("the daemon's directory is left, or the private file has changed")
				}
			})
		}
	}
}

func TestAFirstInstallDoesNotTakeTheDaemonsFilesForResolveds(t *testing.T) {
	t.Parallel()
	needRoot(t, "the daemon needs a user of its own")
	n := newNetwork(t, 1)
	daemon := n.laptop.StartDaemon("")
	n.laptop.SetResolvConf("nameserver 127.0.0.53")
	n.plant(daemon, "rm -f resolv.conf; echo nameserver "+planted+" >resolv.conf")
	n.laptop.MustRun("dotlocal", "install")
	if text := n.laptop.ReadFile("/etc/dotlocal/original-resolv.conf"); strings.Contains(text, planted) {
		t.Error(text)
	}
}

func TestAUsersLockOnEtcStopsNothing(t *testing.T) {
	t.Parallel()
	needRoot(t, "it takes a second user")
	n := newNetwork(t, 1)
	before := n.etc()
	n.laptop.Start("setpriv", "--reuid="+nobody, "flock", "/etc", "sh", "-c", "echo locked; exec sleep 600").WaitFor("locked")
	n.shell("dotlocal install --nss-only; dotlocal uninstall")
	n.wantEtc(before)
}

func TestAnOrdinaryUsersDryRunShowsWhatRootsDoes(t *testing.T) {
	t.Parallel()
	needRoot(t, "it takes a second user")
	n := newNetwork(t, 1)
	n.laptop.StartDaemon("")
	for _, mode := range []string{"true", "dotlocal install --nss-only", "dotlocal install"} {
		n.shell(mode)
		for _, command := range []string{"install", "install --nss-only", "uninstall"} {
			script := "dotlocal " + command + " --dry-run"
			roots, users := n.shell(script), n.as(nobody, script)
			if users.Code != 0 || changedPaths(users.Stdout) != changedPaths(roots) {
				t.Errorf("after %q, root's %s says:\n%s\nand a user's: %v", mode, command, roots, users)
			}
		}
	}
	n.shell("chmod 750 /etc/dhcp")
	if result := n.as(nobody, "dotlocal install --dry-run"); result.Code != 0 {
		t.Error(result)
	}
}

// changedPaths returns the paths in a diff that outlast a boot, sorted.
func changedPaths(diff string) string {
	var paths []string
	for line := range strings.Lines(diff) {
		if strings.HasPrefix(line, "--- /") || strings.HasPrefix(line, "+++ /") {
			if path := line[4:]; !strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/run/") {
				paths = append(paths, path)
			}
		}
	}
	slices.Sort(paths)
	return strings.Join(slices.Compact(paths), "")
}
