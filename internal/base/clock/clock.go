// Package clock tells the time by which records expire.
package clock

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// origin keeps readings far from the zero Time, which means "unset".
const origin = 1 << 30

// Now reads CLOCK_BOOTTIME. Unlike Go's monotonic clock it runs during suspend,
// and unlike the wall clock it never steps. Only differences between readings
// have meaning: never mix them with time.Now, or use them as I/O deadlines.
func Now() time.Time {
	var ts unix.Timespec
	// A raw call: this never blocks, and an ordinary one wakes the runtime's monitor.
	if _, _, errno := unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_BOOTTIME, uintptr(unsafe.Pointer(&ts)), 0); errno != 0 {
		panic("CLOCK_BOOTTIME: " + errno.Error()) // in every kernel that Go supports
	}
	sec, nsec := ts.Unix()
	return time.Unix(origin+sec, nsec)
}

// Earliest returns the earlier of two deadlines, where zero means never.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// Latest returns the later of two times.
func Latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
