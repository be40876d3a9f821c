package transport

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
)

// NewTLS returns the transport over TLS, in the strict profile of RFC 8310: no
// verified certificate, no queries. That must bear name or, if name is empty, the
// address. Nil roots are the system's.
func NewTLS(env *Env, to Destination, name string, roots *x509.CertPool) Transport {
	config := tlsConfig(to, name)
	config.RootCAs = roots
	return &stream{env: env, to: to, tls: config}
}

// NewOpportunisticTLS takes any certificate (RFC 7858 section 4.1). It is for a
// server that would otherwise be asked in the clear.
func NewOpportunisticTLS(env *Env, to Destination, name string) Transport {
	config := tlsConfig(to, name)
	config.InsecureSkipVerify = true
	return &stream{env: env, to: to, tls: config}
}

func tlsConfig(to Destination, name string) *tls.Config {
	return &tls.Config{
		ServerName:         cmp.Or(name, to.Addr.Addr().WithZone("").String()),
		MinVersion:         tls.VersionTLS12,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
}
