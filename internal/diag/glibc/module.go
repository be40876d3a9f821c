package glibc

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const (
	// maxLibrary is several times the size of the largest module, and of ld.so.cache.
	maxLibrary = 64 << 20
	// marker is in each of dotlocal's modules, as part of the socket's path.
	marker = "/dotlocal/"
)

// systemDirs covers the directories that distributions build into the loader.
var systemDirs = []string{"/lib/*-linux-*", "/usr/lib/*-linux-*", "/lib64", "/usr/lib64", "/lib", "/usr/lib"}

// Module is an NSS module that the loader would find.
type Module struct {
	Path string
	// Ours tells dotlocal's modules from those of nss-mdns, which have the same names.
	Ours bool
	// Private is set when only some users may read the file.
	Private bool
}

// ModuleFile returns the file name for a source in nsswitch.conf.
func ModuleFile(source string) string { return "libnss_" + source + ".so.2" }

// FindModule looks for the module behind a source in nsswitch.conf.
func FindModule(source string) (Module, bool) {
	path, ok := findLibrary(ModuleFile(source))
	if !ok {
		return Module{}, false
	}
	info, err := os.Stat(path)
	return Module{
		Path: path, Ours: bytes.Contains(readStart(path, maxLibrary), []byte(marker)),
		Private: err == nil && info.Mode().Perm()&0o004 == 0,
	}, true
}

// IsGlibc reports whether the machine has glibc, and so NSS.
func IsGlibc() bool {
	_, ok := findLibrary("libc.so.6")
	return ok
}

// findLibrary searches as ld.so(8) does, and like it passes over files that it
// cannot read or that are for another architecture.
func findLibrary(file string) (string, bool) {
	var paths []string
	for _, dir := range filepath.SplitList(os.Getenv("LD_LIBRARY_PATH")) {
		paths = append(paths, filepath.Join(dir, file))
	}
	for entry := range strings.SplitSeq(string(readStart("/etc/ld.so.cache", maxLibrary)), "\x00") {
		if strings.HasPrefix(entry, "/") && strings.HasSuffix(entry, "/"+file) {
			paths = append(paths, entry)
		}
	}
	for _, pattern := range systemDirs {
		dirs, _ := filepath.Glob(pattern)
		for _, dir := range dirs {
			paths = append(paths, filepath.Join(dir, file))
		}
	}
	own, ownErr := architecture("/proc/self/exe")
	at := slices.IndexFunc(paths, func(path string) bool {
		arch, err := architecture(path)
		return err == nil && (arch == own || ownErr != nil)
	})
	if at < 0 {
		return "", false
	}
	return paths[at], true
}

// architecture returns the class, byte order and machine from an ELF header.
func architecture(path string) (string, error) {
	header := string(readStart(path, 20))
	if len(header) < 20 || !strings.HasPrefix(header, "\x7fELF") {
		return "", errors.ErrUnsupported
	}
	return header[4:6] + header[18:20], nil
}

// readStart returns nothing for a file that cannot be read.
func readStart(path string, limit int64) []byte {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	defer f.Close()
	data, _ := io.ReadAll(io.LimitReader(f, limit))
	return data
}

// ResolvedAnswers reports whether the source "resolve" has anyone to ask. A daemon
// that was killed leaves its socket behind, so only a connection tells.
func ResolvedAnswers() bool {
	if _, installed := FindModule("resolve"); !installed {
		return false
	}
	conn, err := net.Dial("unix", "/run/systemd/resolve/io.systemd.Resolve")
	if err == nil {
		_ = conn.Close()
	}
	// EAGAIN is a listener's full backlog.
	return err == nil || errors.Is(err, syscall.EAGAIN)
}
