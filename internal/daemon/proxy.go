package daemon

import (
	"dotlocal/internal/control"
	"dotlocal/internal/proxy"
	"dotlocal/internal/system"
)

// proxyPart is the part behind [[proxy]].
type proxyPart struct {
	d       *daemon
	service *proxy.Service // nil while there is no entry
}

func (p *proxyPart) apply(state *system.State) error {
	if len(state.Config.Proxies) == 0 {
		p.close()
		p.service = nil
		return nil
	}
	if p.service == nil {
		p.service = proxy.New(p.d.multicast, p.d.inherited)
	}
	return p.service.Apply(state.Config, p.d.multicast.Links())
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
