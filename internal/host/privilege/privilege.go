// Package privilege lets a daemon that was started as root give that up.
package privilege

import (
	"fmt"
	"os"
	"os/user"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// UserName is the account that the packages make for the daemon.
	UserName = "dotlocal"
	// SpareID serves where there is no such user. Neither Debian nor systemd gives
	// it out, whereas all kinds of programs share nobody's.
	SpareID = 65530
)

// User is who the daemon becomes.
type User struct{ UID, GID int }

// DaemonUser returns the user dotlocal, or else an ID that no one has.
func DaemonUser() User {
	if u, ok := lookup(UserName); ok {
		return u
	}
	return User{SpareID, SpareID}
}

// Nobody returns the user nobody, if the machine has one.
func Nobody() (User, bool) { return lookup("nobody") }

// lookup takes no account that has root's user or group.
func lookup(name string) (User, bool) {
	u, err := user.Lookup(name)
	if err != nil {
		return User{}, false
	}
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	return User{uid, gid}, uidErr == nil && gidErr == nil && uid != 0 && gid != 0
}

// RootIsAlone reports whether the process's user namespace has one user only, as
// the one has that an ordinary user makes with "unshare -r".
func RootIsAlone() bool {
	text, _ := os.ReadFile("/proc/self/uid_map")
	fields := strings.Fields(string(text))
	return len(fields) == 3 && fields[2] == "1"
}

// Become makes u the user of every thread, for good, and then calls Confine.
func (u User) Become() error {
	// Some namespaces forbid the call even where it would change nothing.
	if groups, err := syscall.Getgroups(); err != nil || len(groups) > 0 {
		if err := syscall.Setgroups(nil); err != nil {
			return fmt.Errorf("clear groups: %w", err)
		}
	}
	if err := syscall.Setresgid(u.GID, u.GID, u.GID); err != nil {
		return fmt.Errorf("become group %d: %w", u.GID, err)
	}
	if err := onThreads(unix.SYS_PRCTL, unix.PR_SET_KEEPCAPS, 1); err != nil {
		return fmt.Errorf("keep the right to bind low ports: %w", err)
	}
	if err := syscall.Setresuid(u.UID, u.UID, u.UID); err != nil {
		return fmt.Errorf("become user %d: %w", u.UID, err)
	}
	return Confine()
}

// Confine gives up every capability but the right to bind low ports. In a build
// with cgo, such as the race detector's, only the calling goroutine has that
// right after Become.
func Confine() error {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var had [2]unix.CapUserData
	if err := unix.Capget(&header, &had[0]); err != nil {
		return fmt.Errorf("read capabilities: %w", err)
	}
	bind := had[0].Permitted & (1 << unix.CAP_NET_BIND_SERVICE)
	caps := [2]unix.CapUserData{{Effective: bind, Permitted: bind}}
	if err := onThreads(unix.SYS_CAPSET, uintptr(unsafe.Pointer(&header)), uintptr(unsafe.Pointer(&caps[0]))); err != nil {
		return fmt.Errorf("drop capabilities: %w", err)
	}
	if err := onThreads(unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1); err != nil {
		return fmt.Errorf("forbid new privileges: %w", err)
	}
	return nil
}

// onThreads makes a system call on every thread. A build with cgo cannot reach
// them all, so there it ties the goroutine to its thread, and calls on that one.
//
//go:uintptrescapes
func onThreads(trap, a1, a2 uintptr) error {
	_, _, errno := syscall.AllThreadsSyscall6(trap, a1, a2, 0, 0, 0, 0)
	if errno == syscall.ENOTSUP {
		runtime.LockOSThread()
		_, _, errno = syscall.RawSyscall6(trap, a1, a2, 0, 0, 0, 0)
	}
	if errno != 0 {
		return errno
	}
	return nil
}
