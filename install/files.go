package install

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/host/resolvfile"
)

// The marks around what dotlocal adds to a file that is the admin's.
const (
	blockStart = "# BEGIN dotlocal\n"
	blockEnd   = "# END dotlocal\n"
)

// get returns what is at path, or in a dry run what would be by now.
func (in *installer) get(path string) (node, error) {
	path = in.place(path)
	if n, ok := in.pretended[path]; ok {
		return n, nil
	}
	name, err := rootpath.Entry(in.Root, path)
	if err != nil {
		return node{}, err
	}
	return readNode(name)
}

// exists follows symlinks.
func (in *installer) exists(path string) bool {
	name, err := rootpath.Follow(in.Root, path)
	if err == nil {
		_, err = os.Stat(name)
	}
	return err == nil
}

// firstExisting returns the first of dirs that has name in it, joined, or "".
func (in *installer) firstExisting(name string, dirs ...string) string {
	for _, dir := range dirs {
		if path := filepath.Join(dir, name); in.exists(path) {
			return path
		}
	}
	return ""
}

// glob returns the paths in dir whose names match pattern.
func (in *installer) glob(dir, pattern string) []string {
	name, err := rootpath.Follow(in.Root, dir)
	if err != nil {
		return nil
	}
	entries, _ := os.ReadDir(name)
	var paths []string
	for _, entry := range entries {
		if ok, _ := filepath.Match(pattern, entry.Name()); ok {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}

// write replaces from by to, and notes how to roll that back.
func (in *installer) write(path string, from, to node) error {
	path = in.place(path)
	if in.DryRun {
		in.pretended[path] = to
		return nil
	}
	name, err := rootpath.Entry(in.Root, path)
	if err == nil {
		err = writeNode(name, to)
	}
	if err == nil {
		in.undo = append(in.undo, func() error { return writeNode(name, from) })
	}
	return err
}

// clearTemp removes what a run that was killed while writing path left.
func (in *installer) clearTemp(path string) error {
	path = in.place(path)
	if n, err := in.get(tempName(path)); err != nil || n.Kind == absent {
		return err
	}
	return in.write(tempName(path), node{}, node{})
}

// put makes path be n, and says so.
func (in *installer) put(path string, n node) error {
	path = in.place(path)
	current, err := in.get(path)
	if err != nil || current.equal(n) {
		return err
	}
	in.changes++
	switch {
	case in.DryRun:
		in.printf("%s", diff(path, current, n))
	case n.Kind == absent:
		in.printf("remove %s\n", path)
	case n.Kind == symlink:
		in.printf("link %s -> %s\n", path, n.Target)
	default:
		in.printf("write %s\n", path)
	}
	return in.write(path, current, n)
}

func diff(path string, from, to node) string {
	show := func(n node) (label, text string) {
		switch n.Kind {
		case absent:
			return "/dev/null", ""
		case symlink:
			return path, "symbolic link to " + n.Target + "\n"
		default:
			return path, string(n.Data)
		}
	}
	fromLabel, fromText := show(from)
	toLabel, toText := show(to)
	return udiff.Unified(fromLabel, toLabel, fromText, toText)
}

// missingDirs returns the directories above path that have to be made, and
// enters them in the record.
func (in *installer) missingDirs(path string) []string {
	var dirs []string
	for dir := filepath.Dir(path); !in.exists(dir) && dir != "/"; dir = filepath.Dir(dir) {
		dirs = slices.Insert(dirs, 0, dir)
	}
	for _, dir := range dirs {
		if !slices.Contains(in.record.Dirs, dir) {
			in.record.Dirs = append(in.record.Dirs, dir)
		}
	}
	return dirs
}

func (in *installer) makeDirs(dirs []string) error {
	for _, dir := range dirs {
		if err := in.write(dir, node{}, node{Kind: directory}); err != nil {
			return err
		}
	}
	return nil
}

// apply records c and then makes it. c.Before is filled in here.
func (in *installer) apply(c change) error {
	current, err := in.get(c.Path)
	if err != nil || current.sameContent(c.After) {
		return err
	}
	if current.Kind == directory {
		return fmt.Errorf("%s is a directory", c.Path)
	}
	c.Before = current
	old := in.record.find(c.Path)
	switch {
	case old == nil:
	case old.wrote(current) && c.Edit == editWhole:
		c.Before, c.Earlier = old.Before, &current
	case old.wrote(current), c.Edit == editGenerated, c.isResolvConf() && (isGenerated(current) || isStubLink(current)):
		c.Before = old.Before
	case in.refreshing && current.Kind == absent && c.After.Kind == regular && c.Edit != editOwner:
		return nil
	case c.Edit == editBlock && current.Kind == regular:
		c.Before = current.withText(withoutBlock(string(current.Data)))
	case c.Edit == editWhole && current.Kind != absent && !current.sameContent(old.Before) && filepath.Base(current.Target) != "resolvectl":
		in.notef("%s was edited, and is left as it is", c.Path)
		return nil
	}
	if old != nil {
		*old = c
	} else {
		in.record.Changes = append(in.record.Changes, c)
	}
	dirs := in.missingDirs(c.Path)
	if err := in.saveRecord(); err != nil {
		return err
	}
	if err := in.makeDirs(dirs); err != nil {
		return err
	}
	return in.put(c.Path, c.After)
}

// add installs a whole file or link.
func (in *installer) add(which component, path string, n node) error {
	return in.apply(change{Path: path, Component: which, Edit: editWhole, After: n})
}

// target returns the file that path leads to, so that editing it leaves a
// symlink in place.
func (in *installer) target(path string) (string, node, error) {
	path, err := rootpath.Walk(in.Root, path, nil)
	if err != nil {
		return "", node{}, err
	}
	n, err := in.get(path)
	return path, n, err
}

// addBlock puts marked lines at the end of a file, which gets mode if it is new.
func (in *installer) addBlock(path, lines string, mode uint32) error {
	path, n, err := in.target(path)
	if err != nil {
		return err
	}
	if n.Kind == absent {
		n = fileNode("", mode)
	}
	block := blockStart + lines + blockEnd
	if strings.Contains(string(n.Data), block) {
		return nil
	}
	return in.apply(change{Path: path, Component: componentStub, Edit: editBlock, After: n.withText(endLine(withoutBlock(string(n.Data))) + block)})
}

func withoutBlock(text string) string {
	before, rest, _ := strings.Cut(text, blockStart)
	if _, after, ok := strings.Cut(rest, blockEnd); ok {
		return before + after
	}
	return text
}

func endLine(text string) string {
	if text == "" || strings.HasSuffix(text, "\n") {
		return text
	}
	return text + "\n"
}

// undone returns what c.Path should be without c: what it was before, with
// whatever has been changed since.
func (in *installer) undone(c change) (node, error) {
	current, err := in.get(c.Path)
	switch {
	case err != nil:
		return current, err
	case c.isResolvConf():
		return in.undoneResolvConf(c, current)
	case c.Edit == editGenerated && (in.isDaemons(c.Before.UID) || !in.exists(resolvfile.RunDir)):
		// The first release recorded what the daemon had put there, too.
		return node{}, nil
	case c.Edit == editGenerated:
		return c.Before, nil
	case current.sameContent(c.After) && current.Kind == regular && c.Before.Kind == regular && !current.sameAccess(c.After):
		return current.withText(string(c.Before.Data)), nil
	case c.wrote(current):
		return c.Before, nil
	case current.sameContent(c.Before), current.Kind == absent:
		return current, nil
	case c.Edit == editOwner && current.Kind == regular:
		return current.withText(withoutOwner(string(current.Data))), nil
	}
	in.notef("%s has changed since it was installed; the changes are kept", c.Path)
	switch {
	case current.Kind != regular:
	case c.Edit == editHostsLine:
		current.Data = nsswitch.Remove(current.Data)
	case c.Edit == editBlock:
		current.Data = []byte(withoutBlock(string(current.Data)))
	}
	return current, nil
}

// revert undoes the changes that match, newest first. They stay in the record
// until it is saved without them, so that a killed run can be repeated.
func (in *installer) revert(match func(change) bool) error {
	for _, c := range slices.Backward(in.record.Changes) {
		if !match(c) {
			continue
		}
		n, err := in.undone(c)
		if err == nil {
			err = in.put(c.Path, n)
		}
		if err == nil {
			err = in.clearTemp(c.Path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func inComponent(which component) func(change) bool {
	return func(c change) bool { return c.Component == which }
}

// remove undoes a component and drops it from the record.
func (in *installer) remove(which component) error { return in.removeIf(inComponent(which)) }

func (in *installer) removeIf(match func(change) bool) error {
	if !slices.ContainsFunc(in.record.Changes, match) {
		return nil
	}
	if err := in.revert(match); err != nil {
		return err
	}
	in.record.Changes = slices.DeleteFunc(in.record.Changes, match)
	return in.saveRecord()
}

func atPath(path string) func(change) bool {
	return func(c change) bool { return c.Path == path }
}

// removeDirs removes the directories that Install made, if they are empty.
func (in *installer) removeDirs() error {
	for _, dir := range slices.Backward(in.record.Dirs) {
		if n, _ := in.get(dir); n.Kind == directory {
			if err := in.write(dir, n, node{}); err != nil {
				return err
			}
		}
	}
	return nil
}
