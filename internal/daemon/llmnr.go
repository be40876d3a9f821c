package daemon

import (
	"slices"

	"dotlocal/internal/api/service"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/llmnr"
	"dotlocal/internal/state"
	"dotlocal/policy"
)

func newLLMNRFeature(d *daemon) feature {
	f := &llmnrFeature{daemon: d}
	d.llmnr = &f.querier
	return f
}

// llmnrFeature is behind responder.llmnr and policy.single_label = "llmnr".
type llmnrFeature struct {
	*daemon
	querier llmnr.Querier
	// responder is nil while it is off.
	responder *llmnr.Responder
}

func (f *llmnrFeature) apply(machine *state.Machine) error {
	c := machine.Config
	// The choice of interfaces is multicast DNS's, but its switches are its own.
	links := slices.DeleteFunc(slices.Clone(machine.Interfaces), func(i netlink.Interface) bool { return c.MDNS.Filter().Refusal(i) != "" })
	if c.Policy.SingleLabel == policy.SingleLabelLLMNR {
		f.querier.SetLinks(links)
	} else {
		f.querier.SetLinks(nil)
	}
	var err error
	if c.Responder.LLMNR {
		if f.responder == nil {
			f.responder = llmnr.NewResponder()
		}
		name, _ := wire.NewName(c.Responder.Label(machine.Hostname)) // Label gives only valid ones
		err = f.responder.Configure(name, links, machine.Interfaces)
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
