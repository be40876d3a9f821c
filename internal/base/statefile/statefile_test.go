package statefile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state.json")
	expect := func(want string) {
		t.Helper()
		var content struct{ N int }
		found, err := Read(path, 64, 1, &content)
		if got := fmt.Sprintln(found, content.N, err); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	expect("false 0 <nil>")
	for text, want := range map[string]string{
		`{"version":1,"n":7}`:               "true 7 <nil>",
		"\ufeff{\"version\":1,\r\n\"n\":7}": "true 7 <nil>",
		`{"version":2,"n":[]}`:              "false 0 " + path + ": version 2 is not known",
		`{"n":7}`:                           "false 0 " + path + ": version 0 is not known",
		`{"version":1,"n":[]}`:              "false 0 " + path + ": json",
		`{"version":1,`:                     "false 0 " + path + ": unexpected end",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		expect(want)
	}
}
