package dnstest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"time"
)

// A Certificate is self-signed, so its PEM is also the authority to trust.
type Certificate struct {
	PEM, KeyPEM string
	TLS         tls.Certificate
}

// NewCertificate makes a certificate with a new key, for host names and IP
// addresses. It is valid on testing/synctest's clock too.
func NewCertificate(names ...string) Certificate {
	template := &x509.Certificate{NotBefore: time.Unix(0, 0), NotAfter: time.Unix(1<<33, 0)}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	der := Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return Certificate{
		PEM:    encodePEM("CERTIFICATE", der),
		KeyPEM: encodePEM("PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(key))),
		TLS:    tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key},
	}
}

// Pool returns a set of authorities that trusts c alone.
func (c Certificate) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(c.PEM))
	return pool
}

func encodePEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}
