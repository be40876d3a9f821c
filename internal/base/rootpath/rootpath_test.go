package rootpath

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
)

// tree makes a root with a few directories, and symlinks by their paths.
func tree(t *testing.T, links map[string]string) string {
	t.Helper()
	root := dnstest.Must(filepath.EvalSymlinks(t.TempDir()))
	err := errors.Join(os.MkdirAll(root+"/etc", 0o755), os.MkdirAll(root+"/run/a", 0o755))
	for path, target := range links {
		err = errors.Join(err, os.Symlink(target, root+path))
	}
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func TestLinksNeverLeadOutOfTheRoot(t *testing.T) {
	root := tree(t, map[string]string{
		"/etc/absolute": "/run/a/file", "/etc/relative": "../run/a/file", "/etc/escape": "../../../../etc/passwd",
		"/etc/dir": "/run/a", "/run/a/next": "/etc/relative", "/etc/top": "/",
	})
	for path, want := range map[string]string{
		"/etc/absolute": "/run/a/file", "/etc/relative": "/run/a/file", "/etc/escape": "/etc/passwd", "/etc/dir/next": "/run/a/file",
		"/etc/dir/../x": "/run/x", "/../../etc//./x/": "/etc/x", "/etc/top/../etc": "/etc", "/absent/x": "/absent/x", "etc/dir": "/run/a",
	} {
		dnstest.Equal(t, path, dnstest.Must(Follow(root, path)), root+want)
	}
	dnstest.Equal(t, "Entry", dnstest.Must(Entry(root, "/etc/dir/next")), root+"/run/a/next")

	var visited []string
	dnstest.Must(Walk(root, "/etc/dir/file", func(name string) { visited = append(visited, name) }))
	dnstest.Lines(t, "visited", visited, "/etc", "/etc/dir", "/run", "/run/a", "/run/a/file")
}

func TestChainsEndAtTheKernelsLimit(t *testing.T) {
	links := map[string]string{"/loop": "loop"}
	for i := range maxLinks + 1 {
		links[fmt.Sprint("/", i+1)] = fmt.Sprint(i)
	}
	links["/1"] = "etc"
	root := tree(t, links)
	for path, want := range map[string]bool{"/40": false, "/41": true, "/loop": true} {
		_, err := Follow(root, path)
		_, kernels := os.Stat(root + path)
		if errors.Is(err, syscall.ELOOP) != want || errors.Is(kernels, syscall.ELOOP) != want {
			t.Errorf("%s: %v; the kernel says %v", path, err, kernels)
		}
	}
}

func TestFollowAgreesWithTheKernel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func() string {
		names := []string{"", ".", "..", "etc", "run", "a", "x", "y"}
		path := make([]string, 1+random.IntN(4))
		for i := range path {
			path[i] = names[random.IntN(len(names))]
		}
		return strings.Join(path, "/") + "/."
	}
	compared := 0
	for range 30 {
		links := map[string]string{"/x": draw(), "/etc/x": draw(), "/run/y": draw(), "/run/a/x": draw()}
		root := tree(t, links)
		dir := dnstest.Must(os.Open(root))
		for range 100 {
			path := "/" + draw()
			fd, err := unix.Openat2(int(dir.Fd()), path, &unix.OpenHow{Flags: unix.O_PATH, Resolve: unix.RESOLVE_IN_ROOT})
			if errors.Is(err, unix.ENOSYS) {
				t.Skip("openat2 came with Linux 5.6")
			}
			if err != nil {
				continue
			}
			compared++
			dnstest.Equal(t, fmt.Sprint(path, " in ", links), dnstest.Must(Follow(root, path)), dnstest.Must(os.Readlink(fmt.Sprint("/proc/self/fd/", fd))))
			unix.Close(fd)
		}
		dir.Close()
	}
	if compared < 100 {
		t.Errorf("only %d paths exist", compared)
	}
}

func TestMkdirAllIgnoresTheUmaskAndSparesWhatExists(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	private := t.TempDir() + "/private"
	if err := errors.Join(os.Mkdir(private, 0o700), MkdirAll(private+"/a/b"), MkdirAll(private)); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]fs.FileMode{"": 0o700, "/a": 0o755, "/a/b": 0o755} {
		dnstest.Equal(t, path, dnstest.Must(os.Stat(private+path)).Mode().Perm(), want)
	}
}

func TestReadPublicReadsOnlyWhatAnyoneCould(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	root := tree(t, map[string]string{"/link": "public"})
	if err := errors.Join(os.WriteFile(root+"/public", []byte("1234"), 0o644), os.WriteFile(root+"/long", []byte("12345"), 0o644),
		os.WriteFile(root+"/secret", []byte("1"), 0o640), unix.Mkfifo(root+"/fifo", 0o666)); err != nil {
		t.Fatal(err)
	}
	dnstest.Equal(t, "text", string(dnstest.Must(ReadPublic(root+"/public", 4))), "1234")
	for name, want := range map[string]string{
		"/long": "limit of 4 bytes", "/secret": "every user", "/fifo": "regular file", "/etc": "regular file", "/link": "symbolic links",
		"/absent": "no such file", "/public/absent": "not a directory",
	} {
		data, err := ReadPublic(root+name, 4)
		dnstest.ErrorContains(t, err, root+name, want)
		dnstest.Equal(t, name, data, nil)
		dnstest.Equal(t, name+" is absent", IsAbsent(err), strings.HasSuffix(name, "absent"))
	}
}
