package filewatch

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

func shell(t *testing.T, dir, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// start watches path and sends what file holds at each callback.
func start(t *testing.T, path, file string) <-chan string {
	t.Helper()
	w, err := New(path)
	if err != nil {
		t.Fatal(err)
	}
	seen := make(chan string, 1000)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() {
		done <- w.Run(ctx, func() {
			data, _ := os.ReadFile(file)
			seen <- string(data)
		})
	}()
	t.Cleanup(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return seen
}

func await(t *testing.T, seen <-chan string, want string) {
	t.Helper()
	for timeout := time.After(20 * time.Second); ; {
		select {
		case got := <-seen:
			if got == want {
				return
			}
		case <-timeout:
			t.Fatalf("no callback saw %q", want)
		}
	}
}

func TestEveryKindOfChangeIsReported(t *testing.T) {
	t.Parallel()
	type step struct{ script, want string }
	for name, c := range map[string]struct {
		setup, path, file string
		steps             []step
	}{
		"written, replaced and removed": {"printf 0 >f", "f", "f", []step{
			{"printf 1 >f", "1"}, {"printf 2 >t; mv t f", "2"}, {"printf 3 >f", "3"}, {"rm f", ""}, {"printf 4 >f", "4"}}},
		"symlink moved": {"mkdir a b; printf 0 >a/f; printf 1 >b/f; ln -s a/f l", "l", "l", []step{
			{"ln -s $PWD/b/f t; mv t l", "1"}, {"printf 2 >b/t; mv b/t b/f", "2"}}},
		"directory symlink moved": {"mkdir a b; printf 0 >a/f; printf 1 >b/f; ln -s a d", "d/f", "d/f", []step{
			{"ln -s b t; mv -T t d", "1"}, {"printf 2 >b/f", "2"}}},
		"appears with its parents": {":", "a/b/c/f", "a/b/c/f", []step{
			{"mkdir -p a/b/c; printf 1 >a/b/c/f", "1"}, {"mv a old", ""},
			{"mkdir -p a/b/c; printf 2 >a/b/c/f", "2"}, {"printf 3 >a/b/c/f", "3"}}},
		"dangling link gains a target": {"ln -s a/f l", "l", "l", []step{{"mkdir a; printf 1 >a/f", "1"}}},
		"link loop is mended":          {"ln -s l l", "l", "l", []step{{"printf 1 >t; mv t l", "1"}}},
		"written through another name": {"mkdir a; printf 0 >f; ln f a/f", "f", "f", []step{{"printf 1 >a/f", "1"}}},
		"entries of a directory": {"mkdir x", "d", "d/f", []step{
			{"mkdir d; printf 1 >d/f", "1"}, {"printf 2 >d/f", "2"}, {"rm -r d; mkdir d; printf 3 >d/f", "3"},
			{"printf 4 >x/f; ln -sf ../x/f d/f", "4"}, {"printf 5 >x/f", "5"}}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			shell(t, dir, c.setup)
			seen := start(t, filepath.Join(dir, c.path), filepath.Join(dir, c.file))
			for _, s := range c.steps {
				shell(t, dir, s.script)
				await(t, seen, s.want)
			}
		})
	}
}

func TestNeighbouringFilesAreIgnored(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file := filepath.Join(dir, "f")
	seen := start(t, file, file)
	shell(t, dir, "printf 1 >other; mkdir sub; printf 1 >sub/f")
	select {
	case <-seen:
		t.Fatal("called back for another file")
	case <-time.After(maxDelay + quiet):
	}
}

func TestSteadyWritesAreReportedInFewCallbacks(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "f")
	seen := start(t, file, file)
	writes := 0
	for ; len(seen) < 2; writes++ {
		if writes > 10000 {
			t.Fatal("writes that never pause were not reported")
		}
		if err := os.WriteFile(file, []byte("x"), 0o644); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Millisecond)
	}
	if writes < 4 {
		t.Errorf("2 callbacks for %d writes", writes)
	}
}
