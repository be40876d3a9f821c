package resolvconf

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"dotlocal/internal/resolvfile"
)

// maxNdots is glibc's cap.
const maxNdots = 15

// Querying holds the options of resolv.conf that say how servers are asked.
// The zero value is libc's default.
type Querying struct {
	// Timeout is "timeout:N", or 0 if that is not given.
	Timeout time.Duration
	// Attempts is "attempts:N", or 0 if that is not given.
	Attempts int
	// Rotate and UseVC are the options of those names.
	Rotate, UseVC bool
}

func (l *loader) mergeOptions(snap *Snapshot, active []*source) {
	foreign := l.hasServers(rankSystem)
	// Later options override earlier ones, so the best source goes last.
	for _, s := range slices.Backward(l.sources) {
		// The original's options outlive its servers; a VPN has no say.
		inForce := slices.Contains(active, s)
		if s.isVPN() || !inForce && (foreign || s.rank != rankOriginal) {
			continue
		}
		if len(s.Sortlist) > 0 {
			snap.sortlist = s.Sortlist
		}
		for _, option := range s.Options {
			name, value, _ := strings.Cut(option, ":")
			snap.options = slices.DeleteFunc(snap.options, func(old string) bool { return old == name || strings.HasPrefix(old, name+":") })
			if len(snap.options) < resolvfile.MaxOptions {
				snap.options = append(snap.options, option)
			}
			switch name {
			case "ndots":
				if n, err := strconv.ParseUint(value, 10, 31); err == nil {
					snap.Ndots = min(int(n), maxNdots)
				}
			case "trust-ad":
				snap.TrustAD = snap.TrustAD || s.coversAll(snap)
			case "-trust-ad":
				snap.TrustAD = false
			}
		}
	}
}

// coversAll reports whether s lists every server of snap. A file's trust is in
// its own servers, not in those that DHCP or a VPN brings later.
func (s *source) coversAll(snap *Snapshot) bool {
	other := func(server netip.AddrPort) bool { return !slices.Contains(s.Servers, server) }
	return len(s.Servers) > 0 && !slices.ContainsFunc(snap.Servers, other) &&
		!slices.ContainsFunc(snap.Domains, func(d Domain) bool { return slices.ContainsFunc(d.Servers, other) })
}

// stubOptions returns the options for a resolv.conf that names only the stub.
func (s *Snapshot) stubOptions() []string { return s.options }
