package zonekey

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"dotlocal/internal/base/textfile"
)

const (
	// MaxKeys is twice what a change of key needs. Each adds a signature to every set.
	MaxKeys = 4
	maxFile = 1 << 20

	begin, end, dashes = "-----BEGIN ", "-----END ", "-----"

	howToMake = "make one with: openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256"
)

// Read returns the keys of a PEM file: at least one, and each once. Errors name the file.
func Read(path string) ([]*Key, error) {
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse is Read for the text of the file at path. It does not use encoding/pem,
// which passes over a damaged block: to lose one of two keys takes the zone away.
func Parse(path, text string) ([]*Key, error) {
	var keys []*Key
	for rest := text; ; {
		outside, block, found := strings.Cut(rest, begin)
		at := len(text) - len(rest) + len(outside)
		var key *Key
		var err error
		switch stray := strings.Index(outside, end); {
		case stray >= 0:
			at, err = len(text)-len(rest)+stray, errors.New("an END line has no BEGIN line")
		case found:
			key, rest, err = parseBlock(block)
		case len(keys) > 0:
			return keys, nil
		default:
			return nil, fmt.Errorf("%s %s; %s", path, describeKeyless(text), howToMake)
		}
		if key != nil && !slices.ContainsFunc(keys, func(k *Key) bool { return k.private.Equal(key.private) }) {
			keys = append(keys, key)
		}
		if len(keys) > MaxKeys {
			err = fmt.Errorf("more than %d keys; take out those that the parent zone no longer names", MaxKeys)
		}
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, 1+strings.Count(text[:at], "\n"), err)
		}
	}
}

func describeKeyless(text string) string {
	switch {
	case strings.Contains(text, "Private-key-format:"), strings.Contains(text, "DNSKEY"):
		return "is in the form of dnssec-keygen, not PEM"
	case strings.Contains(text, "PUBLIC KEY"+dashes), strings.Contains(text, "CERTIFICATE"+dashes):
		return "holds a public key or a certificate, but no private key"
	}
	return "holds no private key in PEM form"
}

// parseBlock takes the text after "-----BEGIN ". A block that is no private key,
// such as the EC PARAMETERS of "openssl ecparam", gives nil.
func parseBlock(text string) (key *Key, rest string, err error) {
	label, text, _ := strings.Cut(text, dashes)
	body, rest, ended := strings.Cut(text, end+label+dashes)
	switch {
	case !ended || strings.Contains(body, begin):
		return nil, "", errors.New("a BEGIN line has no matching END line")
	case !strings.HasSuffix(label, "PRIVATE KEY"):
		return nil, rest, nil
	case label == "ENCRYPTED PRIVATE KEY" || strings.Contains(body, "Proc-Type:"):
		return nil, "", errors.New("the key is encrypted; take its passphrase off with: openssl pkey -in FILE -out NEW")
	case label != "PRIVATE KEY" && label != "EC PRIVATE KEY":
		return nil, "", fmt.Errorf("%.40q is not an ECDSA P-256 key; %s", label, howToMake)
	}
	der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(body), ""))
	if err != nil {
		return nil, "", errors.New("the key is damaged: it is not base64")
	}
	key, err = parseDER(der)
	return key, rest, err
}

// parseDER reads PKCS #8 or SEC 1, whichever the block's label promised.
func parseDER(der []byte) (*Key, error) {
	parsed, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		parsed, err = x509.ParseECPrivateKey(der)
	}
	private, isECDSA := parsed.(*ecdsa.PrivateKey)
	switch {
	case err != nil:
		return nil, errors.New("the key is damaged, or does not name the curve P-256 (prime256v1); " + howToMake)
	case !isECDSA:
		algorithm, _, _ := strings.Cut(strings.TrimPrefix(fmt.Sprintf("%T", parsed), "*"), ".")
		return nil, fmt.Errorf("the key is %s, not ECDSA P-256; %s", strings.ToUpper(algorithm), howToMake)
	case private.Curve != elliptic.P256():
		return nil, fmt.Errorf("the key is on the curve %s, not P-256; %s", private.Params().Name, howToMake)
	}
	return newKey(private)
}
