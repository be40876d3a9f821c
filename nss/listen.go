package nss

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrInUse means that another program, such as Avahi, serves the socket.
var ErrInUse = errors.New("another program is serving it")

// Listen makes a socket at path that every user may connect to, whatever the
// umask. It replaces a socket that nobody serves; a live one gives ErrInUse.
// Closing the listener removes the socket, unless it has been replaced since.
func Listen(path string) (net.Listener, error) {
	ln, err := listen(path)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", path, err)
	}
	return ln, nil
}

func listen(path string) (*pathListener, error) {
	dir := filepath.Dir(path)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o755)); err != nil {
			return nil, err
		}
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	ln, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: path})
	if err != nil {
		return nil, err
	}
	ln.SetUnlinkOnClose(false)
	made, err := openToAll(path)
	if err != nil {
		return nil, errors.Join(err, ln.Close())
	}
	return &pathListener{UnixListener: ln, path: path, made: made}, nil
}

// openToAll sets the mode of a new socket through a descriptor. The directory
// may be another user's, who can put a link in the socket's place at any time.
func openToAll(path string) (fs.FileInfo, error) {
	const mode = 0o666
	f, err := os.OpenFile(path, unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if stat := info.Sys().(*syscall.Stat_t); info.Mode().Type() != fs.ModeSocket || int(stat.Uid) != os.Geteuid() || stat.Nlink != 1 {
		return nil, errors.New("the socket was replaced as soon as it was made")
	}
	// The first way needs Linux 6.6, and the second /proc.
	if unix.Fchmodat(int(f.Fd()), "", mode, unix.AT_EMPTY_PATH) == nil {
		return info, nil
	}
	return info, os.Chmod(fmt.Sprintf("/proc/self/fd/%d", f.Fd()), mode)
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.Dial("unix", path)
	switch {
	case err == nil:
		_ = conn.Close()
		return ErrInUse
	case errors.Is(err, syscall.EAGAIN): // served, with a full backlog
		return ErrInUse
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	}
	return err
}

type pathListener struct {
	*net.UnixListener
	path string
	made fs.FileInfo
}

// Close leaves alone the socket of an Avahi that started after us.
func (l *pathListener) Close() error {
	if now, err := os.Lstat(l.path); err == nil && os.SameFile(now, l.made) && now.ModTime().Equal(l.made.ModTime()) {
		_ = os.Remove(l.path) // the next Listen copes with a socket left behind
	}
	return l.UnixListener.Close()
}
