package doctor

import (
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/config"
)

// safeToRead reports whether a configuration file may be read on the daemon's
// word. One that was taken over could name a secret, which an error would quote,
// or a file of its own, which would have us read further files and send queries.
// So the file must be public, and out of the hands of all but root and ourselves.
func safeToRead(path string) bool {
	if path == config.DefaultPath {
		return true
	}
	safe := filepath.IsAbs(path)
	check := func(name string) {
		info, err := os.Lstat(name)
		if err != nil {
			return // whoever could make it is judged by its directory
		}
		const othersRead, othersSearch, othersWrite = 0o004, 0o001, 0o022
		owner, mode := int(info.Sys().(*syscall.Stat_t).Uid), info.Mode()
		public := mode.IsRegular() && mode&othersRead != 0 || mode.IsDir() && mode&othersSearch != 0
		ours := owner == 0 || owner == os.Geteuid()
		safe = safe && ours && (mode.Type() == fs.ModeSymlink || public && mode&othersWrite == 0)
	}
	for _, name := range []string{path, config.DropInDir(path)} {
		if _, err := rootpath.Walk("", name, check); err != nil {
			return false
		}
	}
	return safe
}
