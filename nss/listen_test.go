package nss

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"
)

func TestWhatTakesANewSocketsPlaceKeepsItsMode(t *testing.T) {
	dir := t.TempDir()
	file, socket := filepath.Join(dir, "file"), filepath.Join(dir, "socket")
	ln, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, victim := range []string{file, socket} {
		for kind, link := range map[string]func(string, string) error{"symbolic": os.Symlink, "hard": os.Link} {
			if err := errors.Join(os.Chmod(victim, 0o600), link(victim, victim+kind)); err != nil {
				t.Fatal(err)
			}
			_, err := openToAll(victim + kind)
			if info, _ := os.Stat(victim); err == nil || info.Mode().Perm() != 0o600 {
				t.Errorf("a %s link to %s: mode %v, error %v", kind, victim, info.Mode(), err)
			}
		}
	}
}
