package daemon

import (
	"slices"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/llmnr"
	"dotlocal/internal/state"
	"dotlocal/policy"
)

func newLLMNRPart(d *daemon) part {
	p := &llmnrPart{daemon: d}
	d.llmnr = &p.querier
	return p
}

// llmnrPart is the part behind responder.llmnr and policy.single_label = "llmnr".
type llmnrPart struct {
	*daemon
	querier llmnr.Querier
	// responder is nil while it is off.
	responder *llmnr.Responder
}

func (p *llmnrPart) apply(machine *state.Machine) error {
	c := machine.Config
	// The choice of interfaces is multicast DNS's, but its switches are its own.
	links := slices.DeleteFunc(slices.Clone(machine.Interfaces), func(i netlink.Interface) bool { return c.MDNS.Filter().Refusal(i) != "" })
	if c.Policy.SingleLabel == policy.SingleLabelLLMNR {
		p.querier.SetLinks(links)
	} else {
		p.querier.SetLinks(nil)
	}
	var err error
	if c.Responder.LLMNR {
		if p.responder == nil {
			p.responder = llmnr.NewResponder()
		}
		name, _ := wire.NewName(c.Responder.Label(machine.Hostname)) // Label gives only valid ones
		err = p.responder.Configure(name, links, machine.Interfaces)
	} else {
		p.closeResponder()
	}
	p.complain("llmnr", "the LLMNR responder lacks a socket", err)
	return nil
}

func (p *llmnrPart) closeResponder() {
	if p.responder != nil {
		p.responder.Close()
		p.responder = nil
	}
}

func (p *llmnrPart) close() {
	p.closeResponder()
	p.querier.Close()
}

func (p *llmnrPart) status(reply *control.StatusReply) {
	if p.responder != nil {
		var s control.LLMNRStatus
		s.Name, s.State = p.responder.Status()
		control.LLMNRSection.Set(reply, s)
	}
}
