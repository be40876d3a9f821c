package forward

import (
	"crypto/tls"

	"dotlocal/internal/cafile"
	"dotlocal/internal/lookup"
)

type authorities struct{ cafile.Authorities }

// config is the strict profile of RFC 8310: no verified certificate, no queries.
func (a authorities) config(s lookup.Server) *tls.Config {
	name := s.TLSName
	if name == "" {
		name = s.Addr.Addr().WithZone("").String()
	}
	return &tls.Config{
		ServerName:         name,
		RootCAs:            a.Pool(),
		MinVersion:         tls.VersionTLS12,
		ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
}
