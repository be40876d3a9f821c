package install

import (
	"context"
	"embed"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"dotlocal/internal/rootpath"
)

const (
	stubOffPath        = "/etc/dotlocal/conf.d/nss-only.toml"
	networkManagerConf = "/etc/NetworkManager/conf.d/zz-dotlocal.conf" // the last file wins
	dhclientHooks      = "/etc/dhcp/dhclient-enter-hooks"
	openresolvConf     = "/etc/resolvconf.conf"
)

var commandDirs = []string{"/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"}

//go:embed hooks
var hooks embed.FS

func hook(name string) string {
	data, err := hooks.ReadFile("hooks/" + name)
	if err != nil {
		panic(err) // the names are constants
	}
	return string(data)
}

// script returns a hook that calls dotlocal.
func (in *installer) script(name string) string {
	return strings.ReplaceAll(hook(name), "@DOTLOCAL@", "'"+strings.ReplaceAll(in.program(), "'", `'\''`)+"'")
}

// program returns the path of dotlocal on the target.
func (in *installer) program() string {
	if path := in.firstExisting("dotlocal", commandDirs...); path != "" {
		return path
	}
	if path, err := os.Executable(); err == nil && in.live {
		return path
	}
	return "/usr/bin/dotlocal"
}

// addHooks has the programs that would write resolv.conf tell dotlocal instead.
func (in *installer) addHooks(ctx context.Context) error {
	return steps(ctx, in.hookResolvconf, in.hookDhclient, in.hookNetworkManager)
}

// hookResolvconf provides the resolvconf command, or lets the machine's own
// go on collecting fragments, which the daemon reads.
func (in *installer) hookResolvconf(context.Context) error {
	// Some VPN scripts call /sbin/resolvconf by its full path.
	path := "/usr/sbin/resolvconf"
	if dir, _ := rootpath.Follow(in.Root, "/usr/sbin"); errors.Is(unix.Access(dir, unix.W_OK), unix.EROFS) {
		path = "/usr/local/sbin/resolvconf"
	}
	if found := in.firstExisting("resolvconf", commandDirs...); found != "" {
		switch end, _ := rootpath.Walk(in.Root, found, nil); filepath.Base(end) {
		case "resolvectl":
			path = "/usr/local/sbin/resolvconf" // ahead of it in PATH
		case filepath.Base(in.program()):
			path = found
		default:
			if !in.exists(openresolvConf) {
				return nil // Debian's resolvconf never writes in /etc
			}
			return in.addBlock(openresolvConf, hook("resolvconf.conf"), 0o644)
		}
	}
	for _, dir := range []string{"/etc/ppp/ip-up.d", "/etc/ppp/ip-down.d"} {
		if !in.exists(dir) {
			continue
		}
		if err := in.add(partStub, dir+"/000dotlocal", fileNode(in.script("ppp.sh"), 0o755)); err != nil {
			return err
		}
	}
	if err := in.add(partStub, path, linkNode(in.program())); err != nil || !in.exists("/etc/dhcpcd.conf") {
		return err
	}
	// dhcpcd's hooks may run with a PATH that lacks it.
	return in.addBlock("/etc/dhcpcd.enter-hook", "resolvconf="+path+"\n", 0o644)
}

func (in *installer) hookDhclient(context.Context) error {
	script := in.script("dhclient.sh")
	switch {
	case in.exists(dhclientHooks + ".d"):
		return in.add(partStub, dhclientHooks+".d/dotlocal", fileNode(script, 0o755))
	case in.firstExisting("dhclient-script", commandDirs...) == "":
		return nil
	case in.exists(filepath.Dir(dhclientHooks)):
		return in.addBlock(dhclientHooks, script, 0o755)
	default:
		return in.addBlock("/etc/dhclient-enter-hooks", script, 0o755)
	}
}

func (in *installer) hookNetworkManager(ctx context.Context) error {
	if !in.exists("/etc/NetworkManager") {
		return nil
	}
	before := in.changes
	if err := in.add(partStub, "/etc/NetworkManager/dispatcher.d/50-dotlocal", fileNode(in.script("nm-dispatcher.sh"), 0o755)); err != nil {
		return err
	}
	if err := in.add(partStub, networkManagerConf, fileNode(hook("NetworkManager.conf"), 0o644)); err != nil {
		return err
	}
	if in.changes > before {
		in.reloadNetworkManager(ctx)
	}
	return nil
}

func (in *installer) reloadNetworkManager(ctx context.Context) {
	if _, err := exec.LookPath("nmcli"); err != nil || !in.live || !in.exists("/run/NetworkManager") {
		return
	}
	if err := in.command(ctx, "nmcli", "general", "reload"); err != nil {
		in.notef("NetworkManager has not reread its configuration: %v", err)
	}
}

// guardAgainstPurge has dpkg call Rehook, for as long as a removed libnss-mdns
// can still be purged.
func (in *installer) guardAgainstPurge() error {
	if scripts, _ := filepath.Glob(in.Root + "/var/lib/dpkg/info/libnss-mdns*.postrm"); len(scripts) == 0 {
		return in.remove(partPurge)
	}
	return in.add(partPurge, "/etc/dpkg/dpkg.cfg.d/dotlocal", fileNode(in.script("dpkg.cfg"), 0o644))
}
