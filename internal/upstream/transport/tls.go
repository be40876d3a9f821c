package transport

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net/netip"
)

// NewTLS returns the transport over TLS, in the strict profile of RFC 8310: no
// verified certificate, no queries. That must bear name or, if name is empty, the
// address. Nil roots are the system's.
func NewTLS(env *Env, addr netip.AddrPort, name string, roots *x509.CertPool) Transport {
	return &stream{env: env, addr: addr, tls: &tls.Config{
		ServerName:         cmp.Or(name, addr.Addr().WithZone("").String()),
		RootCAs:            roots,
		MinVersion:         tls.VersionTLS12,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}}
}
