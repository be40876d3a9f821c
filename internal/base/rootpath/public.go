package rootpath

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
)

// ReadPublic reads a file in a directory that another user can write. That user
// may have put anything there, so name must be a regular file, not a link to
// one, and readable by all: root then learns nothing that the user could not.
func ReadPublic(name string, limit int64) ([]byte, error) {
	f, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Mode()&0o004 == 0 {
		return nil, &fs.PathError{Op: "read", Path: name, Err: errors.New("not a regular file that every user can read")}
	}
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if int64(len(data)) > limit {
		return nil, &fs.PathError{Op: "read", Path: name, Err: fmt.Errorf("larger than the limit of %d bytes", limit)}
	}
	return data, err
}
