package cafile

import (
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
)

func TestCAFileAsPeopleSaveIt(t *testing.T) {
	clean, path := dnstest.NewCertificate().PEM, filepath.Join(t.TempDir(), "ca.pem")
	read := func(text string) (Authorities, error) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return Read(path)
	}
	for _, text := range []string{
		clean,
		"\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"subject=B\xfcro\n  " + strings.ReplaceAll(clean, "\n", " \n\t"),
		strings.TrimSpace(clean),
		clean + string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte("secret")})),
	} {
		if got, err := read(text); err != nil || got.PEM() != clean {
			t.Errorf("%q: got %q, %v", text, got.PEM(), err)
		}
	}
	for text, problem := range map[string]string{
		"":                         "no certificate in PEM form",
		"\n\n" + clean[:100]:       "line 3: the certificate is cut short",
		clean[:100] + "\n" + clean: "line 1: the certificate is cut short",
		"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n": "line 1: x509",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), path+": "+problem) {
			t.Errorf("%q: got %v, want %q", text, err, problem)
		}
	}
}

func FuzzCAFile(f *testing.F) {
	clean := dnstest.NewCertificate().PEM
	f.Add(clean)
	f.Add("# two\n" + clean + clean[:80])
	f.Fuzz(func(t *testing.T, text string) {
		// A nil pool would quietly mean the system's authorities.
		if a, err := Parse(text); err == nil && a.Pool() == nil {
			t.Error("no error and no certificates")
		}
	})
}
