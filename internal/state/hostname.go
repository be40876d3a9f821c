package state

import (
	"context"
	"os"
)

// WatchHostname calls changed when the machine's name may have changed, until
// ctx ends. The kernel wakes those who poll its file, so this costs no wake-ups.
func WatchHostname(ctx context.Context, changed func()) error {
	f, err := os.Open("/proc/sys/kernel/hostname")
	if err != nil {
		return err
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { _ = f.Close() })()
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	err = raw.Read(func(uintptr) bool {
		changed()
		return false
	})
	if ctx.Err() == nil {
		return err
	}
	return nil
}
