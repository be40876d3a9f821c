package daemon

import (
	"errors"

	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

// validationOf returns the mode of a group's link, and its negative trust anchors.
func validationOf(machine *state.Machine, u *state.Upstreams) (upstream.ValidationMode, []wire.Name) {
	link := machine.LinkDNS[u.Link]
	switch machine.DNSSECMode(link) {
	case linkdns.No:
		return upstream.NoValidation, nil
	case linkdns.AllowDowngrade:
		return upstream.AllowDowngrade, link.NegativeAnchors
	default:
		return upstream.Validate, link.NegativeAnchors
	}
}

// addTrust tells the forwarder what to validate, and whom to ask for keys.
func (f *forwardGroups) addTrust(opts *upstream.Options, machine *state.Machine, plan *state.Plan) {
	if !machine.Validates() {
		return
	}
	opts.Trust = upstream.Trust{
		Anchors: machine.Anchors, Insecure: machine.InsecureDomains(plan), Private: plan.PrivateDomains(), Own: plan.Policy.HostNames,
	}
	routeOf, places := plan.KeyRoutes(), f.places
	opts.Route = func(name wire.Name) []int {
		return lists.Map(routeOf(name).Groups(), func(u *state.Upstreams) int { return places[idOf(u)] })
	}
}

func (d *daemon) warnOfAnchors(machine *state.Machine) {
	d.warn("anchors", "problem in the trust anchors", errors.Join(lists.Map(machine.Anchors.Warnings, errors.New)...))
}
