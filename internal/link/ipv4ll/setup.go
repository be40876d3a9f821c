package ipv4ll

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"dotlocal/internal/host/netlink"
)

const (
	// baseMetric is worse than any that a network manager gives, so that our routes
	// only ever serve where there is no other.
	baseMetric = 3_927_000
	// rulePriority comes shortly before the main table's 32766, and after VPNs' rules.
	rulePriority = 32760
	prefixBits   = 16
)

// setup is what the interface is given. With only an index, that is nothing.
type setup struct {
	index      int
	addr       netip.Addr
	deprecated bool
	// source, if valid, is the address from which 169.254/16 is reached on the link.
	source netip.Addr
	// defaultRoute is "ARP for everything" (section 2.6.2).
	defaultRoute bool
}

// metric is also the number of the link's own routing table, and on an address the
// mark by which a later run knows it. A label would hide it from programs that look
// for the interface's name.
func metric(index int) uint32 { return baseMetric + uint32(index) }

func linkLocal() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{169, 254}), prefixBits)
}

func (s setup) address() netlink.Address {
	return netlink.Address{Index: s.index, Prefix: netip.PrefixFrom(s.addr, prefixBits), Metric: metric(s.index), Deprecated: s.deprecated}
}

// A setting is a route or a rule.
type setting interface {
	Add() error
	Remove() error
}

func (s setup) routing() []setting {
	var list []setting
	everything, own := netip.PrefixFrom(netip.IPv4Unspecified(), 0), metric(s.index)
	route := func(to netip.Prefix, source netip.Addr, table uint32) {
		list = append(list, netlink.Route{Index: s.index, To: to, Source: source, Table: table, Metric: own})
	}
	if s.source.IsValid() {
		route(linkLocal(), s.source, unix.RT_TABLE_MAIN)
	}
	if s.defaultRoute {
		route(everything, s.addr, unix.RT_TABLE_MAIN)
	}
	if s.addr.IsValid() {
		// What is sent from the address stays on its link, and never takes a default
		// route (sections 2.6.2, 2.7). The second rule spares this machine's containers.
		route(everything, s.addr, own)
		list = append(list,
			netlink.Rule{Priority: rulePriority, From: s.addr, To: linkLocal(), Table: own},
			netlink.Rule{Priority: rulePriority + 1, From: s.addr, Table: unix.RT_TABLE_MAIN, NoDefault: true},
			netlink.Rule{Priority: rulePriority + 2, From: s.addr, Table: own},
		)
	}
	return list
}

// replace changes the interface from old to s, and puts back what others have
// removed. The address is needed; routing that fails only narrows its reach.
func (s setup) replace(old setup) (addressErr, routingErr error) {
	// An interface that has just gone, or gone down, brings an event of its own. A
	// kernel without policy routing has no rules.
	note := func(into *error, err error) {
		if !errors.Is(err, unix.ENODEV) && !errors.Is(err, unix.ENETDOWN) && !errors.Is(err, unix.EOPNOTSUPP) {
			*into = errors.Join(*into, err)
		}
	}
	wanted := s.routing()
	for _, had := range old.routing() {
		if !slices.ContainsFunc(wanted, func(w setting) bool { return withoutSource(w) == withoutSource(had) }) {
			note(&routingErr, had.Remove())
		}
	}
	if old.addr.IsValid() && (old.addr != s.addr || old.index != s.index) {
		note(&addressErr, old.address().Remove())
	}
	if s.addr.IsValid() && s.address() != old.address() {
		note(&addressErr, s.address().Add())
	}
	for _, w := range wanted {
		note(&routingErr, w.Add())
	}
	return addressErr, routingErr
}

// withoutSource makes a route equal to the one that replaces it without a gap.
func withoutSource(s setting) setting {
	if r, ok := s.(netlink.Route); ok {
		r.Source = netip.Addr{}
		return r
	}
	return s
}
