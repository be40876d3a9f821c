package lab

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// errNoLab is set, before any test starts, when tests run outside the lab.
var errNoLab error

// MainOrPure is [Main] for a package that has pure tests too. Where namespaces
// are not to be had, it still runs the tests, and those that call [Require] or
// make a host or a link are skipped.
//
// The process can then open no socket, so a test that forgets Require fails
// and sends nothing. Files have no such guard.
func MainOrPure(m interface{ Run() int }, needs ...Packages) {
	err := enter(needs)
	if !errors.Is(err, errNoNamespaces) {
		runEntered(m, err)
	}
	if denied := denySockets(); denied != nil {
		runEntered(m, fmt.Errorf("%w, nor deny sockets: %w", err, denied))
	}
	errNoLab = err
	fmt.Println("lab: only pure tests run, and sockets are denied:", err)
	os.Exit(m.Run())
}

// Require ends a test that is outside the lab, as [Unavailable] does. Under
// [MainOrPure], call it before opening a socket or touching /etc or /run.
func Require(t T) {
	t.Helper()
	switch {
	case errNoLab != nil:
		Unavailable(t, "needs the lab: %v", errNoLab)
	case !inside():
		t.Fatalf("not inside the lab: call lab.Main from TestMain, or lab.Run from main")
	}
}

// denySockets makes socket(2) fail in every thread and child. It takes no privilege.
func denySockets() error {
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the system call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_SOCKET, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EACCES)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}

	runtime.LockOSThread() // Both calls must be one thread's.
	defer runtime.UnlockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	thread, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&filter)))
	switch {
	case errno != 0:
		return errno
	case thread != 0:
		return fmt.Errorf("thread %d cannot take the filter", thread)
	}
	return nil
}
