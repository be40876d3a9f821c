package resolvconf

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestOptionsAreReadAsGlibcReadsThem(t *testing.T) {
	const one, two, three = "nameserver 192.0.2.1\n", "nameserver 192.0.2.2\n", "nameserver 192.0.2.3\n"
	for text, want := range map[string]string{
		one: "{0s 0 false false} []",
		one + "options timeout:15 attempts:3 rotate use-vc": "{15s 3 true true} [timeout:15 attempts:3 rotate use-vc]",
		one + "options timeout:999999 attempts:9":           "{30s 5 false false} [timeout:999999 attempts:9]",
		one + "options timeout:0\noptions attempts:3x":      "{1s 3 false false} [timeout:0 attempts:3x]",
		one + "options use-vc -use-vc":                      "{0s 0 false false} [use-vc -use-vc]",
		// With the stub as its one server, libc is to wait as long as for all.
		one + two:         "{0s 0 false false} [attempts:4]",
		one + two + three: "{0s 0 false false} [attempts:4 timeout:7]",
		one + two + "options timeout:1 attempts:1": "{1s 1 false false} [timeout:1 attempts:1 attempts:2]",
	} {
		root := t.TempDir()
		if err := os.Mkdir(filepath.Join(root, "etc"), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(root, "etc/resolv.conf"), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
		snap := System{Root: root}.Load()
		if got := fmt.Sprint(snap.Querying, snap.stubOptions(len(snap.Servers))); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
