package daemon

import (
	"context"
	"net/netip"

	"dotlocal/internal/config"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/state"
	"dotlocal/stub"
)

// proxyStub is the feature that serves unicast DNS alone on 127.0.0.54, as
// systemd-resolved does.
type proxyStub struct {
	d *daemon
	// server is nil until it is first wanted.
	server *stub.Server
}

func (p *proxyStub) apply(machine *state.Machine) error {
	c := stub.Config{Allow: config.Prefixes(machine.Config.Stub.Allow)}
	if machine.ServesProxyStub() {
		c.Listen = []netip.AddrPort{resolvfile.ProxyStub}
		if p.server == nil {
			p.server = stub.New(p.d.resolver.UnicastOnly(), stub.Options{Inherited: p.d.inherited})
		}
	}
	if p.server != nil {
		p.d.warn("proxy stub", cannotListen, p.server.Configure(c))
	}
	return nil
}

func (p *proxyStub) close() {
	if p.server != nil {
		ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
		defer cancel()
		p.server.Shutdown(ctx)
	}
}
