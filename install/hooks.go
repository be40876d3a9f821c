package install

import (
	"context"
	"embed"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/rootpath"
)

const (
	stubOffPath         = dropInDir + "/nss-only.toml"
	networkManagerConf  = "/etc/NetworkManager/conf.d/zz-dotlocal.conf" // the last file wins
	dispatcherScript    = "/etc/NetworkManager/dispatcher.d/50-dotlocal"
	dhclientHooks       = "/etc/dhcp/dhclient-enter-hooks"
	dhclientHook        = dhclientHooks + ".d/dotlocal"
	oldDhclientHooks    = "/etc/dhclient-enter-hooks"
	dhcpcdHook          = "/etc/dhcpcd.enter-hook"
	openresolvConf      = "/etc/resolvconf.conf"
	dpkgHooks           = "/etc/dpkg/dpkg.cfg.d"
	purgeGuardPath      = dpkgHooks + "/dotlocal"
	resolvconfGuardPath = dpkgHooks + "/dotlocal-resolvconf"
)

var pppHooks = []string{"/etc/ppp/ip-up.d/000dotlocal", "/etc/ppp/ip-down.d/000dotlocal"}

var commandDirs = []string{"/usr/local/sbin", "/usr/local/bin", "/usr/sbin", "/usr/bin", "/sbin", "/bin"}

//go:embed hooks
var hooks embed.FS

func hook(name string) string { return embedded(hooks, "hooks/"+name) }

