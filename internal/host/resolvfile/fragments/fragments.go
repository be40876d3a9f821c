// Package fragments stores what DHCP clients and VPNs hand to resolvconf(8).
// The daemon watches the files, so nothing here talks to it.
package fragments

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/base/textfile"
	"dotlocal/internal/host/resolvfile"
)

// maxFragments is far above one for each protocol of each link.
const maxFragments = 1024

// ErrNotFound says that no fragment matches a pattern.
var ErrNotFound = errors.New("no such interface")

// validName admits any sane interface name with its suffixes, and no path.
var validName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[\w@+=][\w@+=.:-]*$`) })

const maxName = 128

func isValidName(name string) bool { return len(name) <= maxName && validName().MatchString(name) }

// A Store holds the fragments of the system at Root.
type Store struct{ Root string }

// A Fragment is one caller's servers and domains, in resolv.conf's format.
type Fragment struct {
	Name, Text string
	resolvfile.Flags
}

func (s Store) dir() string { return filepath.Join(s.Root, resolvfile.FragmentDir) }

// Put adds or replaces a fragment.
func (s Store) Put(f Fragment) error {
	if !isValidName(f.Name) {
		return fmt.Errorf("%.64q is not an interface name", f.Name)
	}
	if err := rootpath.MkdirAll(s.dir()); err != nil {
		return err
	}
	path := filepath.Join(s.dir(), f.Name)
	entries, _ := os.ReadDir(s.dir())
	if _, err := os.Stat(path); err != nil && len(entries) >= maxFragments {
		return fmt.Errorf("%s already holds the limit of %d interfaces", s.dir(), maxFragments)
	}
	return resolvfile.Replace(path, resolvfile.JoinFragment(f.Flags, f.Text))
}

// List returns the fragments whose names match a shell pattern.
func (s Store) List(pattern string) ([]Fragment, error) {
	paths, err := matching(s.dir(), pattern)
	var list []Fragment
	for _, path := range paths {
		stored, readErr := textfile.Read(path, resolvfile.MaxSize)
		if readErr != nil {
			return nil, readErr
		}
		flags, text := resolvfile.SplitFragment(stored)
		list = append(list, Fragment{filepath.Base(path), text, flags})
	}
	return list, err
}

// Delete removes the fragments that match pattern.
func (s Store) Delete(pattern string) error {
	paths, err := matching(s.dir(), pattern)
	// dhcpcd forgets the files that it wrote before it found a resolvconf.
	if stale, _ := matching(filepath.Join(s.Root, resolvfile.DhcpcdDir), pattern); len(stale) > 0 {
		paths, err = append(stale, paths...), nil
	}
	for _, path := range paths {
		err = errors.Join(err, os.Remove(path))
	}
	return err
}

// Deprecate moves the fragments that match pattern to the back, or undoes that.
func (s Store) Deprecate(pattern string, deprecated bool) error {
	list, err := s.List(pattern)
	for _, f := range list {
		f.Deprecated = deprecated
		err = errors.Join(err, s.Put(f))
	}
	return err
}

func matching(dir, pattern string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !rootpath.IsAbsent(err) {
		return nil, err
	}
	var paths []string
	for _, entry := range entries {
		if ok, _ := filepath.Match(pattern, entry.Name()); ok && !strings.HasPrefix(entry.Name(), ".") {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%.64q: %w", pattern, ErrNotFound)
	}
	return paths, nil
}
