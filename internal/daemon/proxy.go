package daemon

import (
	"dotlocal/internal/api/service"
	"dotlocal/internal/config"
	"dotlocal/internal/proxy"
	"dotlocal/internal/state"
)

// proxyFeature is behind [[proxy]].
type proxyFeature struct {
	d       *daemon
	service *proxy.Service // nil while there is no entry
}

func (f *proxyFeature) prepareAsRoot(c *config.Config) {
	if len(c.Proxies) > 0 {
		f.open().ReadKeys(c)
	}
}

func (f *proxyFeature) apply(machine *state.Machine) error {
	if len(machine.Config.Proxies) == 0 {
		f.close()
		f.service = nil
		return nil
	}
	return f.open().Apply(machine.Config, f.d.multicast.Links())
}

func (f *proxyFeature) open() *proxy.Service {
	if f.service == nil {
		f.service = proxy.New(f.d.multicast, f.d.inherited)
	}
	return f.service
}

func (f *proxyFeature) close() {
	if f.service != nil {
		f.service.Close()
	}
}

func (f *proxyFeature) report(r *service.Runtime) { r.Proxy = f.service }
