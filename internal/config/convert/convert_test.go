package convert

import (
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"

	"dotlocal/internal/config"
)

const (
	resolvedConf = "/etc/systemd/resolved.conf"
	ourDropIns   = "/etc/dotlocal/conf.d/"
)

// files is a machine: the text of each path.
type files map[string]string

func (f files) config(t *testing.T) *config.Config {
	t.Helper()
	var sources []config.Source
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if name == config.DefaultPath {
			sources = slices.Insert(sources, 0, config.Source{Path: name, Text: f[name]})
		} else if strings.HasPrefix(name, ourDropIns) {
			sources = append(sources, config.Source{Path: name, Text: f[name]})
		}
	}
	c, err := config.FromSources(config.DefaultPath, sources)
	if err != nil {
		t.Fatalf("%v\nin %q", err, f)
	}
	return c
}

func (f files) machine(t *testing.T) Machine {
	t.Helper()
	return Machine{
		Config: f.config(t),
		ReadFile: func(name string) ([]byte, error) {
			if text, ok := f[name]; ok {
				return []byte(text), nil
			}
			return nil, fs.ErrNotExist
		},
		ReadDir: func(dir string) (names []string, err error) {
			for name := range f {
				if path.Dir(name) == dir {
					names = append(names, path.Base(name))
				}
			}
			return names, nil
		},
	}
}

// outcome is a Result as a table gives it. keys has "key = value" for each key of the
// drop-in but the usual ones. The others have a part of each message.
type outcome struct{ keys, dropped, refused []string }

func of(texts ...string) []string { return texts }

// install puts a result's drop-in on the machine, and returns the keys that it sets.
func (f files) install(t *testing.T, name string, r Result) (keys []string) {
	t.Helper()
	f[ourDropIns+name] = r.DropIn
	for _, s := range f.config(t).Settings() {
		if strings.HasPrefix(s.Origin, ourDropIns+name) {
			keys = append(keys, s.Key+" = "+s.Value)
		}
	}
	return keys
}

func (want outcome) check(t *testing.T, keys, usual []string, r Result) {
	t.Helper()
	keys = slices.DeleteFunc(keys, func(key string) bool { return slices.Contains(usual, key) })
	if !slices.Equal(keys, want.keys) {
		t.Errorf("keys:\n got %q\nwant %q", keys, want.keys)
	}
	says := func(s Setting, part string) bool { return strings.Contains(s.String(), part) }
	if !slices.EqualFunc(r.Dropped, want.dropped, says) {
		t.Errorf("dropped:\n got %q\nwant %q", r.Dropped, want.dropped)
	}
	if !slices.EqualFunc(r.Refused, want.refused, says) || (r.Err() == nil) != (want.refused == nil) {
		t.Errorf("refused:\n got %q\nwant %q", r.Refused, want.refused)
	}
}

func must(t *testing.T, convert func(Machine) (Result, error), m Machine) Result {
	t.Helper()
	r, err := convert(m)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestFilesAsPeopleSaveThemReadLikeCleanOnes(t *testing.T) {
	wide := func(text string) string {
		data := []byte("\xff\xfe")
		for _, unit := range utf16.Encode([]rune(text)) {
			data = append(data, byte(unit), byte(unit>>8))
		}
		return string(data)
	}
	clean := files{avahiConf: "[server]\nhost-name=nas\nuse-ipv6=no\n", resolvedConf: "[Resolve]\nDNS=192.0.2.1\nDNSOverTLS=yes\n"}
	for name, change := range map[string]func(string) string{
		"BOM":              func(s string) string { return "\ufeff" + s },
		"UTF-16":           wide,
		"CRLF":             strings.NewReplacer("\n", "\r\n").Replace,
		"blanks":           strings.NewReplacer("\n", " \n\t", "=", " = ").Replace,
		"no final newline": strings.TrimSpace,
		"Latin-1 comment":  func(s string) string { return "# B\xfcro\n" + s },
	} {
		odd := files{avahiConf: change(clean[avahiConf]), resolvedConf: change(clean[resolvedConf])}
		for _, convert := range []func(Machine) (Result, error){Avahi, Resolved} {
			if got, want := must(t, convert, odd.machine(t)), must(t, convert, clean.machine(t)); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%s:\n got %v\nwant %v", name, got, want)
			}
		}
	}
}

func TestAFileThatCannotBeReadIsAnError(t *testing.T) {
	for _, convert := range []func(Machine) (Result, error){Avahi, Resolved} {
		huge := strings.Repeat("#", maxFileSize+1)
		m := files{avahiConf: huge, resolvedConf: huge}.machine(t)
		if _, err := convert(m); err == nil || !strings.Contains(err.Error(), ".conf: larger than") {
			t.Errorf("a huge file: %v", err)
		}
		m.ReadFile = func(string) ([]byte, error) { return nil, fs.ErrPermission }
		if _, err := convert(m); err == nil {
			t.Error("an unreadable file was taken for an empty one")
		}
	}
}

func TestAvahiReplacedLaterBringsMulticastBack(t *testing.T) {
	f := files{resolvedConf: "[Resolve]\nMulticastDNS=no"}
	f.install(t, ResolvedDropIn, must(t, Resolved, f.machine(t)))
	if f.config(t).MDNS.Enabled {
		t.Fatal("MulticastDNS=no was not carried over")
	}
	first := must(t, Avahi, f.machine(t))
	f.install(t, AvahiDropIn, first)
	again := must(t, Avahi, f.machine(t))
	f.install(t, AvahiDropIn, again)
	if !f.config(t).MDNS.Enabled || again.DropIn != first.DropIn {
		t.Errorf("first:\n%s\nagain:\n%s", first.DropIn, again.DropIn)
	}
}

func TestAKeyThatTheAdminSetsAfterwardsIsNotHiddenInSilence(t *testing.T) {
	f := files{avahiConf: "[server]\nhost-name=old"}
	f.install(t, AvahiDropIn, must(t, Avahi, f.machine(t)))
	f[config.DefaultPath] = "[responder]\nenabled = true\nhostname = 'new'\n[log]\nlevel = 'debug'"
	f[ourDropIns+"mine.toml"] = "log.level = 'warn'"
	const want = "/etc/dotlocal/config.toml:3: responder.hostname: has no effect, as the installer has set it at /etc/dotlocal/conf.d/01-avahi.toml:"
	if err := f.config(t).Warnings(); err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v\nwant %s", err, want)
	}
}

func FuzzConvert(f *testing.F) {
	f.Add("[server]\nhost-name=a\\032b\nallow-interfaces=a, B\n[publish]\ndisable-publishing=y\nx=\x1b")
	f.Add("[Resolve]\nDNS=[fe80::1]:5%a#b \\\n 192.0.2.1#\"\nDomains='~a' b\\\\.c\nDNSOverTLS=on\nDNSStubListenerExtra=udp:[::1]:5\n\x1b")
	f.Fuzz(func(t *testing.T, text string) {
		for name, convert := range map[string]func(Machine) (Result, error){AvahiDropIn: Avahi, ResolvedDropIn: Resolved} {
			machine := files{avahiConf: text, resolvedConf: text}
			r, err := convert(machine.machine(t))
			if err != nil {
				continue
			}
			machine.install(t, name, r)
			for _, s := range slices.Concat(r.Dropped, r.Refused) {
				if strings.ContainsFunc(s.String(), unicode.IsControl) || s.Line == 0 {
					t.Errorf("%q", s)
				}
			}
		}
	})
}
