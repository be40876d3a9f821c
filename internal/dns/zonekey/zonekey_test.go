package zonekey

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

// exampleKey is that of RFC 6605 section 6.1.
func exampleKey() *ecdsa.PrivateKey {
	scalar := dnstest.Must(base64.StdEncoding.DecodeString("GU6SnQ/Ou+xC5RumuIUIuJZteXT2z0O/ok1s38Et6mQ="))
	return dnstest.Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar))
}

const exampleTag = 55648

func block(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func pkcs8(key any) string {
	return block("PRIVATE KEY", dnstest.Must(x509.MarshalPKCS8PrivateKey(key)))
}

func TestRecordsAreThoseOfRFC6605(t *testing.T) {
	key, apex := dnstest.Must(newKey(exampleKey())), wire.MustName("Example.NET")
	dnstest.Equal(t, "DNSKEY", key.DNSKEY(apex, 10).DataString(),
		"257 3 13 GojIhhXUN/u4v54ZQqGSnyhWJwaubCvTmeexv7bR6edbkrSqQpF64cYbcB7wNcP+e+MAnLr+Wi9xMWyQLc8NAA==")
	dnstest.Equal(t, "DS", key.DS(apex).DataString(), "55648 13 2 B4C8C1FE2E7477127B27115656AD6256F424625BF5C1E2770CE6D6E37DF61D17")
}

func TestOnlyAWildcardLosesALabelInItsSignature(t *testing.T) {
	key := dnstest.Must(newKey(exampleKey()))
	for name, labels := range map[string]byte{"a.example": 2, "*.example": 1, "*Printer.example": 2, `a\.b.example`: 2, `a\\.b.example`: 3} {
		set := []wire.Record{wire.NewTXT(wire.MustName(name), 10)}
		if data := dnstest.Must(key.Sign(wire.MustName("example"), set, 10, time.Now())); data[3] != labels {
			t.Errorf("%s is signed with %d labels, want %d", name, data[3], labels)
		}
	}
}

func TestKeysAreReadAsPeopleSaveThem(t *testing.T) {
	plain, other := pkcs8(exampleKey()), dnstest.NewZoneKey()
	sec1 := block("EC PRIVATE KEY", dnstest.Must(x509.MarshalECPrivateKey(exampleKey())))
	for what, tc := range map[string]struct {
		text string
		keys int
	}{
		"genpkey":            {plain, 1},
		"ecparam":            {"-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n" + sec1, 1},
		"Windows":            {"\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"), 1},
		"indented":           {"  " + strings.ReplaceAll(plain, "\n", " \n\t"), 1},
		"on one line":        {strings.ReplaceAll(plain, "\n", " "), 1},
		"with notes":         {"# made in May\n" + plain + "Private-Key: (256 bit)\n", 1},
		"with a certificate": {dnstest.NewCertificate("a.example").PEM + plain, 1},
		"twice":              {plain + sec1, 1},
		"joined by cat":      {strings.TrimSpace(plain) + "\ufeff" + other, 2},
	} {
		path := filepath.Join(t.TempDir(), "key")
		if err := os.WriteFile(path, []byte(tc.text), 0o600); err != nil {
			t.Fatal(err)
		}
		if keys, err := Read(path); err != nil || len(keys) != tc.keys || keys[0].Tag() != exampleTag {
			t.Errorf("%s: %d keys, %v", what, len(keys), err)
		}
	}
}

func TestWhatIsNoKeyIsNamed(t *testing.T) {
	good := pkcs8(exampleKey()) // five lines
	lines := strings.SplitAfter(dnstest.NewZoneKey(), "\n")
	var many string
	for range MaxKeys {
		many += dnstest.NewZoneKey()
	}
	for _, tc := range []struct{ text, want string }{
		{"", "k holds no private key in PEM form; make one with: openssl"},
		{"Private-key-format: v1.3\nAlgorithm: 13", "dnssec-keygen"},
		{block("PUBLIC KEY", []byte("x")), "holds a public key"},
		{block("ENCRYPTED PRIVATE KEY", []byte("x")), "k:1: the key is encrypted"},
		{"-----BEGIN EC PRIVATE KEY-----\nProc-Type: 4,ENCRYPTED\n\neA==\n-----END EC PRIVATE KEY-----", "encrypted"},
		{block("RSA PRIVATE KEY", []byte("x")), `"RSA PRIVATE KEY" is not an ECDSA P-256 key`},
		{pkcs8(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))), "the key is ED25519"},
		{pkcs8(dnstest.Must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))), "on the curve P-384"},
		{good + strings.Join(lines[1:], ""), "k:9: an END line has no BEGIN line"},
		{strings.Join(lines[:4], "") + good, "k:1: a BEGIN line has no matching END line"},
		{good + strings.Join(lines[:2], ""), "k:6: a BEGIN line has no matching END line"},
		{good + lines[0] + strings.Join(lines[2:], ""), "k:6: the key is damaged"},
		{good + lines[0] + "!" + strings.Join(lines[1:], ""), "k:6: the key is damaged: it is not base64"},
		{many + good, "k:21: more than 4 keys"},
	} {
		_, err := Parse("k", tc.text)
		dnstest.ErrorContains(t, err, tc.want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("# note\n" + pkcs8(exampleKey()) + block("EC PARAMETERS", []byte("x")))
	f.Fuzz(func(t *testing.T, text string) {
		if keys, err := Parse("k", text); (err == nil) != (len(keys) > 0) || len(keys) > MaxKeys {
			t.Errorf("%d keys, %v", len(keys), err)
		}
	})
}
