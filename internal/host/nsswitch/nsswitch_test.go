package nsswitch

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

var edits = map[string]struct{ before, after string }{
	"Debian":          {"passwd: files\nhosts:          files dns\nrpc: db\n", "passwd: files\nhosts:          files @ dns\nrpc: db\n"},
	"Ubuntu":          {"hosts:          files mdns4_minimal [NOTFOUND=return] dns\n", "hosts:          files mdns4_minimal [NOTFOUND=return] dns\n"},
	"Fedora":          {"hosts:      files myhostname resolve [!UNAVAIL=return] dns\n", "hosts:      files myhostname @ resolve [!UNAVAIL=return] dns\n"},
	"Arch":            {"hosts: mymachines resolve [!UNAVAIL=return] files myhostname dns\n", "hosts: mymachines @ resolve [!UNAVAIL=return] files myhostname dns\n"},
	"comments":        {"#hosts: mdns dns\nhosts: files dns # not mdns4\n", "#hosts: mdns dns\nhosts: files @ dns # not mdns4\n"},
	"no dns":          {"hosts: files # dns\n", "hosts: files @ # dns\n"},
	"last line wins":  {"hosts: mdns dns\nhosts: files dns\n", "hosts: mdns dns\nhosts: files @ dns\n"},
	"tabs and CRLF":   {"hosts:\tfiles\tdns\r\n", "hosts:\tfiles\t@ dns\r\n"},
	"BOM on comment":  {bom + "# x\nhosts: files\r\n", bom + "# x\nhosts: files @\r\n"},
	"no newline":      {"hosts: files dns", "hosts: files @ dns\n"},
	"others' newline": {"hosts: files dns\nrpc: db", "hosts: files @ dns\nrpc: db"},
	"no hosts line":   {"passwd: files", "passwd: files\n" + Recommended},
	"empty":           {"", Recommended},
}

func TestAddChangesOnlyTheHostsLine(t *testing.T) {
	t.Parallel()
	for name, c := range edits {
		got, err := Add([]byte(c.before))
		if want := strings.ReplaceAll(c.after, "@", Entry); err != nil || string(got) != want {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, want)
		}
		if back := Remove(got); strings.HasSuffix(c.before, "\n") && string(back) != c.before {
			t.Errorf("%s: Remove gives %q", name, back)
		}
	}
}

func TestAddRefusesWhatGlibcWouldNotRead(t *testing.T) {
	t.Parallel()
	for text, cause := range map[string]string{
		bom + "hosts: files dns\n":                 "line 1: glibc ignores the hosts line because it starts with a byte-order mark",
		"\xff\xfeh\x00o\x00":                       "UTF-16",
		"\nHOSTS: FILES DNS\n":                     `line 2: glibc ignores "HOSTS"`,
		"hosts: files\u00a0dns\n":                  `"files\u00a0dns" for one module`,
		"rpc: db\rhosts: dns\r":                    "CR alone",
		"hosts: dns\npasswd: db [NOTFOUND=stop]\n": `line 2: "[NOTFOUND=stop]" is not`,
		"hosts: files [NOTFOUND=return dns\n":      "is not [STATUS=action]",
	} {
		if _, err := Add([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: error %v, want %q", text, err, cause)
		}
	}
}

func TestActionsDecideWhereALookupStops(t *testing.T) {
	t.Parallel()
	h := Parse([]byte("\n hosts : files a[ notfound = RETURN success=continue] b [!UNAVAIL=return]\n"))
	want := [][]Status{{Success}, {NotFound}, {Success, NotFound, TryAgain}}
	if h.Line != 2 || len(h.Sources) != len(want) || len(h.Problems) > 0 {
		t.Fatalf("got %+v", h)
	}
	for i, source := range h.Sources {
		for status := range TryAgain + 1 {
			if source.Stops(status) != slices.Contains(want[i], status) {
				t.Errorf("%v: Stops(%v) = %t", source, status, source.Stops(status))
			}
		}
	}
}

func TestTrapsAreReported(t *testing.T) {
	t.Parallel()
	for text, cause := range map[string]string{
		"hosts: files dns # mdns4\n": "after #",
		"hosts: files dns":           "no newline",
		"hosts: files DNS\n":         `no module "DNS"`,
	} {
		if p := Parse([]byte(text)).Problems; len(p) != 1 || p[0].Fatal || !strings.Contains(p[0].Text, cause) {
			t.Errorf("%q: got %+v", text, p)
		}
	}
}

func FuzzAdd(f *testing.F) {
	for _, c := range edits {
		f.Add([]byte(c.before))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		Remove(data)
		once, err := Add(data)
		if err != nil {
			return
		}
		if !slices.ContainsFunc(Parse(once).Sources, Source.IsMDNS) {
			t.Fatalf("no mdns source in %q", once)
		}
		if twice, err := Add(once); err != nil || !bytes.Equal(once, twice) {
			t.Fatalf("%q, then %q, %v", once, twice, err)
		}
	})
}
