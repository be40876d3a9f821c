package daemon

import (
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

// forwardGroup describes one group of the plan to the forwarder.
func forwardGroup(machine *state.Machine, u *state.Upstreams) upstream.Upstreams {
	q := machine.Querying(u)
	return upstream.Upstreams{
		Servers: u.Servers, Behind: u.Behind, TrustAD: u.TrustAD,
		Timing: upstream.Timing{Timeout: q.Timeout, Attempts: q.Attempts}, Rotate: q.Rotate, TCP: q.UseVC,
	}
}
