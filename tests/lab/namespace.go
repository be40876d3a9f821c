package lab

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// namespaces holds a network, a mount and a UTS namespace open.
type namespaces struct{ net, mnt, uts *os.File }

// newNamespaces makes namespaces that last as long as t, and runs setUp in them.
func newNamespaces(t T, setUp func() error) *namespaces {
	t.Helper()
	Require(t)
	var n namespaces
	t.Cleanup(func() { _ = errors.Join(n.net.Close(), n.mnt.Close(), n.uts.Close()) })
	must(t, "make namespaces", onSpareThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWUTS); err != nil {
			return err
		}
		for name, file := range map[string]**os.File{"net": &n.net, "mnt": &n.mnt, "uts": &n.uts} {
			var err error
			*file, err = os.Open("/proc/thread-self/ns/" + name)
			if err != nil {
				return err
			}
		}
		return setUp()
	}))
	return &n
}

// do runs f on a thread that has joined the namespaces.
func (n *namespaces) do(f func() error) error {
	return onSpareThread(func() error {
		dir, err := unix.Getwd()
		if err != nil {
			return err
		}
		// A thread that shares its root directory cannot change mount namespace.
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return err
		}
		for _, file := range []*os.File{n.net, n.uts, n.mnt} {
			if err := unix.Setns(int(file.Fd()), 0); err != nil {
				return fmt.Errorf("join %s: %w", file.Name(), err)
			}
		}
		if err := unix.Chdir(dir); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		return f()
	})
}

// onSpareThread runs f on a thread that is destroyed afterwards.
func onSpareThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		err := errors.New("the function did not return")
		defer func() { result <- err }()
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			err = f()
			return
		}
		// The main thread cannot end, and /proc/self describes it. Holding it
		// here sends the next goroutine elsewhere.
		defer runtime.UnlockOSThread()
		err = onSpareThread(f)
	}()
	return <-result
}
