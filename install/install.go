// Package install hooks dotlocal into a machine, and takes it out again.
//
// Every step replaces one file atomically and is recorded first, and the steps
// are ordered so that the machine resolves names between any two of them.
package install

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"dotlocal/internal/config/convert"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/host/resolvfile"
)

// Options say where and how to act.
type Options struct {
	// Root is the top of a system image, in which only files are edited. If it
	// is empty or "/", the running machine is changed and then checked.
	Root string
	// DryRun prints a diff and changes nothing.
	DryRun bool
	// NSSOnly makes Install leave resolv.conf alone, or give it back.
	NSSOnly bool
	// ReplaceResolved lets Install stop and mask systemd-resolved, and has it
	// carry the settings of resolved.conf over.
	ReplaceResolved bool
	// Out, if not nil, gets a line for each step.
	Out io.Writer
	// ReplaceAvahi has Install stop and mask avahi-daemon, carry its settings over
	// and serve its clients. That lasts until Uninstall, in either mode.
	ReplaceAvahi bool
}

// An installer is one run.
type installer struct {
	Options
	live      bool // the target is the running machine
	systemd   bool // and systemd is running it
	replacing bool // systemd-resolved has to go
	// resolvedEncrypts says that its servers must not be asked in the clear.
	resolvedEncrypts bool
	// fromAvahi and fromResolved are the settings of those that are replaced.
	fromAvahi, fromResolved convert.Result
	// refreshing leaves out the hooks that the admin has deleted.
	refreshing bool
	// front, if not nil, has moved resolv.conf aside.
	front *resolvfile.Front

	record    record
	saved     node            // the record's file
	pretended map[string]node // a dry run's writes
	undo      []func() error  // this run's steps, to roll back
	changes   int
}

// Install hooks dotlocal in. It is idempotent, and if it fails it puts back
// what it had changed.
func Install(ctx context.Context, opts Options) error {
	return run(opts, func(in *installer) error {
		err := in.install(ctx)
		if err == nil || len(in.undo) == 0 {
			return err
		}
		var failed error
		for _, undo := range slices.Backward(in.undo) {
			failed = errors.Join(failed, undo())
		}
		if failed != nil {
			return fmt.Errorf("%w\nrolling back failed too: %w", err, failed)
		}
		return fmt.Errorf("%w\nall changes were rolled back", err)
	})
}

// Uninstall undoes Install, keeping what has been changed since. It is
// idempotent, and if it fails it can be run again.
func Uninstall(ctx context.Context, opts Options) error {
	return run(opts, func(in *installer) error { return in.uninstall(ctx) })
}

// Rehook puts the hosts entry back after Debian's libnss-mdns has been purged:
// that package's script deletes every mdns entry, whoever provides it now.
func Rehook(_ context.Context, opts Options) error {
	return run(opts, func(in *installer) error {
		if in.record.Version == 0 {
			return nil
		}
		return in.hookNSS()
	})
}

func run(opts Options, act func(*installer) error) error {
	in := &installer{Options: opts, pretended: map[string]node{}}
	if in.Out == nil {
		in.Out = io.Discard
	}
	if in.Root != "" {
		root, err := filepath.Abs(in.Root)
		if err != nil {
			return err
		}
		in.Root = root
	}
	if in.Root == "/" {
		in.Root = ""
	}
	in.live = in.Root == ""
	in.systemd = in.live && in.exists("/run/systemd/system")
	if in.live && !in.DryRun && os.Geteuid() != 0 {
		return fmt.Errorf("%w: only root can change this machine; --dry-run shows what would change", fs.ErrPermission)
	}
	if _, err := os.Stat(in.Root + "/etc"); err != nil {
		return fmt.Errorf("%s is not the root of a system: %w", in.Root, err)
	}
	if !in.DryRun {
		unlock, err := in.lock()
		if err != nil {
			return err
		}
		defer unlock()
	}
	err := in.loadRecord()
	estimate := in.DryRun && errors.Is(err, fs.ErrPermission)
	if err != nil && !estimate {
		return err
	}
	in.findFront()
	if estimate {
		in.estimateRecord()
	}
	return act(in)
}

func (in *installer) printf(format string, args ...any) { fmt.Fprintf(in.Out, format, args...) }

func (in *installer) notef(format string, args ...any) { in.printf("note: "+format+"\n", args...) }

