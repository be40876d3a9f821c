package daemon

import (
	"dotlocal/internal/config"
	"dotlocal/internal/front/control"
	"dotlocal/internal/proxy"
	"dotlocal/internal/state"
)

// proxyPart is the part behind [[proxy]].
type proxyPart struct {
	d       *daemon
	service *proxy.Service // nil while there is no entry
}

func (p *proxyPart) prepareAsRoot(c *config.Config) {
	if len(c.Proxies) > 0 {
		p.open().ReadKeys(c)
	}
}

func (p *proxyPart) apply(machine *state.Machine) error {
	if len(machine.Config.Proxies) == 0 {
		p.close()
		p.service = nil
		return nil
	}
	return p.open().Apply(machine.Config, p.d.multicast.Links())
}

func (p *proxyPart) open() *proxy.Service {
	if p.service == nil {
		p.service = proxy.New(p.d.multicast, p.d.inherited)
	}
	return p.service
}

func (p *proxyPart) status(reply *control.StatusReply) {
	if p.service != nil {
		control.ProxySection.Set(reply, p.service.Status())
	}
}

func (p *proxyPart) close() {
	if p.service != nil {
		p.service.Close()
	}
}
