package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestSavedFormsReadAlike(t *testing.T) {
	for _, data := range []string{
		"a\nü\n", "\ufeffa\nü\n", "a\r\nü\r\n", "a\rü\r", "a\n\ufeffü\n", "a\nü\n\x1a", "a\nü\n\x00\x00",
		"\xff\xfea\x00\r\x00\n\x00\xfc\x00\n\x00", "\xfe\xff\x00a\x00\n\x00\xfc\x00\n", "a\x00\n\x00\xfc\x00\n\x00", "\x00a\x00\n\x00\xfc\x00\n",
		"\xff\xfea\x00\n\x00\xfc\x00\n",
	} {
		if got, err := Decode([]byte(data)); got != "a\nü\n" || err != nil {
			t.Errorf("%q: %q, %v", data, got, err)
		}
	}
}

func TestUnreadableFilesNameTheCause(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	for data, want := range map[string]string{
		"\xff\xfe\x00\x00a\x00\x00\x00": "UTF-32", strings.Repeat("x", 17): "limit of 16 bytes",
	} {
		if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(path, 16); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: %v, want %q", data, err, want)
		}
	}
	if _, err := Read(path+".absent", 16); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("absent file: %v", err)
	}
	if err := syscall.Mkfifo(path+".fifo", 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path+".fifo", 16); err == nil {
		t.Error("a FIFO was read")
	}
	if _, err := Read("/dev/zero", 16); !errors.Is(err, errNotRegular) {
		t.Errorf("a device: %v", err)
	}
	if text, err := Read(os.DevNull, 16); text != "" || err != nil {
		t.Errorf("a masked file: %q, %v", text, err)
	}
}

func TestANULCostsOnlyItsLine(t *testing.T) {
	const rest = "192.0.2.2 last\n"
	for first, want := range map[string]struct {
		kept string
		lost bool
	}{
		"#\x00 note":             {},
		"\x00# note":             {},
		"a # \x00 note":          {kept: "a "},
		"a\x00\x00 ":             {kept: "a"},
		"a\x00b":                 {"a", true},
		"\x00\x00\x00\x00\x00ab": {"", true},
	} {
		text, err := Decode([]byte(first + "\n" + rest))
		if err != nil {
			t.Fatal(err)
		}
		text, err = CutNULs("file", text)
		if !strings.HasPrefix(text, want.kept+"\n"+rest) || (err != nil) != want.lost || want.lost && !strings.HasPrefix(err.Error(), "file:1: ") {
			t.Errorf("%q: %q, %v", first, text, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode(data); strings.ContainsAny(text, "\r") {
			t.Errorf("decoded to %q", text)
		}
	})
}
