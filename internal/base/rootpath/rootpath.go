// Package rootpath resolves paths as the kernel would inside a chroot, so that
// an absolute symlink in an image never leads to the running machine's files.
// (os.Root refuses such links instead, and /etc/resolv.conf often is one.)
package rootpath

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// maxLinks is Linux's limit on the symlinks in one lookup.
const maxLinks = 40

// Walk follows every symlink in path, taking root as "/", and returns where it
// ends, relative to root. The end need not exist. If visit is not nil, it gets
// each entry on the way just before that entry is examined.
func Walk(root, path string, visit func(name string)) (string, error) {
	at, rest, links := "/", path, 0
	for rest != "" {
		var part string
		part, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(at, part)
		if part == "" || part == "." || part == ".." {
			at = next
			continue
		}
		if visit != nil {
			visit(next)
		}
		target, err := os.Readlink(filepath.Join(root, next))
		if err != nil {
			at = next // not a link; whoever opens it learns more
			continue
		}
		links++
		if links > maxLinks {
			return "", &fs.PathError{Op: "resolve", Path: path, Err: syscall.ELOOP}
		}
		if filepath.IsAbs(target) {
			at = "/"
		}
		rest = target + "/" + rest
	}
	return at, nil
}

// Follow returns the name by which this process reaches what path leads to
// inside root.
func Follow(root, path string) (string, error) {
	end, err := Walk(root, path, nil)
	return filepath.Join(root, end), err
}

// Entry is like Follow, but leaves a final symlink alone.
func Entry(root, path string) (string, error) {
	dir, err := Follow(root, filepath.Dir(path))
	return filepath.Join(dir, filepath.Base(path)), err
}

// IsAbsent reports whether err says that a path names nothing.
func IsAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// MkdirAll makes dir and its missing parents readable by all, whatever the
// umask: every program on the machine must be able to reach resolv.conf.
func MkdirAll(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := MkdirAll(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return os.Chmod(dir, 0o755)
}
