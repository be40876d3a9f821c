package resolvconf

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/host/resolvfile"
)

// Prepare gives the directory of the generated files to the owner of
// /run/dotlocal, so that Publish works without privilege. It does nothing unless
// called as root, or where the files are another program's.
func (sys System) Prepare() error {
	if !sys.publishes() || os.Geteuid() != 0 {
		return nil
	}
	if err := resolvfile.HandOver(sys.Root); err != nil {
		return fmt.Errorf("prepare %s: %w", resolvfile.RunDir, err)
	}
	return nil
}

// Publish brings the generated files up to date: the one that an installed
// /etc/resolv.conf links to, which carries snap's search list and options, and
// the one from which container engines take the real servers, here upstreams,
// less those that must not be asked in the clear.
//
// It does nothing unless IsSelf claims 127.0.0.53:53, and it never replaces a
// file that another program wrote or edited. It calls Prepare first.
func (sys System) Publish(snap *Snapshot, upstreams []netip.AddrPort) error {
	if err := sys.Prepare(); err != nil || !sys.publishes() {
		return err
	}
	if dir, err := rootpath.Follow(sys.Root, resolvfile.RunDir); err != nil || unix.Access(dir, unix.W_OK) != nil {
		return err // If nobody gave it to us, nothing relies on the files.
	}
	forContainers := resolvfile.File{Servers: snap.InTheClear(upstreams), Search: snap.Search(), Options: snap.options, Sortlist: snap.sortlist}
	if snap.Front != "" && snap.Behind != nil {
		// The front adds the stub file's search list to its own. If that came
		// back here, no domain would ever leave it.
		snap = snap.Behind
	}
	forStub := resolvfile.File{Search: snap.Search(), Options: snap.stubOptions(len(upstreams)), Sortlist: snap.sortlist, Resolved: sys.Resolved}
	return errors.Join(sys.update(resolvfile.StubFile, forStub.StubText()), sys.update(resolvfile.UpstreamsFile, forContainers.UpstreamsText()))
}

// publishes is false, among other cases, in systemd-resolved's directory.
func (sys System) publishes() bool {
	if sys.IsSelf == nil || !sys.IsSelf(resolvfile.Stub) {
		return false
	}
	_, _, ours := sys.readGenerated(resolvfile.UpstreamsFile)
	return ours
}

// readGenerated reports whether path is absent or an unedited file of ours.
func (sys System) readGenerated(path string) (name, text string, ours bool) {
	name, err := rootpath.Entry(sys.Root, path)
	if err != nil {
		return "", "", false
	}
	data, err := rootpath.ReadPublic(name, resolvfile.MaxSize)
	return name, string(data), errors.Is(err, fs.ErrNotExist) || resolvfile.IsOurs(string(data))
}

func (sys System) update(path, text string) error {
	name, old, ours := sys.readGenerated(path)
	if !ours || old == text {
		return nil
	}
	return resolvfile.Replace(name, text)
}
