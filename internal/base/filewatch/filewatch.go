// Package filewatch reports changes to files and directories that may be
// replaced, relinked or not exist yet. It does not poll.
package filewatch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/fsnotify/fsnotify"

	"dotlocal/internal/base/rootpath"
)

const (
	// quiet lets a writer that truncates and then writes finish first.
	quiet = 50 * time.Millisecond
	// maxDelay keeps a steady stream of writes from hiding a change.
	maxDelay = 400 * time.Millisecond
	// maxLinkedEntries bounds the symlinks followed in one watched directory.
	maxLinkedEntries = 1024
)

// A Watcher watches a fixed set of paths.
//
// inotify watches inodes, while callers mean names. So every directory that
// the kernel passes on the way to a path is watched too, for the one entry
// that matters, and the walk is repeated after each change.
type Watcher struct {
	paths   []string
	inotify *fsnotify.Watcher

	watched map[string]fs.FileInfo // the inodes under watch, by symlink-free path
	names   map[string]bool        // entries whose change matters
	dirs    map[string]bool        // directories in which every entry matters
}

// New starts watching. A path may name a file or a directory; a directory's
// entries are watched, but not what lies below them. Read the files after New
// returns, and no change is missed. Run or Close releases the Watcher.
func New(paths ...string) (*Watcher, error) {
	w := &Watcher{}
	for _, path := range paths {
		abs, err := filepath.Abs(path)
		if err != nil {
			return nil, err
		}
		w.paths = append(w.paths, abs)
	}
	var err error
	w.inotify, err = fsnotify.NewWatcher()
	if err != nil {
		return nil, fmt.Errorf("watch files (see sysctl fs.inotify.max_user_instances): %w", err)
	}
	if err := w.arm(); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// Close releases the Watcher and ends Run.
func (w *Watcher) Close() error { return w.inotify.Close() }

// Run calls changed, on its own goroutine, once for each burst of changes.
// When ctx ends it closes the Watcher and returns.
func (w *Watcher) Run(ctx context.Context, changed func()) error {
	timer := time.NewTimer(maxDelay)
	timer.Stop()
	var latest time.Time // when the pending burst must be reported; zero if none
	for {
		select {
		case <-ctx.Done():
			return w.Close()
		case <-timer.C:
			latest = time.Time{}
			if err := w.arm(); err != nil {
				slog.Warn("some file changes will go unnoticed", "error", err)
			}
			changed()
			continue
		case event, open := <-w.inotify.Events:
			if !open {
				return nil
			}
			if name := filepath.Clean(event.Name); !w.names[name] && !w.dirs[filepath.Dir(name)] {
				continue
			}
		case _, open := <-w.inotify.Errors:
			// The queue overflowed, so anything may have changed.
			if !open {
				return nil
			}
		}
		if latest.IsZero() {
			latest = time.Now().Add(maxDelay)
		}
		timer.Reset(min(quiet, time.Until(latest)))
	}
}

// arm points the watches at what the paths mean now.
func (w *Watcher) arm() error {
	stale := w.watched
	w.watched, w.names, w.dirs = map[string]fs.FileInfo{}, map[string]bool{}, map[string]bool{}
	var failed error
	watch := func(path string) {
		if err := w.watch(path, stale[path]); err != nil {
			failed = fmt.Errorf("watch %s (see sysctl fs.inotify.max_user_watches): %w", path, err)
		}
	}
	follow := func(path string) (string, error) {
		// Each directory is watched before it is looked into, so an entry
		// that appears meanwhile is either seen or reported.
		end, err := rootpath.Walk("/", path, func(name string) {
			w.names[name] = true
			watch(filepath.Dir(name))
		})
		if err == nil {
			// A file that is a mount point, as resolv.conf is in a
			// container, reports nothing to its directory.
			watch(end)
		}
		return end, err
	}
	for _, path := range w.paths {
		end, err := follow(path)
		if info := w.watched[end]; err != nil || info == nil || !info.IsDir() {
			continue
		}
		w.dirs[end] = true
		for _, link := range symlinksIn(end) {
			_, _ = follow(link) // a loop is watched as far as it goes
		}
	}
	for path := range stale {
		if w.watched[path] == nil {
			_ = w.inotify.Remove(path) // the kernel may have dropped it already
		}
	}
	return failed
}

// watch adds path unless it is out of reach, in which case its directory
// reports when that changes. before is what path was in the last round.
func (w *Watcher) watch(path string, before fs.FileInfo) error {
	if w.watched[path] != nil {
		return nil
	}
	info, err := os.Lstat(path)
	if err != nil || !info.IsDir() && !info.Mode().IsRegular() {
		return nil //nolint:nilerr // Out of reach is not a failure.
	}
	if before != nil && !os.SameFile(before, info) {
		_ = w.inotify.Remove(path) // the kernel may have dropped it already
	}
	switch err := w.inotify.Add(path); {
	case err == nil:
		w.watched[path] = info
	case !rootpath.IsAbsent(err) && !errors.Is(err, fs.ErrPermission):
		return err
	}
	return nil
}

func symlinksIn(dir string) []string {
	entries, _ := os.ReadDir(dir) // whoever reads the files reports the error
	var links []string
	for _, entry := range entries {
		if entry.Type() == fs.ModeSymlink && len(links) < maxLinkedEntries {
			links = append(links, filepath.Join(dir, entry.Name()))
		}
	}
	return links
}
