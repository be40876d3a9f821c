// Package cafile reads upstream.ca_file, for every TLS client of the daemon.
package cafile

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"

	"dotlocal/internal/base/textfile"
)

// maxSize is several times a distribution's whole bundle.
const maxSize = 4 << 20

// Authorities are those who may sign a server's certificate. The zero value
// means the system's, which are read only when a handshake needs them.
type Authorities struct {
	pool *x509.CertPool
	pem  string
}

// Pool returns the value for tls.Config.RootCAs.
func (a Authorities) Pool() *x509.CertPool { return a.pool }

// PEM returns the certificates, without anything else that their file held.
func (a Authorities) PEM() string { return a.pem }

// Equal reports whether a and b have the same certificates, in the same order.
func (a Authorities) Equal(b Authorities) bool { return a.pem == b.pem }

// Read reads a file of certificates. The path "" gives the system's.
func Read(path string) (Authorities, error) {
	if path == "" {
		return Authorities{}, nil
	}
	text, err := textfile.Read(path, maxSize)
	if err != nil {
		return Authorities{}, err
	}
	a, err := Parse(text)
	if err != nil {
		return Authorities{}, fmt.Errorf("%s: %w", path, err)
	}
	return a, nil
}

// Parse reads PEM text, which must hold a certificate. Other text is passed over.
func Parse(text string) (Authorities, error) {
	const begin = "-----BEGIN CERTIFICATE-----"
	// Package pem overlooks a block that is indented.
	var trimmed strings.Builder
	for line := range strings.Lines(text) {
		trimmed.WriteString(strings.TrimSpace(line) + "\n")
	}
	parts := strings.Split(trimmed.String(), begin)
	if len(parts) == 1 {
		return Authorities{}, fmt.Errorf("no certificate in PEM form: no line reads %s", begin)
	}
	pool := x509.NewCertPool()
	var clean strings.Builder
	line := 1 + strings.Count(parts[0], "\n")
	for _, part := range parts[1:] {
		block, _ := pem.Decode([]byte(begin + part))
		if block == nil || block.Type != "CERTIFICATE" {
			return Authorities{}, fmt.Errorf("line %d: the certificate is cut short or not base64", line)
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return Authorities{}, fmt.Errorf("line %d: %w", line, err)
		}
		pool.AddCert(cert)
		clean.Write(pem.EncodeToMemory(&pem.Block{Type: block.Type, Bytes: cert.Raw}))
		line += strings.Count(part, "\n")
	}
	return Authorities{pool, clean.String()}, nil
}
