package install

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/rootpath"
)

// maxFileSize bounds the files that are edited, since the record holds copies.
const maxFileSize = 1 << 20

type kind string

const (
	absent    kind = ""
	regular   kind = "file"
	symlink   kind = "symlink"
	directory kind = "directory"
)

// A node is all that there is to restore about one path.
type node struct {
	Kind   kind              `json:"kind,omitempty"`
	Data   []byte            `json:"data,omitempty"`
	Target string            `json:"target,omitempty"`
	Mode   uint32            `json:"mode,omitempty"`
	UID    int               `json:"uid,omitempty"`
	GID    int               `json:"gid,omitempty"`
	Xattrs map[string][]byte `json:"xattrs,omitempty"` // ACLs and the SELinux label
}

func fileNode(text string, mode uint32) node {
	return node{Kind: regular, Data: []byte(text), Mode: mode, UID: os.Geteuid(), GID: os.Getegid()}
}

func linkNode(target string) node {
	return node{Kind: symlink, Target: target, UID: os.Geteuid(), GID: os.Getegid()}
}

// withText returns a file that holds text and, if n is a file, has n's mode
// and owner.
func (n node) withText(text string) node {
	if n.Kind != regular {
		return fileNode(text, 0o644)
	}
	n.Data = []byte(text)
	return n
}

func (n node) sameContent(o node) bool {
	return n.Kind == o.Kind && n.Target == o.Target && bytes.Equal(n.Data, o.Data)
}

func (n node) sameAccess(o node) bool { return n.Mode == o.Mode && n.UID == o.UID && n.GID == o.GID }

func (n node) equal(o node) bool { return n.sameContent(o) && n.sameAccess(o) }

// readNode does not follow a final symlink.
func readNode(name string) (node, error) {
	info, err := os.Lstat(name)
	if rootpath.IsAbsent(err) {
		return node{}, nil
	}
	if err != nil {
		return node{}, err
	}
	stat := info.Sys().(*syscall.Stat_t)
	n := node{UID: int(stat.Uid), GID: int(stat.Gid), Xattrs: readXattrs(name)}
	switch info.Mode().Type() {
	case fs.ModeDir:
		return node{Kind: directory}, nil
	case fs.ModeSymlink:
		n.Kind = symlink
		n.Target, err = os.Readlink(name)
	case 0:
		n.Kind, n.Mode = regular, stat.Mode&0o7777
		n.Data, err = readData(name, maxFileSize)
	default:
		err = fmt.Errorf("%s is not a regular file", name)
	}
	return n, err
}

func readData(name string, limit int) ([]byte, error) {
	f, err := os.OpenFile(name, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", name, limit)
	}
	return data, err
}

func readXattrs(name string) map[string][]byte {
	buf := make([]byte, 64<<10) // the kernel's limit for a list or a value
	size, err := unix.Llistxattr(name, buf)
	if err != nil || size == 0 {
		return nil
	}
	attrs := map[string][]byte{}
	for attr := range strings.SplitSeq(string(buf[:size-1]), "\x00") {
		if size, err := unix.Lgetxattr(name, attr, buf); err == nil {
			attrs[attr] = bytes.Clone(buf[:size])
		}
	}
	return attrs
}

// tempName is fixed, so that the next run clears what a killed one left.
func tempName(name string) string {
	return filepath.Join(filepath.Dir(name), "."+filepath.Base(name)+".dotlocal-new")
}

// writeNode makes name be n, in one step that survives a crash. A directory
// is removed only if it is empty.
func writeNode(name string, n node) error {
	var err error
	switch n.Kind {
	case absent:
		if err = os.Remove(name); rootpath.IsAbsent(err) || errors.Is(err, unix.ENOTEMPTY) {
			return nil
		}
	case directory:
		err = rootpath.MkdirAll(name)
	default:
		err = replace(name, n)
	}
	if errors.Is(err, unix.EPERM) && os.Geteuid() == 0 {
		return fmt.Errorf("%w; if %s is immutable, run chattr -i on it", err, name)
	}
	if err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(name))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func replace(name string, n node) error {
	temp := tempName(name)
	_ = os.Remove(temp) // if it stays, creating it fails
	defer os.Remove(temp)
	var err error
	switch {
	case n.Kind == symlink:
		if err = os.Symlink(n.Target, temp); err == nil {
			err = os.Lchown(temp, n.UID, n.GID)
		}
	case isMountPoint(name):
		// Containers bind resolv.conf, and a mount point cannot be replaced.
		return writeFile(name, unix.O_NOFOLLOW, n)
	default:
		err = writeFile(temp, os.O_CREATE|os.O_EXCL, n)
	}
	if err != nil {
		return err
	}
	for attr, value := range n.Xattrs {
		_ = unix.Lsetxattr(temp, attr, value, 0) // some belong to the kernel
	}
	return os.Rename(temp, name)
}

func writeFile(name string, flag int, n node) error {
	f, err := os.OpenFile(name, os.O_WRONLY|flag, 0o600)
	if err != nil {
		return err
	}
	// Truncating last keeps a file that is written in place from being empty.
	if _, err = f.Write(n.Data); err == nil {
		err = errors.Join(f.Truncate(int64(len(n.Data))), f.Chown(n.UID, n.GID), unix.Fchmod(int(f.Fd()), n.Mode), f.Sync())
	}
	return errors.Join(err, f.Close())
}

func isMountPoint(name string) bool {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, name, unix.AT_SYMLINK_NOFOLLOW, 0, &stat)
	return err == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}
