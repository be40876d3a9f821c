package forward

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"

	"dotlocal/internal/lookup"
	"dotlocal/internal/textfile"
)

// maxCAFile is several times a distribution's whole bundle.
const maxCAFile = 4 << 20

// authorities are those who may sign a server's certificate. The zero value
// means the system's, which are read only when a handshake needs them.
type authorities struct {
	pool   *x509.CertPool
	digest [sha256.Size]byte
}

func loadAuthorities(path string) (authorities, error) {
	if path == "" {
		return authorities{}, nil
	}
	text, err := textfile.Read(path, maxCAFile)
	if err != nil {
		return authorities{}, fmt.Errorf("TLS CA file: %w", err)
	}
	a, err := parseAuthorities(text)
	if err != nil {
		return authorities{}, fmt.Errorf("TLS CA file %s: %w", path, err)
	}
	return a, nil
}

func parseAuthorities(text string) (authorities, error) {
	const begin = "-----BEGIN CERTIFICATE-----"
	// Package pem overlooks a block that is indented.
	var trimmed strings.Builder
	for line := range strings.Lines(text) {
		trimmed.WriteString(strings.TrimSpace(line) + "\n")
	}
	parts := strings.Split(trimmed.String(), begin)
	if len(parts) == 1 {
		return authorities{}, fmt.Errorf("no certificate in PEM form: no line reads %s", begin)
	}
	pool, sum := x509.NewCertPool(), sha256.New()
	line := 1 + strings.Count(parts[0], "\n")
	for _, part := range parts[1:] {
		block, _ := pem.Decode([]byte(begin + part))
		if block == nil || block.Type != "CERTIFICATE" {
			return authorities{}, fmt.Errorf("line %d: the certificate is cut short or not base64", line)
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return authorities{}, fmt.Errorf("line %d: %w", line, err)
		}
		pool.AddCert(cert)
		sum.Write(cert.Raw)
		line += strings.Count(part, "\n")
	}
	return authorities{pool, [sha256.Size]byte(sum.Sum(nil))}, nil
}

// config is the strict profile of RFC 8310: no verified certificate, no queries.
func (a authorities) config(s lookup.Server) *tls.Config {
	name := s.TLSName
	if name == "" {
		name = s.Addr.Addr().WithZone("").String()
	}
	return &tls.Config{
		ServerName:         name,
		RootCAs:            a.pool,
		MinVersion:         tls.VersionTLS12,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
}
