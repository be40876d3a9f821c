package install

import (
	"context"
	"os"
	"slices"
	"strings"

	"dotlocal/internal/base/rootpath"
)

const (
	avahiDir      = "/run/avahi-daemon"
	avahiSocket   = avahiDir + "/socket"
	avahiService  = "avahi-daemon.service"
	avahiUnitPath = adminUnits + "/" + serviceUnit + ".d/avahi.conf"
	// avahiGuardPath is for the purge of Debian's avahi-daemon.
	avahiGuardPath = dpkgHooks + "/dotlocal-avahi"
)

// The bus starts Avahi by an alias of the service, which its mask covers.
var avahiUnits = []string{"avahi-daemon.socket", avahiService}

// avahiRunsUnmanaged reports whether Avahi runs without systemd. With it, the
// question would start Avahi.
func (in *installer) avahiRunsUnmanaged() bool {
	return in.live && !in.systemd && anotherServes(avahiSocket, "HELP\n")
}

// avahiInUse reports whether avahi-daemon runs, or will at boot or on demand.
func (in *installer) avahiInUse() bool {
	if in.live && !in.systemd {
		return in.avahiRunsUnmanaged()
	}
	return !in.isMasked(avahiService) && slices.ContainsFunc([]string{
		adminUnits + "/multi-user.target.wants/" + avahiService, adminUnits + "/dbus-org.freedesktop.Avahi.service", avahiDir + "/pid",
	}, in.exists)
}

// checkAvahi refuses, or says what replacing Avahi will cost.
func (in *installer) checkAvahi(ctx context.Context) error {
	if !in.ReplaceAvahi {
		return nil
	}
	if in.avahiRunsUnmanaged() {
		if err := in.stopFirst("avahi-daemon is running, but not under systemd; stop it, keep it from starting at boot, and try again"); err != nil {
			return err
		}
	}
	for _, unit := range in.avahiDependents(ctx) {
		in.notef(`%s requires avahi-daemon, and so stops with it; to keep it, delete that requirement with "systemctl edit --full %[1]s"`, unit)
	}
	for _, path := range append(in.glob("/etc/avahi/services", "*.service"), "/etc/avahi/hosts") {
		if _, n, _ := in.target(path); n.Kind == regular && n.Mode&0o004 == 0 {
			in.notef("%s is published only if the user %s can read it", path, account)
		}
	}
	return nil
}

// avahiDependents returns the units that cannot run while Avahi's are masked.
func (in *installer) avahiDependents(ctx context.Context) []string {
	units := strings.Fields(in.askSystemd(ctx, slices.Concat([]string{"show", "--value", "--property=RequiredBy,BoundBy"}, avahiUnits)...))
	slices.Sort(units)
	return slices.DeleteFunc(slices.Compact(units), func(unit string) bool { return slices.Contains(avahiUnits, unit) })
}

// retireAvahi masks and stops avahi-daemon, and gives its work to the daemon's
// next start. The masks are also for an Avahi that a package brings later.
func (in *installer) retireAvahi(ctx context.Context) error {
	if !in.ReplaceAvahi {
		return nil
	}
	running := slices.DeleteFunc(slices.Concat(avahiUnits, in.avahiDependents(ctx)), func(unit string) bool {
		return in.askSystemd(ctx, "is-active", "--", unit) != "active"
	})
	if len(running) > 0 {
		// These run in reverse, and each even if another fails.
		in.onRollback(ctx, func(ctx context.Context) error { return in.startUnits(ctx, running) })
		in.onRollback(ctx, in.reloadSystemd, in.restartServiceIfRunning, in.takeAvahiDirBack)
	}
	for _, unit := range running {
		if !slices.Contains(in.record.Stopped, unit) {
			in.record.Stopped = append(in.record.Stopped, unit)
		}
	}
	files := []change{{Path: avahiDropIn, After: fileNode(in.fromAvahi.DropIn, 0o644)}}
	if in.unitFile() != "" {
		files = append(files, change{Path: avahiUnitPath, After: fileNode(hook("avahi.conf"), 0o644)})
	}
	if in.exists(dpkgHooks) {
		files = append(files, change{Path: avahiGuardPath, After: fileNode(hook("dpkg-avahi.cfg"), 0o644)})
	}
	for _, unit := range avahiUnits {
		if err := in.add(componentAvahi, maskPath(unit), linkNode(os.DevNull)); err != nil {
			return err
		}
	}
	for _, file := range files {
		if err := in.add(componentAvahi, file.Path, file.After); err != nil {
			return err
		}
	}
	if len(running) == 0 {
		return in.lend(avahiDir)
	}
	in.changes++
	return steps(ctx, in.reloadSystemd, func(ctx context.Context) error {
		return in.command(ctx, slices.Concat([]string{"systemctl", "stop"}, avahiUnits)...)
	})
}

func (in *installer) awaitAvahiName(ctx context.Context) error {
	if !in.ReplaceAvahi || !in.buses().Avahi {
		return nil
	}
	return in.awaitName(ctx, avahiName)
}

// takeAvahiDirBack keeps Avahi from finding a process number that the daemon's
// user has left there.
func (in *installer) takeAvahiDirBack(context.Context) error {
	if !in.live || in.DryRun || !in.isDaemonsAccount(in.owner(avahiDir)) {
		return nil
	}
	name, err := rootpath.Entry(in.Root, avahiDir)
	if err != nil {
		return err
	}
	return removeDaemonsDir(name)
}

// restoreAvahi starts what Install stopped, and an Avahi that would have started
// since. A failure must not hold up the removal of dotlocal's package.
func (in *installer) restoreAvahi(ctx context.Context) error {
	if !in.systemd || !in.record.has(componentAvahi) || !in.hasUnit(avahiService) {
		return nil
	}
	units := in.record.Stopped
	if len(units) == 0 && in.avahiInUse() {
		units = avahiUnits
	}
	if len(units) == 0 {
		in.notef(`avahi-daemon was not running before; to use it, run "systemctl enable --now avahi-daemon"`)
	} else if err := in.startUnits(ctx, units); err != nil {
		in.notef("%v", err)
	}
	return nil
}
