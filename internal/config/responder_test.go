package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestResponderKeysAreChecked(t *testing.T) {
	t.Parallel()
	const host = "[[responder.host]]\nname = \"nas\"\n"
	for text, want := range map[string]string{
		"hostname = \"pi.local\"\naliases = [\"wiki\", \"a.b.local.\"]\n" + host + `addresses = ["192.0.2.7", "fe80::7"]`: "",

		`hostname = "pi.example.com"`:                     ":2: responder.hostname",
		`hostname = "` + strings.Repeat("x", 64) + `"`:    ":2: responder.hostname",
		`aliases = ["wiki.example.com"]`:                  "must be one label, or end in .local",
		`aliases = ["wiki", "WIKI.local"]`:                "WIKI.local is published twice",
		host:                                              "responder.host.addresses: must list",
		host + `addresses = ["224.0.0.251"]`:              `:4: responder.host.addresses: "224.0.0.251" is not a host's address`,
		"[[responder.host]]\naddresses = [\"192.0.2.7\"]": "responder.host.name: is missing",
	} {
		path := filepath.Join(t.TempDir(), "config.toml")
		if err := os.WriteFile(path, []byte("[responder]\n"+text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestResponderLabel(t *testing.T) {
	t.Parallel()
	for _, tc := range [][3]string{
		{"", "pi.example.com", "pi"}, {"Box.local", "pi", "Box"}, {"", "localhost.localdomain", "linux"}, {"", "(none)", "linux"}, {"", "", "linux"},
	} {
		if got := (Responder{Hostname: tc[0]}).Label(tc[1]); got != tc[2] {
			t.Errorf("%q on %q gives %q, want %q", tc[0], tc[1], got, tc[2])
		}
	}
}
