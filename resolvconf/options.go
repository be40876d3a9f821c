package resolvconf

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"dotlocal/internal/host/resolvfile"
)

// glibc's caps and defaults.
const (
	maxNdots                     = 15
	defaultTimeout, maxTimeout   = 5, 30
	defaultAttempts, maxAttempts = 2, 5
	maxLibcServers               = 3
)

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
			snap.Querying.set(name, value)
			if len(snap.options) < resolvfile.MaxOptions {
				snap.options = append(snap.options, option)
			}
			switch name {
			case "ndots":
				if n, ok := leadingNumber(value); ok {
					snap.Ndots = min(n, maxNdots)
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

func (q *Querying) set(name, value string) {
	n, _ := leadingNumber(value)
	name, cleared := strings.CutPrefix(name, "-") // since glibc 2.41
	switch name {
	case "timeout":
		q.Timeout = time.Duration(min(max(n, 1), maxTimeout)) * time.Second
	case "attempts":
		q.Attempts = min(max(n, 1), maxAttempts)
	case "rotate":
		q.Rotate = !cleared
	case "use-vc", "usevc", "tcp": // Go reads the BSDs' spellings too
		q.UseVC = !cleared
	}
}

// leadingNumber reads a number as atoi does, so that "2s" and "2," are 2.
func leadingNumber(value string) (n int, ok bool) {
	digits := value[:len(value)-len(strings.TrimLeft(value, "0123456789"))]
	number, _ := strconv.ParseUint(digits, 10, 16) // the largest, if it overflows
	return int(number), digits != ""
}

// stubOptions returns the options for a resolv.conf that names only the stub.
// libc's patience grows with the number of servers, so it is given as much for
// the one as it would have had for all. The words go last, where they
// override the admin's own.
func (s *Snapshot) stubOptions(upstreams int) []string {
	servers := min(upstreams, maxLibcServers)
	if servers < 2 {
		return s.options
	}
	timeout := cmp.Or(int(s.Querying.Timeout/time.Second), defaultTimeout)
	round := timeout
	for rank := 1; rank < servers; rank++ {
		round += max(timeout<<rank/servers, 1)
	}
	patience := round * cmp.Or(s.Querying.Attempts, defaultAttempts)
	// The nearest timeout with which whole attempts come to exactly that.
	longer := timeout
	for longer < maxTimeout && (patience%longer != 0 || patience/longer > maxAttempts) {
		longer++
	}
	options := append(slices.Clone(s.options), fmt.Sprintf("attempts:%d", min((patience+longer-1)/longer, maxAttempts)))
	if longer > timeout {
		options = append(options, fmt.Sprintf("timeout:%d", longer))
	}
	return options
}
