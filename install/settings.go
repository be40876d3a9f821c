package install

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/base/textfile"
	"dotlocal/internal/config"
	"dotlocal/internal/config/convert"
)

const (
	dropInDir      = "/etc/dotlocal/conf.d"
	avahiDropIn    = dropInDir + "/" + convert.AvahiDropIn
	resolvedDropIn = dropInDir + "/" + convert.ResolvedDropIn
)

// readFile returns the bytes that path leads to, or in a dry run would by now.
func (in *installer) readFile(path string) ([]byte, error) {
	end, err := rootpath.Walk(in.Root, path, nil)
	if err != nil || end == os.DevNull {
		return nil, err
	}
	n, err := in.get(end)
	switch {
	case err != nil:
		return nil, err
	case n.Kind == absent:
		return nil, &fs.PathError{Op: "read", Path: path, Err: fs.ErrNotExist}
	case n.Kind != regular:
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	return n.Data, nil
}

// readDir returns the sorted names in dir, with those that a dry run has added.
func (in *installer) readDir(dir string) ([]string, error) {
	name, err := rootpath.Follow(in.Root, dir)
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(name)
	names := map[string]bool{}
	for _, entry := range entries {
		names[entry.Name()] = true
	}
	for path := range in.pretended {
		if filepath.Dir(path) == dir {
			names[filepath.Base(path)] = true
		}
	}
	return slices.Sorted(maps.Keys(names)), err
}

// config returns the daemon's configuration, less the files named.
func (in *installer) config(without ...string) (*config.Config, error) {
	names, err := in.readDir(dropInDir)
	if err != nil && !rootpath.IsAbsent(err) {
		return nil, err
	}
	paths := []string{config.DefaultPath}
	for _, name := range names {
		if config.IsDropIn(name) {
			paths = append(paths, filepath.Join(dropInDir, name))
		}
	}
	var sources []config.Source
	for _, path := range paths {
		data, err := in.readFile(path)
		if slices.Contains(without, path) || rootpath.IsAbsent(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		text, err := textfile.Decode(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		sources = append(sources, config.Source{Path: path, Text: text})
	}
	return config.FromSources(config.DefaultPath, sources)
}

// buses says which names the daemon is to serve. With a faulty configuration it
// runs on the last good one, of which the drop-ins are the best sign.
func (in *installer) buses() config.Bus {
	if c, err := in.config(); err == nil {
		return c.Bus
	}
	return config.Bus{Avahi: in.exists(avahiDropIn), Resolved: in.exists(resolvedDropIn)}
}

// translate reads the settings of the daemons that are to be replaced. It names
// those that will be lost, and refuses if one must not be.
func (in *installer) translate(context.Context) error {
	if !in.ReplaceAvahi && !in.ReplaceResolved {
		return nil
	}
	c, err := in.config(avahiDropIn, resolvedDropIn, stubOffPath)
	if err != nil {
		return err
	}
	machine := convert.Machine{ReadFile: in.readFile, ReadDir: in.readDir, Config: c, Avahi: convert.NoAvahi}
	switch {
	case in.ReplaceAvahi || in.record.has(componentAvahi):
		machine.Avahi = convert.AvahiReplaced
	case in.avahiInUse():
		machine.Avahi = convert.AvahiStays
	}
	if in.ReplaceAvahi {
		in.fromAvahi, err = convert.Avahi(machine)
	}
	if in.ReplaceResolved && err == nil {
		in.fromResolved, err = convert.Resolved(machine)
	}
	if err != nil {
		return err
	}
	for _, setting := range slices.Concat(in.fromAvahi.Dropped, in.fromResolved.Dropped) {
		in.notef("%s", setting)
	}
	return errors.Join(in.fromAvahi.Err(), in.fromResolved.Err())
}

// setAside takes a drop-in out of force that was edited, and so will be kept.
// Otherwise the daemon would contend with the one that gets its place back.
func (in *installer) setAside(path string) error {
	c := in.record.find(path)
	current, err := in.get(path)
	if c == nil || err != nil || current.Kind == absent || c.wrote(current) || current.sameContent(c.Before) {
		return err
	}
	aside := strings.TrimSuffix(path, ".toml") + ".edited"
	in.notef("%s was edited, and is kept as %s, which is not read", path, aside)
	if err := in.put(aside, current); err != nil {
		return err
	}
	return in.put(path, c.Before)
}
