package state

import (
	"cmp"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// addOwnNames lists the host name and its first label, and that label in local.
func (s *Machine) addOwnNames(c *policy.Config) {
	inLocal := s.LinkName
	// "(none)" is the kernel's name for a machine that was given none.
	if full, err := wire.ParseName(s.Hostname); err == nil && !full.IsRoot() && s.Hostname != "(none)" {
		short, _ := full.Trim(full.Parent())
		c.HostNames = append(c.HostNames, short)
		if full != short && !full.Under(wire.Local) {
			c.HostNames = append(c.HostNames, full)
		}
		if inLocal.IsRoot() {
			inLocal, _ = short.Join(wire.Local)
		}
	}
	if !inLocal.IsRoot() {
		c.OwnNames = append(c.OwnNames, inLocal)
	}
	c.OwnNames = append(c.OwnNames, s.LinkAliases...)
}

func (s *Machine) ownAddrs() []lookup.HostAddr {
	var addrs []lookup.HostAddr
	for _, i := range s.Interfaces {
		for _, p := range i.Addrs {
			if i.Up && !i.Port && !p.Addr().IsLoopback() {
				addrs = append(addrs, lookup.HostAddr{Addr: p.Addr(), Link: i.Index})
			}
		}
	}
	narrow := func(a lookup.HostAddr) int {
		if a.Addr.IsLinkLocalUnicast() {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(addrs, func(a, b lookup.HostAddr) int { return cmp.Compare(narrow(a), narrow(b)) })
	return addrs
}
