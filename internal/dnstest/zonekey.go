package dnstest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"

	"encoding/base64"
	"github.com/miekg/dns"
)

// NewZoneKey returns a new ECDSA P-256 private key in PEM form, whose key tag is not 0.
func NewZoneKey() string {
	for {
		key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
		public := dns.DNSKEY{Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ECDSAP256SHA256}
		public.PublicKey = base64.StdEncoding.EncodeToString(Must(key.PublicKey.Bytes())[1:])
		if public.KeyTag() != 0 {
			return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))}))
		}
	}
}
