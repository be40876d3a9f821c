package daemon

import (
	"dotlocal/internal/api/service"
	"dotlocal/internal/config"
	"dotlocal/internal/front/avahibus"
	"dotlocal/internal/state"
)

// avahiBus is the feature behind bus.avahi. It has no fault: a bus that is absent or
// refuses is waited for, and the status says so.
type avahiBus struct {
	d *daemon
	// The rest is nil while it is off.
	front   *avahibus.Front
	service *service.Finding
	config  *config.Config
}

func (a *avahiBus) apply(machine *state.Machine) error {
	switch {
	case !machine.Config.Bus.Avahi:
		a.close()
		return nil
	case a.front == nil:
		a.service = a.d.service.NewFinding()
		a.front = avahibus.Start(a.d.ctx, a.service)
	case a.config != machine.Config:
		a.front.Retry()
	}
	a.config = machine.Config
	a.service.PolicyChanged()
	return nil
}

func (a *avahiBus) report(r *service.Runtime) {
	if a.front != nil {
		r.AvahiBus = busStatus(avahibus.Name, a.front.State(), a.front.Objects())
	}
}

func (a *avahiBus) close() {
	if a.front != nil {
		a.front.Close()
	}
	*a = avahiBus{d: a.d}
}
