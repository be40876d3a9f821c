package install

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"slices"
	"strings"
	"time"

	"dotlocal/internal/host/resolvfile"
)

const (
	account      = "dotlocal"
	stateDir     = "/var/lib/dotlocal"
	serviceUnit  = "dotlocal.service"
	adminUnits   = "/etc/systemd/system"
	serviceLink  = adminUnits + "/sysinit.target.wants/" + serviceUnit
	stubUnitPath = adminUnits + "/" + serviceUnit + ".d/stub.conf"

	// commandTimeout is above systemd's default limit for starting a unit.
	commandTimeout = 2 * time.Minute
)

var (
	unitDirs    = []string{adminUnits, "/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"}
	socketUnits = []string{"dotlocal.socket", "dotlocal-stub.socket"}
)

// command runs a program on the live machine.
func (in *installer) command(ctx context.Context, args ...string) error {
	if in.DryRun {
		in.printf("would run: %s\n", strings.Join(args, " "))
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	if out, err := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(out))
	}
	return nil
}

// askSystemd returns what systemctl prints, in a dry run too.
func (in *installer) askSystemd(ctx context.Context, args ...string) string {
	if !in.systemd {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	out, _ := exec.CommandContext(ctx, "systemctl", args...).Output() // "inactive" is a failure
	return string(bytes.TrimSpace(out))
}

func (in *installer) startUnits(ctx context.Context, units []string) error {
	return in.command(ctx, slices.Concat([]string{"systemctl", "start"}, units)...)
}

func maskPath(unit string) string { return adminUnits + "/" + unit }

func (in *installer) isMasked(unit string) bool {
	mask, _ := in.get(maskPath(unit))
	return mask.Target == os.DevNull
}

// hasUnit reports whether a unit's file is there, even behind a mask.
func (in *installer) hasUnit(unit string) bool {
	return in.firstExisting(unit, unitDirs[1:]...) != "" || !in.isMasked(unit) && in.exists(maskPath(unit))
}

// onRollback adds a step that has to run even if ctx was cancelled.
func (in *installer) onRollback(ctx context.Context, list ...func(context.Context) error) {
	if !in.DryRun {
		in.undo = append(in.undo, func() error { return steps(context.WithoutCancel(ctx), list...) })
	}
}

func (in *installer) unitFile() string { return in.firstExisting(serviceUnit, unitDirs...) }

// managed reports whether systemd can start the daemon.
func (in *installer) managed() bool { return in.systemd && in.unitFile() != "" }

func (in *installer) reloadSystemd(ctx context.Context) error {
	if !in.systemd {
		return nil
	}
	return in.command(ctx, "systemctl", "daemon-reload")
}

// enableService does what "systemctl enable" would, as a recorded change. The
// service pulls its sockets in.
func (in *installer) enableService(ctx context.Context) error {
	if in.live && !in.managed() {
		in.onRollback(ctx, func(ctx context.Context) error {
			in.reloadDaemon(ctx)
			return nil
		})
	}
	unit := in.unitFile()
	if unit == "" {
		return nil
	}
	if in.managed() && !in.DryRun && in.command(ctx, "systemctl", "is-active", serviceUnit) == nil {
		// On a rollback this runs when the files are as they were.
		in.onRollback(ctx, in.reloadSystemd, in.restartService)
	} else if in.managed() {
		in.onRollback(ctx, in.reloadSystemd)
	}
	return in.add(componentCommon, serviceLink, linkNode(unit))
}

func (in *installer) addStubUnit(context.Context) error {
	if in.unitFile() == "" {
		return nil
	}
	return in.add(componentStub, stubUnitPath, fileNode(hook("stub.conf"), 0o644))
}

func (in *installer) restartService(ctx context.Context) error {
	return in.command(ctx, "systemctl", "restart", serviceUnit)
}

// startService brings the daemon in line with the files.
func (in *installer) startService(ctx context.Context) error {
	switch {
	case in.managed() && in.changes == 0:
		return in.command(ctx, "systemctl", "start", serviceUnit)
	case in.managed():
		// Stopping on a rollback is safe only if resolv.conf did not name us.
		if !in.namesStub() || !daemonIsRunning() {
			in.onRollback(ctx, in.stopService)
		}
		return steps(ctx, in.reloadSystemd, in.restartService)
	case in.changes > 0:
		in.reloadDaemon(ctx)
	}
	return nil
}

func (in *installer) restartServiceIfRunning(ctx context.Context) error {
	if !in.managed() {
		return nil
	}
	return in.command(ctx, "systemctl", "try-restart", serviceUnit)
}

// reloadDaemon is for one that systemd does not run.
func (in *installer) reloadDaemon(ctx context.Context) {
	if !in.live || in.managed() || !daemonIsRunning() {
		return
	}
	if err := in.command(ctx, in.program(), "reload"); err != nil {
		in.notef("%v", err)
	}
}

func (in *installer) stopService(ctx context.Context) error {
	if !in.managed() {
		return nil
	}
	return in.command(ctx, slices.Concat([]string{"systemctl", "stop", serviceUnit}, socketUnits)...)
}

// addUser makes the daemon's account if dotlocal's files are installed. In an
// image, systemd-sysusers does it at boot.
func (in *installer) addUser(ctx context.Context) error {
	conf := in.firstExisting("dotlocal.conf", "/usr/local/lib/sysusers.d", "/usr/lib/sysusers.d")
	if _, err := user.Lookup(account); err == nil || conf == "" || !in.live {
		return nil
	}
	args := []string{"systemd-sysusers", conf}
	if _, err := exec.LookPath(args[0]); err != nil {
		args = []string{"useradd", "--system", "--user-group", "--no-create-home", "--home-dir", "/", "--shell", "/usr/sbin/nologin", account}
	}
	in.record.User = true
	if err := in.saveRecord(); err != nil {
		return err
	}
	if err := in.command(ctx, args...); err != nil {
		in.notef("there is no user %s: %v", account, err)
		return nil
	}
	in.onRollback(ctx, in.removeUser)
	if !in.exists(packagedBusPolicy) {
		return nil
	}
	// The bus has skipped the rules for a user that it did not know.
	return in.reloadBus(ctx)
}

func (in *installer) removeUser(ctx context.Context) error {
	if _, err := user.Lookup(account); err != nil || !in.record.User || !in.live {
		return nil //nolint:nilerr // There is no such user to remove.
	}
	if !in.DryRun && daemonIsRunning() {
		in.notef("the daemon is still running; stop it, then run \"userdel %s\"", account)
		return nil
	}
	if err := in.command(ctx, "userdel", account); err != nil {
		in.notef("%v", err)
		return nil
	}
	if _, err := user.LookupGroup(account); err == nil && !in.DryRun {
		if err := in.command(ctx, "groupdel", account); err != nil {
			in.notef("%v", err)
		}
	}
	if in.DryRun {
		return nil
	}
	// The next account with that number must not inherit these.
	for _, dir := range []string{stateDir, resolvfile.DaemonDir} {
		if err := os.RemoveAll(dir); err != nil {
			return err
		}
	}
	return nil
}
