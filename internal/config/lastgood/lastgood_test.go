package lastgood

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"dotlocal/internal/config"
)

// version1 must open in every later release.
const version1 = `{
  "version": 1,
  "files": [
    {
      "path": "/etc/dotlocal/config.toml",
      "text": "# ours\n[upstream]\nservers = ['tls://192.0.2.1#dns.example']\n"
    }
  ]
}
`

func holding(t testing.TB, text string) Store {
	t.Helper()
	s := New(t.TempDir(), config.DefaultPath)
	if err := os.WriteFile(s.path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestVersion1OpensAndIsWhatIsWritten(t *testing.T) {
	c, _, err := holding(t, version1).Load()
	if err != nil {
		t.Fatal(err)
	}
	if servers := c.Config.Upstream.Servers; len(servers) != 1 || servers[0].TLSName != "dns.example" || c.Config.Origin("upstream.servers").Line != 3 {
		t.Errorf("%+v", c.Config)
	}
	s := holding(t, "")
	if err := s.Save(c); err != nil {
		t.Fatal(err)
	}
	if data, _ := os.ReadFile(s.path); string(data) != version1 {
		t.Errorf("wrote:\n%s", data)
	}
}

func TestEachMainFileHasItsOwnStore(t *testing.T) {
	dir := t.TempDir()
	if err := New(dir, "/root/trial.toml").Save(Config{Config: config.Default()}); err != nil {
		t.Fatal(err)
	}
	if _, _, err := New(dir, "/root/trial.toml").Load(); err != nil {
		t.Error(err)
	}
	if _, _, err := New(dir, config.DefaultPath).Load(); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the machine's store: %v", err)
	}
}

func TestADamagedStoreIsNotTakenForTheDefaults(t *testing.T) {
	for text, problem := range map[string]string{
		"":                           "damaged",
		"{}":                         "damaged",
		`{"version": 1}`:             "damaged",
		version1[:90]:                "damaged",
		`{"version": 2, "files": 7}`: "later release",
		strings.Replace(version1, "servers", "user", 1):                     "unknown key",
		strings.Replace(version1, "servers", `ca_file = '/ca'\nservers`, 1): "no certificate",
	} {
		if _, _, err := holding(t, text).Load(); err == nil || !strings.Contains(err.Error(), problem) {
			t.Errorf("%q: %v, want %q", text, err, problem)
		}
	}
}

func FuzzStore(f *testing.F) {
	f.Add(version1)
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := (Store{}).parse(text); err == nil && (c.Config.Upstream.CAFile != "") != (c.Authorities.Pool() != nil) {
			t.Error("the authorities do not go with the configuration")
		}
	})
}
