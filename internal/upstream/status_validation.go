package upstream

import (
	"time"

	"dotlocal/internal/dns/lookup"
)

// ValidationStatus is the state of DNSSEC validation. It holds no looked-up names.
type ValidationStatus struct {
	// On says that some servers' answers are validated.
	On       bool
	Verdicts Verdicts
	// ClockBehind is by how much, at least, the trust anchor's own signatures prove
	// the clock to be behind. While it is not 0, no answer is secure.
	ClockBehind time.Duration
	// AnchorExpired says that the trust anchor's own signatures have expired: the
	// clock is ahead, or a server repeats old data.
	AnchorExpired bool
	// Stripping are the servers that leave signatures out.
	Stripping []StrippingServer
}

// Verdicts count the answers of servers that were validated. Cache hits, key
// fetches and exempt names are not among them.
type Verdicts struct {
	Secure, Insecure, Bogus, Indeterminate uint64
}

// StrippingServer is a server that gave the trust anchor's records without signatures.
type StrippingServer struct {
	Server lookup.Server
	// Link is as in Upstreams.
	Link int
	// Downgraded says that its answers are used unvalidated, as its link's
	// allow-downgrade permits. Otherwise they fail, and other servers are asked.
	Downgraded bool
}

// ValidationStatus returns the present state.
func (f *Forwarder) ValidationStatus() ValidationStatus {
	f.mu.Lock()
	defer f.mu.Unlock()
	st := ValidationStatus{Verdicts: f.validation.verdicts}
	for _, g := range f.groups {
		st.On = st.On || g.trust != nil
		for _, s := range g.servers {
			if s.signatures.stripped {
				st.Stripping = append(st.Stripping, StrippingServer{s.Server, g.spec.Link, g.spec.Validation == AllowDowngrade})
			}
		}
	}
	if st.On {
		clock := f.validation.trust.clock
		st.ClockBehind, st.AnchorExpired = clock.lag(), clock.expired.Load()
	}
	return st
}