func embedded(files embed.FS, name string) string {
	data, err := files.ReadFile(name)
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
	for _, step := range []func(context.Context) error{in.hookResolvconf, in.hookDhclient, in.hookNetworkManager} {
		err := steps(ctx, step)
		if in.DryRun && errors.Is(err, fs.ErrPermission) {
			in.notef("only root can be shown the rest of this: %v", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// A resolvconfCommand is a file of that name, and the name of what it leads to.
type resolvconfCommand struct{ path, program string }

// resolvconfCommands lists each once, though a merged /usr gives it many paths.
func (in *installer) resolvconfCommands() []resolvconfCommand {
	var commands []resolvconfCommand
	for _, dir := range commandDirs {
		path := dir + "/resolvconf"
		if in.exists(path) && !slices.ContainsFunc(commands, func(c resolvconfCommand) bool { return in.sameEntry(c.path, path) }) {
			end, _ := rootpath.Walk(in.Root, path, nil)
			commands = append(commands, resolvconfCommand{path, filepath.Base(end)})
		}
	}
	return commands
}

func (in *installer) sameEntry(a, b string) bool {
	nameA, _ := rootpath.Entry(in.Root, a)
	nameB, _ := rootpath.Entry(in.Root, b)
	return nameA == nameB
}

// isReadOnly goes by the nearest directory that exists.
func (in *installer) isReadOnly(dir string) bool {
	for dir != "/" && !in.exists(dir) {
		dir = filepath.Dir(dir)
	}
	name, _ := rootpath.Follow(in.Root, dir)
	return errors.Is(unix.Access(name, unix.W_OK), unix.EROFS)
}

// hookResolvconf provides the resolvconf command, or lets the machine's own
// go on collecting fragments, which the daemon reads.
func (in *installer) hookResolvconf(context.Context) error {
	commands := in.resolvconfCommands()
	if slices.ContainsFunc(commands, func(c resolvconfCommand) bool {
		return c.program != "resolvectl" && c.program != filepath.Base(in.program())
	}) {
		if !in.exists(openresolvConf) {
			return nil // Debian's resolvconf never writes in /etc
		}
		return in.addBlock(openresolvConf, hook("resolvconf.conf"), 0o644)
	}
	for _, path := range pppHooks {
		if !in.exists(filepath.Dir(path)) {
			continue
		}
		if err := in.add(componentStub, path, fileNode(in.script("ppp.sh"), 0o755)); err != nil {
			return err
		}
	}
	path, err := in.linkResolvconf(commands)
	if err != nil || !in.exists("/etc/dhcpcd.conf") {
		return err
	}
	// dhcpcd's hooks may run with a PATH that lacks it.
	return in.addBlock(dhcpcdHook, "resolvconf="+path+"\n", 0o644)
}

// linkResolvconf makes every resolvconf lead to dotlocal, since callers differ in
// their PATH, and most VPN scripts say /sbin/resolvconf. It returns the link that
// no package will touch.
func (in *installer) linkResolvconf(commands []resolvconfCommand) (string, error) {
	const usual, local = "/usr/sbin/resolvconf", "/usr/local/sbin/resolvconf"
	resolveds := slices.ContainsFunc(commands, func(c resolvconfCommand) bool { return c.program == "resolvectl" })
	paths := []string{usual}
	// An upgrade of systemd-resolved's package takes its own link back.
	if resolveds || in.isReadOnly(filepath.Dir(usual)) || in.record.find(local) != nil {
		paths = []string{local, usual}
	}
	if in.exists("/sbin") {
		paths = append(paths, "/sbin/resolvconf")
	}
	for _, command := range commands {
		paths = append(paths, command.path)
	}
	for i, path := range paths {
		switch {
		case slices.ContainsFunc(paths[:i], func(done string) bool { return in.sameEntry(done, path) }):
		case slices.ContainsFunc(commands, func(c resolvconfCommand) bool { return in.sameEntry(c.path, path) && c.program != "resolvectl" }):
		case i > 0 && in.isReadOnly(filepath.Dir(path)):
			in.notef("%s cannot be written, so a VPN that calls it by that path will not reach dotlocal", path)
		default:
			if err := in.add(componentStub, path, linkNode(in.program())); err != nil {
				return "", err
			}
		}
	}
	if !resolveds || !in.exists(dpkgHooks) || in.isReadOnly(filepath.Dir(usual)) {
		return paths[0], nil
	}
	return paths[0], in.add(componentStub, resolvconfGuardPath, fileNode(in.script("dpkg-resolvconf.cfg"), 0o644))
}

func (in *installer) hookDhclient(context.Context) error {
	script := in.script("dhclient.sh")
	switch {
	case in.exists(dhclientHooks + ".d"):
		return in.add(componentStub, dhclientHook, fileNode(script, 0o755))
	case in.firstExisting("dhclient-script", commandDirs...) == "":
		return nil
	case in.exists(filepath.Dir(dhclientHooks)):
		return in.addBlock(dhclientHooks, script, 0o755)
	default:
		return in.addBlock(oldDhclientHooks, script, 0o755)
	}
}

// hookNetworkManager has it use the bus, or else a script. Either way it goes on
// writing the file that the daemon follows until it is told more.
func (in *installer) hookNetworkManager(ctx context.Context) error {
	if !in.exists("/etc/NetworkManager") {
		return nil
	}
	before, conf := in.changes, "NetworkManager.conf"
	var err error
	if slices.Contains(in.servedNames(), resolvedName) {
		conf, err = "NetworkManager-bus.conf", in.removeIf(atPath(dispatcherScript))
	} else {
		err = in.add(componentStub, dispatcherScript, fileNode(in.script("nm-dispatcher.sh"), 0o755))
	}
	if err != nil {
		return err
	}
	if in.record.find(networkManagerConf) == nil || in.changes > before {
		in.onRollback(ctx, in.reloadNetworkManager)
	}
	if err := in.add(componentStub, networkManagerConf, fileNode(hook(conf), 0o644)); err != nil || in.changes == before {
		return err
	}
	return in.reloadNetworkManager(ctx)
}

// reloadNetworkManager names "conf" because a full reload also withdraws every
// link's servers from the bus for a moment.
func (in *installer) reloadNetworkManager(ctx context.Context) error {
	if in.firstExisting("nmcli", commandDirs...) == "" || !in.live || !in.exists("/run/NetworkManager") {
		return nil
	}
	if err := in.command(ctx, "nmcli", "general", "reload", "conf"); err != nil {
		in.notef("NetworkManager has not reread its configuration: %v", err)
	}
	return nil
}

// guardAgainstPurge has dpkg call Rehook, for as long as a removed libnss-mdns
// can still be purged.
func (in *installer) guardAgainstPurge() error {
	if scripts, _ := filepath.Glob(in.Root + "/var/lib/dpkg/info/libnss-mdns*.postrm"); len(scripts) == 0 {
		return in.remove(componentPurge)
	}
	return in.add(componentPurge, purgeGuardPath, fileNode(in.script("dpkg.cfg"), 0o644))
}
