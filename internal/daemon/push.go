package daemon

import (
	"context"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/push"
)

// dialPush opens a session with a DNS Push server of domain.
func (d *daemon) dialPush(ctx context.Context, domain wire.Name) (*push.Client, error) {
	return push.Dial(ctx, d.resolver, domain, d.machine.Load().Authorities.Pool())
}
