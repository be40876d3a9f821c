package upstream

import (
	"crypto/tls"

	"dotlocal/internal/config/cafile"
	"dotlocal/internal/dns/lookup"
)

// tlsConfig is the strict profile of RFC 8310: no verified certificate, no queries.
func tlsConfig(s lookup.Server, trust cafile.Authorities) *tls.Config {
	name := s.TLSName
	if name == "" {
		name = s.Addr.Addr().WithZone("").String()
	}
	return &tls.Config{
		ServerName:         name,
		RootCAs:            trust.Pool(),
		MinVersion:         tls.VersionTLS12,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
}
