package doctor

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"dotlocal/internal/host/resolvfile"
)

// The remedies here depend on how the machine is run, so that each is one that
// works on it.

const (
	// installRecord is there from "dotlocal install" until "dotlocal uninstall".
	installRecord = "/etc/dotlocal/install.json"
	reload        = "sudo dotlocal reload"
)

var unitDirs = []string{"/etc/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// hasUnit reports whether systemd can run the daemon.
func hasUnit() bool {
	return exists("/run/systemd/system") && slices.ContainsFunc(unitDirs, func(dir string) bool { return exists(dir + "/dotlocal.service") })
}

// installedInFull reports whether resolv.conf was handed to dotlocal.
func installedInFull() bool { return exists(resolvfile.Original) }

// installedForNSS reports whether the admin, or the package, chose --nss-only.
func installedForNSS() bool { return exists(installRecord) && !installedInFull() }

// installCommand takes over no resolv.conf that is not ours already.
func installCommand() string {
	if installedInFull() {
		return "sudo dotlocal install"
	}
	return "sudo dotlocal install --nss-only"
}

// start ends a sentence with the way to start the daemon.
func start() string {
	if hasUnit() {
		return "start the daemon: sudo systemctl start dotlocal"
	}
	return "start the daemon: sudo dotlocal serve"
}

// restart is like start.
func restart() string {
	if hasUnit() {
		return "restart the daemon: sudo systemctl restart dotlocal"
	}
	return "stop the daemon, and start it again: sudo dotlocal serve"
}

// remakeSockets is like restart, for a socket that has gone. systemd refuses to
// restart a socket unit while its service runs.
func remakeSockets() string {
	if hasUnit() {
		return "restart the daemon and its sockets: sudo systemctl stop dotlocal-stub.socket dotlocal.socket dotlocal && sudo systemctl start dotlocal"
	}
	return restart()
}

func logPlace() string {
	if hasUnit() {
		return "journalctl -u dotlocal"
	}
	return "its standard error"
}

// set ends a sentence with the way to give key, such as "mdns.timeout", a value.
func (e *exam) set(key, value string) string { return e.edit(key, value) + e.thenReload() }

// setAndRestart is set for a key whose sockets only a start can make.
func (e *exam) setAndRestart(key, value string) string {
	if e.Status == nil {
		return e.edit(key, value) + ", then " + start()
	}
	return e.edit(key, value) + ", then " + restart()
}

func (e *exam) edit(key, value string) string {
	section, name, _ := strings.Cut(key, ".")
	return fmt.Sprintf("set %s = %s under [%s] in %s", name, value, section, e.State.Config.FileFor(key))
}

func (e *exam) thenReload() string {
	if e.Status == nil {
		return "."
	}
	return ", then run: " + reload
}

// with returns a TOML list of the values and one more.
func with[T any](values []T, more any) string {
	var words []string
	for _, value := range values {
		words = append(words, fmt.Sprintf("%q", fmt.Sprint(value)))
	}
	return "[" + strings.Join(append(words, fmt.Sprintf("%q", fmt.Sprint(more))), ", ") + "]"
}

func capital(text string) string { return strings.ToUpper(text[:1]) + text[1:] }
