package resolvconf

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"dotlocal/internal/resolvfile"
	"dotlocal/internal/rootpath"
	"dotlocal/internal/textfile"
)

// Publish brings the generated files up to date: the one that an installed
// /etc/resolv.conf links to, which carries snap's search list and options, and
// the one from which container engines take the real servers, here upstreams.
//
// It does nothing unless IsSelf claims 127.0.0.53:53, and it never replaces a
// file that another program wrote or edited. Called as root, it first gives
// the files' directory to the owner of /run/dotlocal, so that later calls work
// without privilege.
func (sys System) Publish(snap *Snapshot, upstreams []netip.AddrPort) error {
	if sys.IsSelf == nil || !sys.IsSelf(resolvfile.Stub) {
		return nil
	}
	dir, err := rootpath.Follow(sys.Root, resolvfile.RunDir)
	if err != nil {
		return err
	}
	stubPath := filepath.Join(dir, filepath.Base(resolvfile.StubFile))
	upstreamsPath := filepath.Join(dir, filepath.Base(resolvfile.UpstreamsFile))
	if _, ours := readGenerated(upstreamsPath); !ours {
		return nil // systemd-resolved's directory
	}
	if os.Geteuid() == 0 {
		if err := resolvfile.HandOver(sys.Root); err != nil {
			return fmt.Errorf("prepare %s: %w", resolvfile.RunDir, err)
		}
	}
	if unix.Access(dir, unix.W_OK) != nil {
		return nil //nolint:nilerr // Nobody gave it to us, so nothing relies on the files.
	}
	file := resolvfile.File{Servers: upstreams, Search: snap.Search(), Options: snap.options, Sortlist: snap.sortlist}
	forStub := file
	forStub.Options = snap.stubOptions()
	return errors.Join(update(stubPath, forStub.StubText()), update(upstreamsPath, file.UpstreamsText()))
}

// readGenerated reports whether path is absent or an unedited file of ours.
func readGenerated(path string) (text string, ours bool) {
	info, err := os.Lstat(path)
	if err != nil || !info.Mode().IsRegular() {
		return "", errors.Is(err, fs.ErrNotExist)
	}
	text, _ = textfile.Read(path, resolvfile.MaxSize)
	return text, resolvfile.IsOurs(text)
}

func update(path, text string) error {
	if old, ours := readGenerated(path); !ours || old == text {
		return nil
	}
	return renameio.WriteFile(path, []byte(text), 0o644, renameio.WithTempDir(filepath.Dir(path)), renameio.WithStaticPermissions(0o644))
}
