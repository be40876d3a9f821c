// Package privilege lets a daemon that was started as root give that up.
package privilege

import (
	"errors"
	"fmt"
	"os/user"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	userName = "dotlocal"
	// spareID serves where there is no such user. Neither Debian nor systemd gives
	// it out, whereas all kinds of programs share nobody's.
	spareID = 65530
)

// User is who the daemon becomes.
type User struct{ UID, GID int }

// DaemonUser returns the user dotlocal, or else an ID that no one has.
func DaemonUser() User {
	if u, err := user.Lookup(userName); err == nil {
		uid, uidErr := strconv.Atoi(u.Uid)
		gid, gidErr := strconv.Atoi(u.Gid)
		if uidErr == nil && gidErr == nil && uid != 0 {
			return User{uid, gid}
		}
	}
	return User{spareID, spareID}
}

// Unavailable reports whether err means that the process cannot become another
// user at all: its user namespace maps only root, or it lacks the capability.
func Unavailable(err error) bool {
	return errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EPERM)
}

// Become makes u the user of every thread, for good. It keeps only the right to
// bind low ports, which a reload that adds a listener needs.
func (u User) Become() error {
	if err := syscall.Setgroups(nil); err != nil {
		return fmt.Errorf("clear groups: %w", err)
	}
	if err := syscall.Setresgid(u.GID, u.GID, u.GID); err != nil {
		return fmt.Errorf("become group %d: %w", u.GID, err)
	}
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var had [2]unix.CapUserData
	if err := unix.Capget(&header, &had[0]); err != nil {
		return fmt.Errorf("read capabilities: %w", err)
	}
	// A build with cgo, such as the race detector's, cannot reach all of its
	// threads. It keeps no capability.
	keep := prctl(unix.PR_SET_KEEPCAPS) == 0
	if err := syscall.Setresuid(u.UID, u.UID, u.UID); err != nil {
		return fmt.Errorf("become user %d: %w", u.UID, err)
	}
	if !keep {
		return nil
	}
	bind := had[0].Permitted & (1 << unix.CAP_NET_BIND_SERVICE)
	caps := [2]unix.CapUserData{{Effective: bind, Permitted: bind}}
	_, _, errno := syscall.AllThreadsSyscall(unix.SYS_CAPSET, uintptr(unsafe.Pointer(&header)), uintptr(unsafe.Pointer(&caps[0])), 0)
	if errno == 0 {
		errno = prctl(unix.PR_SET_NO_NEW_PRIVS)
	}
	if errno != 0 {
		return fmt.Errorf("drop capabilities: %s", errno.Error())
	}
	return nil
}

func prctl(option uintptr) syscall.Errno {
	_, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, option, 1, 0, 0, 0, 0)
	return errno
}
