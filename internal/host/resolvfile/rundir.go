package resolvfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/google/renameio/v2"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/base/textfile"
)

var errLeavesRunDir = errors.New("a link in " + RunDir + " leads out of that directory, and is not followed")

// Locate is rootpath.Follow for a path that may lead into RunDir, as System
// does. RunDir is not root's, so a link there may lead only to a file beside
// it, as systemd-resolved's does.
func Locate(root, path string) (name string, inRunDir bool, err error) {
	runDir, err := rootpath.Walk(root, RunDir, nil)
	if err != nil {
		return "", false, err
	}
	end, err := rootpath.Walk(root, path, func(entry string) {
		inRunDir = inRunDir || strings.HasPrefix(entry, runDir+"/")
	})
	if err == nil && inRunDir && filepath.Dir(end) != runDir {
		err = &fs.PathError{Op: "read", Path: path, Err: errLeavesRunDir}
	}
	return filepath.Join(root, end), inRunDir, err
}

// Read returns the decoded text that path leads to inside root. Whatever the
// owner of RunDir has put there, it reads no file that the owner could not.
func Read(root, path string) (string, error) {
	name, inRunDir, err := Locate(root, path)
	if err != nil {
		return "", err
	}
	if !inRunDir {
		return textfile.Read(name, MaxSize)
	}
	data, err := rootpath.ReadPublic(name, MaxSize)
	if err != nil {
		return "", err
	}
	return textfile.Decode(data)
}

// ReadBytes is Read without the decoding. It cuts a longer file at MaxSize.
func ReadBytes(root, path string) ([]byte, error) {
	name, inRunDir, err := Locate(root, path)
	if err != nil {
		return nil, err
	}
	if inRunDir {
		return rootpath.ReadPublic(name, MaxSize)
	}
	f, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, MaxSize))
}

// Replace puts a file that all can read at name, by a rename. It follows no
// link in name's directory.
func Replace(name, text string) error {
	return renameio.WriteFile(name, []byte(text), 0o644, renameio.WithTempDir(filepath.Dir(name)), renameio.WithStaticPermissions(0o644))
}

// HandOver makes RunDir and gives it to the owner of DaemonDir, if any.
func HandOver(root string) error {
	dir, err := rootpath.Follow(root, RunDir)
	if err == nil {
		err = rootpath.MkdirAll(dir)
	}
	if info, statErr := os.Lstat(filepath.Join(root, DaemonDir)); err == nil && statErr == nil {
		owner := info.Sys().(*syscall.Stat_t)
		err = os.Lchown(dir, int(owner.Uid), int(owner.Gid))
	}
	return err
}
