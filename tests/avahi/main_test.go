// Package avahi tests org.freedesktop.Avahi with Debian's own programs on a private
// bus, and beside avahi-daemon.
package avahi

import (
	"slices"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	lab.Main(m, lab.Peers, lab.BusPackages, lab.Packages{
		"avahi-utils", "cups", "cups-client", "cups-daemon", "cups-ipp-utils", "libavahi-compat-libdnssd1",
		"python3-avahi", "python3-dbus", "samba", "sane-airscan",
	})
}

const (
	// browsing leaves the responder off.
	browsing   = "[bus]\navahi = true\n"
	publishing = browsing + "[responder]\nenabled = true\n"
	// serving is what dotlocal logs when it has the name.
	serving = "serving on the system bus"
)

// addDaemonUser is needed since a bus takes no connection from a user without a name.
func addDaemonUser(h *lab.Host) {
	if passwd := h.ReadFile("/etc/passwd"); !strings.Contains(passwd, "dotlocal:") {
		h.WriteFile("/etc/passwd", passwd+"dotlocal:x:910:910::/:/bin/false\n")
	}
}

// startDotlocal starts a bus, and a daemon on it.
func startDotlocal(h *lab.Host, config string) *lab.Process {
	addDaemonUser(h)
	h.StartBus()
	p := h.StartDaemon(config)
	p.WaitFor(serving)
	return p
}

// startAvahi starts a bus, and avahi-daemon on it as Debian sets it up.
func startAvahi(h *lab.Host) *lab.Process {
	h.StartBus()
	h.WriteFile("/etc/avahi/avahi-daemon.conf", "[server]\nuse-ipv4=yes\nuse-ipv6=yes\n[wide-area]\nenable-wide-area=yes\n"+
		"[publish]\npublish-hinfo=no\npublish-workstation=no\n")
	p := h.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits")
	p.WaitFor("Server startup complete")
	return p
}

// sortedLines returns the lines of text that begin with prefix.
func sortedLines(text, prefix string) []string {
	var lines []string
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, prefix) {
			lines = append(lines, strings.TrimSuffix(line, "\n"))
		}
	}
	slices.Sort(lines)
	return lines
}
