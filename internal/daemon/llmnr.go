package daemon

import (
	"dotlocal/internal/api/service"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/llmnr"
	"dotlocal/internal/state"
)

func newLLMNRFeature(d *daemon) feature {
	f := &llmnrFeature{daemon: d}
	d.llmnr = &f.querier
	return f
}

// llmnrFeature is behind responder.llmnr, policy.single_label = "llmnr" and the
// links' LLMNR modes.
type llmnrFeature struct {
	*daemon
	querier llmnr.Querier
	// responder is nil while it is off.
	responder *llmnr.Responder
}

func (f *llmnrFeature) apply(machine *state.Machine) error {
	c := machine.Config
	asked, answered := machine.LLMNRLinks()
	f.querier.SetLinks(asked)
	var err error
	if c.Responder.LLMNR || len(answered) > 0 {
		if f.responder == nil {
			f.responder = llmnr.NewResponder()
		}
		name, _ := wire.NewName(c.Responder.Label(machine.Hostname)) // Label gives only valid ones
		err = f.responder.Configure(name, answered, machine.Interfaces)
	} else {
		f.closeResponder()
	}
	f.warn("llmnr", "the LLMNR responder lacks a socket", err)
	return nil
}

func (f *llmnrFeature) closeResponder() {
	if f.responder != nil {
		f.responder.Close()
		f.responder = nil
	}
}

func (f *llmnrFeature) close() {
	f.closeResponder()
	f.querier.Close()
}

func (f *llmnrFeature) report(r *service.Runtime) { r.LLMNR = f.responder }
