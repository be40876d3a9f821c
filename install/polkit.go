package install

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"dotlocal/internal/base/rootpath"
)

// polkit answers a user other than root about other users only if the action
// names it as an owner. Of two files that define an action, either may win, so
// ours must have the name of systemd-resolved's, or be that one, edited.
const (
	polkitFile = "org.freedesktop.resolve1.policy"
	// packagedActions is the only place that polkit reads before version 126.
	packagedActions   = "/usr/share/polkit-1/actions/" + polkitFile
	localActions      = "/etc/polkit-1/actions/" + polkitFile
	resolvedGuardPath = dpkgHooks + "/dotlocal-resolved"

	polkitOwner   = "unix-user:" + account
	resolvedOwner = "unix-user:systemd-resolve"
)

// polkitPath returns where the actions belong, or "" on a machine without any.
func (in *installer) polkitPath() string {
	// Only polkitd itself tells its version without being run, as in an image.
	if path := in.firstExisting("polkitd", "/usr/lib/polkit-1", "/usr/libexec"); path != "" {
		name, _ := rootpath.Follow(in.Root, path)
		if program, _ := os.ReadFile(name); bytes.Contains(program, []byte(filepath.Dir(localActions))) {
			return localActions
		}
	}
	if in.exists(filepath.Dir(packagedActions)) {
		return packagedActions
	}
	return ""
}

// polkitChanges keeps the distribution's defaults and translations, if it has any.
func (in *installer) polkitChanges() ([]change, error) {
	path := in.polkitPath()
	if path == "" {
		return nil, nil
	}
	actions := busFile(path)
	for _, source := range slices.Compact([]string{path, packagedActions}) {
		n, err := in.get(source)
		if err != nil {
			return nil, err
		}
		if old := in.record.find(source); old != nil && old.wrote(n) {
			n = old.Before
		}
		if n.Kind == regular {
			actions = n.withText(strings.ReplaceAll(withoutOwner(string(n.Data)), resolvedOwner, polkitOwner+" "+resolvedOwner))
			break
		}
	}
	changes := []change{{Path: path, Edit: editOwner, After: actions}}
	if in.exists(dpkgHooks) && !in.isReadOnly(filepath.Dir(path)) {
		guard := strings.ReplaceAll(in.script("dpkg-resolved.cfg"), "@ACTIONS@", path)
		changes = append(changes, change{Path: resolvedGuardPath, Edit: editWhole, After: fileNode(guard, 0o644)})
	}
	return changes, nil
}

func withoutOwner(actions string) string { return strings.ReplaceAll(actions, polkitOwner+" ", "") }
