package state

import (
	"maps"
	"slices"

	"dotlocal/internal/host/netlink"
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
	return !switched && s.Config.MDNS.Enabled || slices.Contains(slices.Collect(maps.Values(s.Switches)), true)
}

// Refusal returns why multicast DNS does not run on an interface, or "".
func (s *Machine) Refusal(i netlink.Interface) string {
	on, switched := s.Switches[i.Name]
	if on {
		return netlink.Filter{Include: []string{"*"}}.Refusal(i)
	}
	if !switched {
		on, switched = s.Switches[AllLinks]
	}
	switch {
	case switched && !on:
		return SwitchedOff
	case !switched && !s.Config.MDNS.Enabled:
		return "mdns.enabled is false"
	}
	return s.Config.MDNS.Filter().Refusal(i)
}

// Links returns the interfaces on which multicast DNS runs.
func (s *Machine) Links() []netlink.Interface {
	return slices.DeleteFunc(slices.Clone(s.Interfaces), func(i netlink.Interface) bool { return s.Refusal(i) != "" })
}

// InterfaceName returns the name of the interface with an index, or "".
func (s *Machine) InterfaceName(index int) string {
	for _, i := range s.Interfaces {
		if i.Index == index {
			return i.Name
		}
	}
	return ""
}
