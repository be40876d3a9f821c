package daemon

import (
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

// forwardGroup describes one group of the plan to the forwarder.
func forwardGroup(state *system.State, u *system.Upstreams) forward.Upstreams {
	q := state.Querying(u)
	return forward.Upstreams{
		Servers: u.Servers, Behind: u.Behind, TrustAD: u.TrustAD,
		Timing: forward.Timing{Timeout: q.Timeout, Attempts: q.Attempts}, Rotate: q.Rotate, TCP: q.UseVC,
	}
}
