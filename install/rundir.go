package install

import (
	"context"
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/host/privilege"
	"dotlocal/internal/host/resolvfile"
)

// The daemon's user can put anything in resolvfile.RunDir, and /etc/resolv.conf
// leads there. So nothing that is found there is recorded, copied to /etc or
// restored, and nothing there can stop an uninstall.

// owner returns the owner of path itself, or root if there is no such path.
func (in *installer) owner(path string) int {
	if name, err := rootpath.Entry(in.Root, path); err == nil {
		if info, err := os.Lstat(name); err == nil {
			return int(info.Sys().(*syscall.Stat_t).Uid)
		}
	}
	return 0
}

// isDaemons reports whether uid, which owns RunDir or something in it, may be
// the daemon's. Before the stub is installed it may be systemd-resolved's, by
// an account that is not in /etc/passwd.
func (in *installer) isDaemons(uid int) bool {
	if in.isRoots(uid) {
		return false
	}
	if resolved, err := user.Lookup("systemd-resolve"); err == nil && resolved.Uid == strconv.Itoa(uid) {
		return false
	}
	return in.record.has(componentStub) || in.isDaemonsAccount(uid)
}

func (in *installer) isRoots(uid int) bool { return uid == 0 || uid == in.owner("/etc") }

func (in *installer) isDaemonsAccount(uid int) bool {
	return !in.isRoots(uid) && (uid == privilege.DaemonUser().UID || uid == in.owner(resolvfile.DaemonDir) || uid == in.owner(stateDir))
}

// lend gives a directory in /run to a daemon that has given up root already, for
// the sockets that its next reload binds. Under systemd, the unit does that.
func (in *installer) lend(dir string) error {
	uid := in.owner(resolvfile.DaemonDir)
	if !in.live || in.DryRun || in.managed() || !daemonIsRunning() {
		return nil
	}
	if !in.exists(dir) {
		if err := in.write(dir, node{}, node{Kind: directory}); err != nil {
			return err
		}
	}
	former := in.owner(dir)
	if former == uid {
		return nil
	}
	in.undo = append(in.undo, func() error { return os.Lchown(dir, former, -1) })
	return os.Lchown(dir, uid, -1)
}

func (in *installer) daemonOwnsRunDir() bool {
	return slices.ContainsFunc([]string{resolvfile.RunDir, resolvfile.StubFile, resolvfile.UpstreamsFile}, func(path string) bool {
		return in.isDaemons(in.owner(path))
	})
}

// leadsToDaemon reports whether the daemon's user decides what path holds.
func (in *installer) leadsToDaemon(path string) bool {
	_, inRunDir, _ := resolvfile.Locate(in.Root, in.place(path))
	return inRunDir && in.daemonOwnsRunDir()
}

// seedRunDir makes sure that the link will not dangle. The daemon then keeps the
// files current.
func (in *installer) seedRunDir(original *resolvfile.File) error {
	seed := in.seedRecorded
	if in.daemonOwnsRunDir() {
		seed = in.seedDaemons
	}
	forContainers := *original
	forContainers.Servers = in.system().Load().InTheClear(original.Servers)
	if err := seed(resolvfile.UpstreamsFile, forContainers.UpstreamsText()); err != nil {
		return err
	}
	if err := seed(resolvfile.StubFile, original.StubText()); err != nil || !in.live || in.DryRun {
		return err
	}
	return resolvfile.HandOver("")
}

func (in *installer) seedRecorded(path, text string) error {
	current, err := in.get(path)
	if err != nil {
		return err
	}
	edited := path == resolvfile.StubFile && strings.Contains(string(current.Data), "by dotlocal") &&
		slices.ContainsFunc(resolvfile.Parse(string(current.Data)).Servers, isStub)
	if isGenerated(current) || edited {
		return nil
	}
	return in.apply(change{Path: path, Component: componentStub, Edit: editGenerated, After: fileNode(text, 0o644)})
}

// seedDaemons replaces a file that the daemon would leave alone as another's.
// Servers that were written through the link may be the only ones that work, so
// they stay in force, but in the daemon's directory and so until the next boot.
func (in *installer) seedDaemons(path, text string) error {
	name, err := rootpath.Entry(in.Root, path)
	if err != nil {
		return err
	}
	data, _ := rootpath.ReadPublic(name, resolvfile.MaxSize)
	written := resolvfile.Parse(string(data))
	written.Servers = slices.DeleteFunc(written.Servers, isStub)
	displaces := path == resolvfile.StubFile && len(written.Servers) > 0
	if resolvfile.IsOurs(string(data)) && !displaces {
		return nil
	}
	in.changes++
	in.printf("write %s\n", path)
	if displaces && in.leadsToDaemon(resolvfile.System) {
		in.notef("%v were written to %s, which the daemon's user can write too, so they are used only until the next boot; if they are yours, put them in %s",
			written.Servers, path, resolvfile.Static)
		err = in.replaceDaemons(resolvfile.Displaced, written.Text())
	}
	return errors.Join(err, in.replaceDaemons(path, text))
}

// replaceDaemons writes a file in RunDir, whatever is in its place. An empty
// text removes it.
func (in *installer) replaceDaemons(path, text string) error {
	name, err := rootpath.Entry(in.Root, path)
	if err != nil || in.DryRun {
		return err
	}
	old, err := rootpath.ReadPublic(name, resolvfile.MaxSize)
	if err == nil {
		in.undo = append(in.undo, func() error {
			_ = resolvfile.Replace(name, string(old)) // the directory may have been taken back
			return nil
		})
	} else if path == resolvfile.Displaced {
		in.undo = append(in.undo, func() error { return os.RemoveAll(name) })
	}
	if info, err := os.Lstat(name); err == nil && (info.IsDir() || text == "") {
		if err := os.RemoveAll(name); err != nil {
			return err
		}
	}
	if text == "" {
		return nil
	}
	return resolvfile.Replace(name, text)
}

// takeRunDirBack removes RunDir if it is the daemon's. systemd-resolved would
// load name servers from files left there, and its clients would connect to a
// socket.
func (in *installer) takeRunDirBack(context.Context) error {
	if !in.daemonOwnsRunDir() {
		return nil
	}
	name, err := rootpath.Entry(in.Root, resolvfile.RunDir)
	if err != nil || in.DryRun {
		return err
	}
	return removeDaemonsDir(name)
}

func removeDaemonsDir(name string) error {
	// A daemon that still runs could refill it for ever, but cannot stop a rename.
	trash, err := os.MkdirTemp(filepath.Dir(name), ".dotlocal-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(trash)
	if os.Rename(name, filepath.Join(trash, filepath.Base(name))) == nil {
		return nil
	}
	return os.RemoveAll(name) // overlayfs renames no directory of a lower layer
}
