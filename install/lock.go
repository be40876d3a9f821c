package install

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// lockPath exists only during a run. Any user could lock a file or directory
// that they can open, so only root can open this one.
const lockPath = "/etc/.dotlocal-install.lock"

// lock keeps other runs out until the result is called.
func (in *installer) lock() (unlock func(), err error) {
	name := in.Root + lockPath
	for {
		f, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
		if errors.Is(err, unix.EROFS) {
			return func() {}, nil // no run can change anything
		}
		if err != nil {
			return nil, err
		}
		if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
			f.Close()
			return nil, errors.New("another dotlocal install or uninstall is running")
		}
		// The run before may have removed the file since it was opened.
		var stat unix.Stat_t
		if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
			return nil, errors.Join(err, f.Close())
		}
		if stat.Nlink > 0 {
			return func() {
				os.Remove(name)
				f.Close()
			}, nil
		}
		f.Close()
	}
}
