package anchors

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/internal/dns/wire"
)

const (
	digest    = "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D"
	sampleDS  = "example.org. IN DS 20326 8 2 " + digest + "\n"
	sampleKey = " IN DNSKEY 257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="
)

// rootWith returns a directory that has files, given as path and text in turn.
func rootWith(t *testing.T, files ...string) string {
	t.Helper()
	root := t.TempDir()
	for i := 0; i < len(files); i += 2 {
		path := filepath.Join(root, files[i])
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(files[i+1]), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func mustAnchors(t testing.TB, text string) Set {
	t.Helper()
	a, err := Parse("test", text)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestAnchorsAreReadAsPeopleSaveThem(t *testing.T) {
	for name, text := range map[string]string{
		"BOM and CRLF":     "\ufeff; a comment\r\n" + strings.TrimSpace(sampleDS) + "\r\n",
		"UTF-16":           "\xff\xfe" + strings.Join(strings.Split(sampleDS, ""), "\x00") + "\x00",
		"no final newline": strings.TrimSpace(sampleDS),
		"letter case":      "EXAMPLE.org. in ds 20326 8 2 " + strings.ToLower(digest),
		"no dot or class":  "example.org DS 20326 8 2 " + digest,
		"indented":         "# ours\n  " + sampleDS,
		"no-break spaces":  strings.ReplaceAll(sampleDS, " ", "\u00a0"),
		"twice":            sampleDS + "\ufeff" + sampleDS,
		"origin":           "$ORIGIN org.\nexample 1h IN DS ( 20326 RSASHA256 2\n\t" + digest + " )\n",
		"dig":              ";; ANSWER SECTION:\nexample.org.\t5\tIN\tNS\tns.\n\t5\tIN\tDS\t20326 8 2 " + digest[:56] + " " + digest[56:],
	} {
		a, err := Load(rootWith(t, "/a", text), []string{"/a"})
		if err != nil || a.Text() != sampleDS {
			t.Errorf("%s: got %q, %v", name, a.Text(), err)
		}
	}
}

func TestBadAnchorsAreRefusedWithTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"; nothing\n":                            "/a has no DS or DNSKEY record",
		sampleDS + "org. DS x 8 2 00\n":          "line: 2",
		"org. DS 1 8 2 " + digest[:60]:           "60 hex digits, not 64",
		"org. DS 1 8 2 zz":                       "damaged",
		"org. DNSKEY 257 3 8 *":                  "damaged",
		"org. CH DS 1 8 2 " + digest:             "class must be IN",
		"org. DS 1 3 2 " + digest:                "algorithm is not supported, and there is no other",
		"org. DNSKEY 385 3 15 AAAA":              "revoked",
		"\ntrust-anchors {\n};":                  "/a:2: this is not zone-file form",
		"\x1b[32m" + sampleDS:                    "printable ASCII",
		"bücher." + sampleDS:                     "xn-- form",
		"$INCLUDE /etc/passwd":                   "$INCLUDE",
		"$GENERATE 1-65535 $ DS 1 8 2 " + digest: "$GENERATE",
		strings.Repeat(sampleDS, 1<<14):          "/a",
	} {
		_, err := Load(rootWith(t, "/a", text), []string{"/a"})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestTheRootsKeysComeFromTheDistribution(t *testing.T) {
	const debian, fedora = "/usr/share/dns/root.key", "/var/lib/unbound/root.key"
	key := "." + sampleKey + "\n"
	older, _, _ := strings.Cut(builtInRoot, "\n")
	tracked := "; autotrust trust anchor file\n;;id: . 1\n." + sampleKey + " ;{id = 3613 (ksk)} ;;state=2 [  VALID  ] ;;count=0\n" +
		". 86400 IN DNSKEY 257 3 15 AAAA ;{id = 1 (ksk)} ;;state=1 [ ADDPEND ] ;;count=1\n"
	for _, c := range []struct {
		files        []string
		origin, text string
		warnings     int
	}{
		{nil, BuiltIn, builtInRoot, 0},
		{[]string{debian, key}, debian, key, 0},
		{[]string{fedora, tracked}, fedora, key, 1},
		{[]string{debian, "", fedora, key}, fedora, key, 1},
		{[]string{debian, sampleDS}, BuiltIn, builtInRoot, 1},
		{[]string{debian, older}, debian + ", and the newer key built in", builtInRoot, 0},
	} {
		a, err := Load(rootWith(t, c.files...), nil)
		if err != nil || a.Origin != c.origin || a.Text() != c.text || len(a.Warnings) != c.warnings {
			t.Errorf("%q: got %q from %s, %q, %v", c.files, a.Text(), a.Origin, a.Warnings, err)
		}
	}
}

func TestTheClosestAnchorCounts(t *testing.T) {
	a := mustAnchors(t, sampleDS+"org."+sampleKey)
	for name, want := range map[string]string{"www.EXAMPLE.org": "example.org.", "xexample.org": "org.", "org": "org.", "com": ""} {
		if zone, ok := a.Closest(wire.MustName(name)); ok != (want != "") || ok && zone.String() != want {
			t.Errorf("%s: got %v, %t", name, zone, ok)
		}
	}
}

func FuzzAnchors(f *testing.F) {
	f.Add(sampleDS + "." + sampleKey)
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := Parse("test", text); err == nil && !mustAnchors(t, a.Text()).Equal(a) {
			t.Errorf("%q does not read back", a.Text())
		}
	})
}
