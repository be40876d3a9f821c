package daemon

import (
	"dotlocal/internal/forward"
	"dotlocal/internal/system"
)

// forwardGroup describes one group of the plan to the forwarder.
func forwardGroup(_ *system.State, u *system.Upstreams) forward.Upstreams {
	return forward.Upstreams{Servers: u.Servers, TrustAD: u.TrustAD}
}
