package daemon

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

// tunnelRoutes is the feature that follows the routes into VPNs, which add them
// after they have named their servers. Without a VPN it hears of no route.
type tunnelRoutes struct {
	d       *daemon
	indexes []int
	// stop is nil while there is no tunnel.
	stop context.CancelFunc
}

func (t *tunnelRoutes) apply(machine *state.Machine) error {
	indexes := slices.Sorted(maps.Keys(machine.TunnelRoutes))
	if slices.Equal(indexes, t.indexes) {
		return nil
	}
	t.close()
	t.indexes = indexes
	if len(indexes) == 0 {
		return nil
	}
	ctx, stop := context.WithCancel(t.d.ctx)
	t.stop = stop
	t.d.tasks.Go(func() {
		err := netlink.WatchRoutesVia(ctx, indexes, func() { t.d.Change((*state.Machine).ReadTunnelRoutes) })
		if err != nil {
			slog.Warn("cannot follow the routes into a VPN", "error", err)
		}
	})
	return nil
}

func (t *tunnelRoutes) close() {
	if t.stop != nil {
		t.stop()
		t.stop = nil
	}
}
