package control

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
)

func FuzzWithoutControls(f *testing.F) {
	for _, seed := range []string{`"plain \\u001b \"büro\" \ud83d\ude00"`, `"\u001b[2J\n\t\u009b"`, "\"\x7f\u0085\xc2\"", "\t\"\\\\\"\r"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !json.Valid(data) {
			return
		}
		clean := withoutControls(data)
		if !json.Valid(clean) {
			t.Fatalf("%q became %q", data, clean)
		}
		var before, after string
		_, _ = json.Unmarshal(data, &before), json.Unmarshal(clean, &after)
		if strings.ContainsFunc(after, unicode.IsControl) || !strings.ContainsFunc(before, unicode.IsControl) && after != before {
			t.Errorf("%q became %q", before, after)
		}
	})
}
