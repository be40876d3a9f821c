package ipv4ll

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
)

// files are those of a machine, below its root.
type files string

// findRival names the program that gave link the foreign address or, if there is no
// such address, one that is set up to give it one. Otherwise it returns "".
func findRival(root files, link netlink.Interface, foreign netlink.Address) string {
	switch {
	case strings.HasSuffix(foreign.Label, ":avahi"), root.isRunning("/run/avahi-autoipd." + link.Name + ".pid"):
		return "avahi-autoipd"
	case root.networkdDoesIt(link):
		return "systemd-networkd"
	case root.dhcpcdDoesIt(link):
		return "dhcpcd"
	case !foreign.Prefix.IsValid():
		// NetworkManager's profiles are for root's eyes, so only its address tells.
		return ""
	case strings.Contains(root.read(fmt.Sprint("/run/NetworkManager/devices/", link.Index)), "\nmanaged=true\n"):
		return "NetworkManager"
	}
	return "whichever added " + foreign.Prefix.Addr().String()
}

// read returns "" for a file that cannot be read.
func (root files) read(name string) string {
	text, _ := textfile.Read(filepath.Join(string(root), name), resolvfile.MaxSize)
	return text
}

func (root files) isRunning(pidFile string) bool {
	pid, err := strconv.ParseInt(strings.TrimSpace(root.read(pidFile)), 10, 32)
	return err == nil && pid > 0 && !errors.Is(unix.Kill(int(pid), 0), unix.ESRCH)
}

func (root files) networkdDoesIt(link netlink.Interface) (does bool) {
	state := resolvfile.ParseNetworkdLink(root.read(fmt.Sprint(resolvfile.NetworkdLinks, "/", link.Index)))
	for key, value := range resolvfile.NetworkSettings(string(root), state.Network) {
		if key != "LinkLocalAddressing" && key != "IPv4LL" { // the older spelling
			continue
		}
		switch strings.ToLower(value) {
		case "1", "yes", "y", "true", "t", "on", "ipv4", "fallback", "fallback-ipv4":
			does = true
		case "0", "no", "n", "false", "f", "off", "ipv6":
			does = false
		}
	}
	return does && state.Managed
}

// dhcpcdDoesIt goes by dhcpcd's default, which is to fall back to such an address.
// Its command line cannot be read, as it overwrites that.
func (root files) dhcpcdDoesIt(link netlink.Interface) bool {
	pidFiles := []string{"/run/dhcpcd/pid", "/run/dhcpcd/" + link.Name + ".pid", "/run/dhcpcd/" + link.Name + "-4.pid"}
	if !slices.ContainsFunc(pidFiles, root.isRunning) {
		return false
	}
	matches := func(glob string) bool {
		ok, _ := path.Match(glob, link.Name)
		return ok
	}
	var allowed []string
	applies := true
	for line := range strings.Lines(root.read("/etc/dhcpcd.conf")) {
		line, _, _ = strings.Cut(line, "#")
		words := strings.Fields(strings.ReplaceAll(line, ",", " "))
		if len(words) == 0 {
			continue
		}
		switch option, values := words[0], words[1:]; {
		case option == "interface", option == "ssid", option == "profile":
			applies = option == "interface" && slices.Equal(values, []string{link.Name})
		case !applies:
		case option == "allowinterfaces":
			allowed = append(allowed, values...)
		case option == "denyinterfaces" && slices.ContainsFunc(values, matches),
			option == "static" && len(values) > 0 && strings.HasPrefix(values[0], "ip_address="),
			slices.Contains([]string{"noipv4ll", "noarp", "noipv4", "ipv6only", "inform"}, option):
			return false
		}
	}
	return len(allowed) == 0 || slices.ContainsFunc(allowed, matches)
}
