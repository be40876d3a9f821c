package install

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"

	"dotlocal/internal/base/rootpath"
)

const (
	// recordPath is in /etc beside what it describes, and out of the reach of
	// the daemon's user: root acts on what it says.
	recordPath    = "/etc/dotlocal/install.json"
	recordVersion = 1
	maxRecordSize = 32 << 20
)

// A record lists what Install changed, oldest first. Each change is saved
// before it is made, so the record covers a run that was killed.
type record struct {
	Version int      `json:"version"`
	Changes []change `json:"changes"`
	// Dirs were made by Install, parents first.
	Dirs []string `json:"directories,omitempty"`
	// User says that Install made the daemon's account.
	User bool `json:"user,omitempty"`
	// Stopped are the units that ran until Avahi was replaced.
	Stopped []string `json:"stopped,omitempty"`
}

// A change is one path, before and after.
type change struct {
	Path      string    `json:"path"`
	Component component `json:"part"`
	Edit      edit      `json:"edit"`
	Before    node      `json:"before"`
	After     node      `json:"after"`
	// Earlier is the version of ours that After replaces, which a run that was
	// killed may have left in place.
	Earlier *node `json:"earlier,omitempty"`
}

// wrote reports whether n is as Install made it.
func (c change) wrote(n node) bool {
	return n.sameContent(c.After) || c.Earlier != nil && n.sameContent(*c.Earlier)
}

// A component is a set of changes that come and go together.
type component string

const (
	componentCommon  component = "common"
	componentStub    component = "stub"     // not with --nss-only
	componentNSSOnly component = "nss-only" // only with it
	componentPurge   component = "purge"    // until libnss-mdns is purged
	componentAvahi   component = "avahi"    // from --replace-avahi until Uninstall
	// These two follow the keys under [bus], whoever has set them.
	componentBus       component = "bus"
	componentBusPolicy component = "bus-policy"
)

// An edit says how to undo a change to a file that has changed again since.
type edit string

const (
	editWhole      edit = "whole" // the later version stays
	editHostsLine  edit = "hosts-line"
	editBlock      edit = "block"
	editOwner      edit = "polkit-owner"
	editResolvConf edit = "resolv.conf"
	// editLink is for resolv.conf too. Releases that know only directLink take
	// it for editWhole, and so can still uninstall.
	editLink      edit = "resolv.conf-link"
	editGenerated edit = "generated" // the daemon rewrites it
)

func (c change) isResolvConf() bool { return c.Edit == editResolvConf || c.Edit == editLink }

func (r *record) find(path string) *change {
	if i := slices.IndexFunc(r.Changes, atPath(path)); i >= 0 {
		return &r.Changes[i]
	}
	return nil
}

func (r *record) has(which component) bool { return slices.ContainsFunc(r.Changes, inComponent(which)) }

// loadRecord leaves in.record.Version at 0 if dotlocal is not installed.
func (in *installer) loadRecord() error {
	name, err := rootpath.Entry(in.Root, recordPath)
	if err != nil {
		return err
	}
	data, err := readData(name, maxRecordSize)
	if rootpath.IsAbsent(err) {
		return nil
	}
	if err != nil {
		return err
	}
	in.record, err = parseRecord(data)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	in.saved = fileNode(string(data), 0o600)
	return nil
}

func parseRecord(data []byte) (record, error) {
	var r record
	err := json.Unmarshal(data, &r)
	if r.Version > recordVersion {
		return r, fmt.Errorf("version %d was written by a newer dotlocal; use that one", r.Version)
	}
	if err != nil {
		return r, fmt.Errorf("the record is damaged (%w); restore it, or undo the installation by hand and delete it", err)
	}
	if r.Version < 1 {
		return r, fmt.Errorf("the record has version %d, not %d", r.Version, recordVersion)
	}
	paths := slices.Clone(r.Dirs)
	for _, c := range r.Changes {
		paths = append(paths, c.Path)
		if !slices.Contains([]kind{absent, regular, symlink}, c.Before.Kind) {
			return r, fmt.Errorf("%q has the unknown kind %q", c.Path, c.Before.Kind)
		}
	}
	for _, path := range paths {
		if !filepath.IsAbs(path) || filepath.Clean(path) != path {
			return r, fmt.Errorf("%q is not a clean absolute path", path)
		}
	}
	return r, nil
}

func (in *installer) saveRecord() error {
	in.record.Version = recordVersion
	dirs := in.missingDirs(recordPath)
	data, err := json.MarshalIndent(in.record, "", "\t")
	if err != nil {
		return err
	}
	if err := in.makeDirs(dirs); err != nil {
		return err
	}
	previous := in.saved
	in.saved = fileNode(string(data)+"\n", 0o600)
	return in.write(recordPath, previous, in.saved)
}
