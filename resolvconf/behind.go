package resolvconf

import (
	"net/netip"
	"slices"

	"dotlocal/internal/host/resolvfile"
)

// behind returns what would be in force without the source of snap's first
// server, if that may be a resolver on this machine that forwards to us. Its
// address does not tell: Tailscale's 100.100.100.100 is on no interface.
func (l *loader) behind(snap *Snapshot) *Snapshot {
	at := slices.IndexFunc(l.sources, func(s *source) bool { return s.path == snap.Source && len(s.Servers) > 0 })
	if at < 0 {
		return nil
	}
	front := l.sources[at]
	first := front.Servers[0]
	fromNetwork := front.rank == rankLink && !front.isVPN() || front.path == resolvfile.Original
	if fromNetwork && !first.Addr().IsLoopback() {
		return nil
	}
	rest := loader{System: l.System, tls: l.tls}
	for _, s := range slices.Concat(l.sources[:at], l.sources[at+1:], l.aside) {
		// Other files may name the same resolver: copies, and merged lists.
		file := *s.File
		file.Servers = slices.DeleteFunc(slices.Clone(s.Servers), func(server netip.AddrPort) bool {
			return server == first || slices.Equal(s.Servers, front.Servers)
		})
		without := *s
		without.File = &file
		rest.sources = append(rest.sources, &without)
	}
	behind := rest.merge()
	if behind.Implied || len(behind.Servers) == 0 {
		return nil
	}
	return behind
}