// steps runs each in turn until one fails.
func steps(ctx context.Context, list ...func(context.Context) error) error {
	for _, step := range list {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (in *installer) install(ctx context.Context) error {
	resolved := in.resolvedInUse()
	if err := in.checkTakeover(ctx, resolved); err != nil {
		return err
	}
	if err := steps(ctx, in.translate, in.checkAvahi, func(ctx context.Context) error { return in.checkServers(ctx, resolved) }); err != nil {
		return err
	}
	in.replacing = resolved && in.ReplaceResolved
	if err := in.hookNSS(); err != nil {
		return err
	}
	mode, done := in.installStub, "Installed: every program now resolves through dotlocal."
	if in.front != nil {
		done = "Installed behind " + in.front.Name + ", which keeps resolv.conf until it stops."
	}
	if in.NSSOnly {
		mode, done = in.installNSSOnly, "Installed for glibc programs. resolv.conf is as it was."
	}
	if in.ReplaceResolved {
		done += " It stands in for systemd-resolved."
	}
	if in.ReplaceAvahi {
		done += " It stands in for avahi-daemon."
	}
	if err := steps(ctx, in.addUser, in.enableService, mode, in.integrateBuses); err != nil {
		return err
	}
	if in.record.Version == 0 {
		// Nothing needed changing, but uninstall should still find its record.
		if err := in.saveRecord(); err != nil {
			return err
		}
	}
	if !in.live {
		done = "Installed in " + in.Root + "."
	}
	in.finish(done)
	return nil
}

func (in *installer) finish(done string) {
	switch {
	case in.changes == 0:
		in.printf("Nothing to change.\n")
	case in.DryRun:
		in.printf("Dry run: nothing was changed.\n")
	default:
		in.printf("%s\n", done)
	}
}

// hookNSS edits the hosts line.
func (in *installer) hookNSS() error {
	path, n, err := in.target(nsswitch.Path)
	if err != nil {
		return err
	}
	if n.Kind == absent {
		// A new file hides the vendor's, so it starts as a copy.
		_, vendor, err := in.target(nsswitch.VendorPath)
		if err != nil {
			return err
		}
		n = fileNode(string(vendor.Data), 0o644)
	}
	data, err := nsswitch.Add(n.Data)
	if err != nil {
		return fmt.Errorf("%s%s: %w", in.Root, path, err)
	}
	before := in.changes
	if err := in.apply(change{Path: path, Component: componentCommon, Edit: editHostsLine, After: n.withText(string(data))}); err != nil {
		return err
	}
	if in.changes > before {
		for _, problem := range nsswitch.Parse(data).Problems {
			in.notef("%s: %v", path, problem)
		}
		if filepath.Dir(path) == "/etc/authselect" {
			in.notef(`authselect regenerates this file; to keep an entry for good, run "authselect enable-feature with-mdns4"`)
		}
	}
	return in.guardAgainstPurge()
}

func (in *installer) installNSSOnly(ctx context.Context) error {
	if in.record.has(componentStub) {
		// This is the way out when the daemon is broken, so a failure from
		// here on must not point resolv.conf at it again.
		err := in.releaseStub(ctx)
		in.undo = nil
		if err != nil {
			return err
		}
	}
	if in.resolvedInUse() || in.portIsAnothers(ctx) {
		if err := in.add(componentNSSOnly, stubOffPath, fileNode(hook("stub-off.toml"), 0o644)); err != nil {
			return err
		}
	}
	if in.live && !in.systemd && !daemonIsRunning() {
		in.notef(`systemd is not running; start "dotlocal serve" yourself, now and at boot`)
	}
	return steps(ctx, in.retireAvahi, in.allowOnBus, in.startService, in.awaitAvahiName)
}

func (in *installer) uninstall(ctx context.Context) error {
	if in.record.Version == 0 {
		in.printf("dotlocal is not installed: nothing to change.\n")
		return nil
	}
	hadNames := in.record.has(componentAvahi) || in.record.find(resolvedDropIn) != nil
	if err := steps(ctx, in.withdrawFromBus, in.releaseStub, in.stopService, in.takeRunDirBack); err != nil {
		return err
	}
	if err := in.setAside(avahiDropIn); err != nil {
		return err
	}
	if err := in.revert(func(change) bool { return true }); err != nil {
		return err
	}
	if hadNames {
		in.reloadDaemon(ctx)
	}
	if err := steps(ctx, in.takeAvahiDirBack, in.reloadSystemd, in.restoreAvahi, in.removeUser); err != nil {
		return err
	}
	if in.live && !in.DryRun {
		if err := os.RemoveAll(resolvfile.FragmentDir); err != nil {
			return err
		}
	}
	// The record goes as late as it can; its own directory must wait for it.
	if err := errors.Join(in.removeDirs(), in.clearTemp(recordPath)); err != nil {
		return err
	}
	if err := errors.Join(in.write(recordPath, in.saved, node{}), in.removeDirs()); err != nil {
		return err
	}
	in.changes++
	in.finish("Uninstalled.")
	return nil
}
