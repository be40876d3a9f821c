package state

import (
	"maps"
	"slices"

	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/host/netlink"
	"dotlocal/policy"
)

// Switches turn multicast DNS on or off at run time, over the configuration. They
// are keyed by interface name, and by AllLinks. A link's own switch wins.
type Switches map[string]bool

// AllLinks is the key of the switch that takes the place of mdns.enabled.
const AllLinks = ""

// SwitchedOff is the Refusal of a link whose switch is off.
const SwitchedOff = "switched off"

// With returns the switches with one of them set. Setting AllLinks clears the rest.
func (s Switches) With(link string, on bool) Switches {
	next := Switches{}
	if link != AllLinks {
		maps.Copy(next, s)
	}
	next[link] = on
	return next
}

// MulticastOn reports whether any link may be used.
func (s *Machine) MulticastOn() bool {
	_, switched := s.Switches[AllLinks]
	wanted := s.Config.MDNS.Enabled || s.anyLink(func(l LinkDNS) bool { return l.MDNS.Asks() })
	return !switched && wanted || slices.Contains(slices.Collect(maps.Values(s.Switches)), true)
}

// anyInterface refuses only those that cannot be used at all.
func anyInterface() netlink.Filter { return netlink.Filter{Include: []string{"*"}} }

// Refusal returns why multicast DNS does not run on an interface, or "".
func (s *Machine) Refusal(i netlink.Interface) string {
	on, switched := s.Switches[i.Name]
	if on {
		return anyInterface().Refusal(i)
	}
	if !switched {
		on, switched = s.Switches[AllLinks]
	}
	switch link := s.LinkDNS[i.Index]; {
	case switched && !on:
		return SwitchedOff
	case link.MDNS == linkdns.No:
		return "turned off by " + link.ModesBy
	case link.MDNS.Asks() && i.Multicast:
		return anyInterface().Refusal(i)
	case !switched && !s.Config.MDNS.Enabled:
		return "mdns.enabled is false"
	}
	return s.Config.MDNS.Filter().Refusal(i)
}

// Links returns the interfaces on which multicast DNS runs.
func (s *Machine) Links() []netlink.Interface {
	return slices.DeleteFunc(slices.Clone(s.Interfaces), func(i netlink.Interface) bool { return s.Refusal(i) != "" })
}

// ResponderOn reports whether multicast DNS is to be answered on any link.
func (s *Machine) ResponderOn() bool {
	return s.Config.Responder.Enabled || s.anyLink(func(l LinkDNS) bool { return l.MDNS == linkdns.Yes })
}

// Responds reports whether multicast DNS is answered on i, if it is one of Links.
func (s *Machine) Responds(i netlink.Interface) bool {
	mode := s.LinkDNS[i.Index].MDNS
	return mode == linkdns.Yes || mode != linkdns.Resolve && s.Config.Responder.Enabled
}

// LLMNRLinks returns the interfaces on which LLMNR is asked, and those on which it
// is answered. The choice of interfaces is multicast DNS's, but not its switches.
func (s *Machine) LLMNRLinks() (asked, answered []netlink.Interface) {
	c := s.Config
	for _, i := range s.Interfaces {
		mode, filter := s.LinkDNS[i.Index].LLMNR, c.MDNS.Filter()
		if mode.Asks() && i.Multicast {
			filter = anyInterface()
		}
		if filter.Refusal(i) != "" {
			continue
		}
		if mode.Asks() || mode == linkdns.Unset && c.Policy.SingleLabel == policy.SingleLabelLLMNR {
			asked = append(asked, i)
		}
		if mode == linkdns.Yes || mode == linkdns.Unset && c.Responder.LLMNR {
			answered = append(answered, i)
		}
	}
	return asked, answered
}

// Interface returns the one with an index.
func (s *Machine) Interface(index int) (netlink.Interface, bool) {
	at := slices.IndexFunc(s.Interfaces, func(i netlink.Interface) bool { return i.Index == index })
	if at < 0 {
		return netlink.Interface{}, false
	}
	return s.Interfaces[at], true
}

// InterfaceName returns the name of the interface with an index, or "".
func (s *Machine) InterfaceName(index int) string {
	i, _ := s.Interface(index)
	return i.Name
}
