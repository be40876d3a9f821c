// Package policy decides where a DNS question goes. It is pure: a question and
// a configuration go in, and a route and its reason come out. docs/policy.md
// has the rules in prose.
package policy

import (
	"net/netip"
	"slices"

	"dotlocal/internal/dns/wire"
)

var (
	localhost = wire.MustName("localhost")
	gateway   = wire.MustName("_gateway")
	localArpa = wire.MustName("local.arpa")
	// Reverse names of the loopback addresses.
	loopback = []Name{wire.ReverseName(netip.AddrFrom4([4]byte{127, 0, 0, 1})), wire.ReverseName(netip.IPv6Loopback())}
	// RFC 6761 section 6.4 and RFC 7686 section 2.
	nonexistent = []Name{wire.MustName("invalid"), wire.MustName("onion")}
	// RFC 6762 section 4.
	linkLocalReverse = []Name{
		wire.MustName("254.169.in-addr.arpa"),
		wire.MustName("8.e.f.ip6.arpa"), wire.MustName("9.e.f.ip6.arpa"),
		wire.MustName("a.e.f.ip6.arpa"), wire.MustName("b.e.f.ip6.arpa"),
	}
)

// Decide applies the first rule that matches.
func (c *Config) Decide(name Name, t Type) Decision {
	here, known := c.ownName(name)
	if known && (here.Route != Here || isAboutAddresses(t) || isReserved(name)) {
		return here
	}
	if !known && slices.ContainsFunc(c.HostNames, name.Equal) {
		here, known = Decision{Rule: 1, Route: Here, Name: name, Reason: ownReason}, true
		if t.IsAddress() {
			return c.hostName(here, t)
		}
	}
	d := c.route(name, t)
	d.FailFast = !known && t.IsAddress() && c.isSearchedHostName(name)
	if known {
		// /etc/hosts says nothing about the mail or keys of a domain that it lists.
		if d.Route != Upstream || name.Depth() == 1 {
			return here
		}
		d.Exists, d.Fallback = true, Fallback{}
	}
	if c.NoMulticast {
		d = withoutLink(d)
	}
	if d.Route == Upstream {
		d.RetryOf = c.retryOf(name)
	}
	return d
}

const ownReason = "this machine's own name"

// hostName gives DNS the first word on the machine's name. The link and LLMNR
// have none, since another machine there may bear the same name.
func (c *Config) hostName(here Decision, t Type) Decision {
	d := c.route(here.Name, t)
	if d.Route != Upstream && d.Route != Search {
		return here
	}
	if d.Fallback.Route != Upstream && d.Fallback.Route != Search {
		d.Fallback = Fallback{}
	}
	d.OwnName, d.FailFast, d.Reason = true, true, ownReason+", which DNS may know"
	return d
}

func (c *Config) isSearchedHostName(name Name) bool {
	for _, own := range c.HostNames {
		if own.Depth() == 1 && len(own.First()) == len(name.First()) && slices.ContainsFunc(c.Candidates(own), name.Equal) {
			return true
		}
	}
	return false
}

// isAboutAddresses includes HTTPS, whose hints would get round /etc/hosts.
func isAboutAddresses(t Type) bool {
	return t.IsAddress() || t == wire.TypePTR || t == wire.TypeANY || t == wire.TypeHTTPS
}

func isReserved(name Name) bool { return name.Under(localhost) || name.Equal(gateway) }

// ownName is rule 1.
func (c *Config) ownName(name Name) (Decision, bool) {
	d := Decision{Rule: 1, Route: Here, Name: name}
	switch {
	case name.Under(localhost):
		d.Reason = "localhost is this machine"
	case c.InHosts != nil && c.InHosts(name):
		d.Reason, d.Origin = "listed in the hosts file", "/etc/hosts"
	case slices.ContainsFunc(loopback, name.Equal):
		d.Reason = "the loopback address is localhost"
	case slices.ContainsFunc(c.OwnNames, name.Equal):
		d.Reason = ownReason
	case name.Equal(gateway):
		d.Reason = "_gateway is the default router"
	case c.isNonexistent(name) && slices.ContainsFunc(c.HostNames, name.Equal):
		d.Reason = ownReason
	case c.isNonexistent(name):
		d.Route, d.Reason = NoSuch, "invalid and onion names never exist in DNS"
	default:
		return Decision{}, false
	}
	return d, true
}

// isNonexistent spares the names that a route or a search domain within such a
// zone claims: Tor serves onion, and some routers hand out domain.invalid.
func (c *Config) isNonexistent(name Name) bool {
	at := slices.IndexFunc(nonexistent, name.Under)
	if at < 0 {
		return false
	}
	claims := func(domain Name) bool { return name.Under(domain) && domain.Under(nonexistent[at]) }
	return !slices.ContainsFunc(c.Search, claims) && !slices.ContainsFunc(c.Domains, func(d Domain) bool { return claims(d.Name) })
}

// route applies rules 2 to 7.
func (c *Config) route(name Name, t Type) Decision {
	if d, ok := c.routed(name); ok {
		if d.Route == Upstream && t == wire.TypePTR && c.isNeighbour(name) {
			d.Fallback = c.neighbourFallback()
		}
		return d
	}
	switch {
	case name.Equal(wire.Local):
		return Decision{Rule: 3, Route: Empty, Name: name, Reason: "local itself has no records"}
	case name.Below(wire.Local):
		return c.localName(name)
	case slices.ContainsFunc(linkLocalReverse, name.Under):
		return Decision{Rule: 4, Route: Link, Name: name, Reason: "the reverse name of a link-local address"}
	case name.Below(localArpa):
		inLocal, _ := name.Rebase(localArpa, wire.Local)
		if d, ok := c.ownName(inLocal); ok {
			return d
		}
		return Decision{Rule: 5, Route: Link, Name: inLocal, Reason: "local.arpa is the early spelling of local"}
	case name.Depth() == 1 && t.IsAddress() && c.BareFirst && c.SingleLabel.route() == Upstream:
		return Decision{
			Rule: 6, Route: Upstream, Name: name, Reason: "under ndots:0 a single label is first asked as it is",
			Fallback: Fallback{Route: Search},
		}
	case name.Depth() == 1 && t.IsAddress():
		return Decision{
			Rule: 6, Route: Search, Name: name, Reason: "a single label takes the search list",
			Fallback: Fallback{Route: c.SingleLabel.route(), Setting: "policy.single_label"},
		}
	}
	return c.otherName(name, t)
}

// routed is rule 2: the longest suffix wins.
func (c *Config) routed(name Name) (Decision, bool) {
	d := Decision{Rule: 2, Route: Upstream, Name: name, Domain: c.longestDomain(name)}
	longest := 0
	if d.Domain != nil {
		longest = d.Domain.Name.Len()
	}
	for _, domain := range c.Search {
		if domain.Len() > longest && domain.Below(wire.Local) && name.Under(domain) {
			longest, d.Domain = domain.Len(), nil
		}
	}
	switch {
	case longest == 0:
		return Decision{}, false
	case d.Domain == nil:
		d.Reason = "under a search domain below local"
	case d.Domain.Multicast:
		d.Route, d.Reason, d.Origin = Link, "under a domain routed to multicast", d.Domain.Origin
	default:
		d.Reason, d.Origin = "under a domain routed to unicast DNS", d.Domain.Origin
		if d.Domain.ThenLink && name.Below(wire.Local) {
			d.Fallback = Fallback{Route: Link}
		}
	}
	return d, true
}

// localName is rule 4 for names below local.
func (c *Config) localName(name Name) Decision {
	d := Decision{Rule: 4, Route: Link, Name: name, Reason: "names below local belong to the link"}
	// RFC 6762 section 21 forbids appending local to a name with a dot; libc does.
	if name.Depth() > 2 && !name.IsService() && slices.ContainsFunc(c.Search, wire.Local.Equal) {
		entry, ok := c.Allow.longest(name)
		if !ok || !entry.domain.Below(wire.Local) {
			d.Route, d.Reason = NoSuch, "local is in the search list, so this is taken for a dotted name with local appended"
			return d
		}
		d.Reason, d.Origin = "listed in mdns.allow", entry.origin
	}
	if c.UnicastFallback {
		d.Fallback = Fallback{Route: Upstream, Setting: "mdns.unicast_fallback"}
	}
	return d
}

// otherName is rule 7.
func (c *Config) otherName(name Name, t Type) Decision {
	d := Decision{Rule: 7, Route: Upstream, Name: name, Reason: "an ordinary DNS name"}
	if entry, ok := c.Allow.longest(name); ok && t.IsAddress() {
		// As under "hosts: mdns dns" with nss-mdns.
		d.Route, d.Reason, d.Origin, d.Fallback = Link, "listed in mdns.allow", entry.origin, Fallback{Route: Upstream}
	} else if t == wire.TypePTR && c.isNeighbour(name) {
		d.Reason, d.Fallback = "the reverse name of an address on the link", c.neighbourFallback()
	} else if c.GlobalFallback {
		d.Fallback = Fallback{Route: Link, OnlyIfUnreachable: true, Setting: "mdns.global_fallback"}
	}
	d.Domain = c.networkOf(name)
	if d.Domain != nil && d.Route == Upstream {
		d.Reason, d.Origin = "the reverse name of an address in a link's subnet", d.Domain.Origin
	}
	return d
}

func (c *Config) neighbourFallback() Fallback {
	if c.ReverseOnLink {
		return Fallback{Route: Link, Setting: "mdns.reverse_on_link"}
	}
	return Fallback{Route: LinkCache}
}

func (c *Config) isNeighbour(name Name) bool {
	addr, ok := name.ReverseAddr()
	return ok && slices.ContainsFunc(c.Subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func withoutLink(d Decision) Decision {
	if d.Route == Link {
		d.Route, d.Reason, d.Origin, d.Setting = LinkOff, "a name of the link, and multicast DNS is off", "", "mdns.enabled"
	}
	if d.Fallback.Route == Link || d.Fallback.Route == LinkCache {
		d.Fallback = Fallback{}
	}
	return d
}

func (s SingleLabel) route() Route {
	switch s {
	case SingleLabelLLMNR:
		return LLMNR
	case SingleLabelNone:
		return NoSuch
	default:
		return Upstream
	}
}

func (c *Config) retryOf(name Name) Name {
	for _, domain := range c.Search {
		if first, ok := name.Trim(domain); ok && first.Below(wire.Local) {
			return first
		}
	}
	return Name{}
}

// Candidates returns the names that the search list makes of a single label.
func (c *Config) Candidates(label Name) []Name {
	var names []Name
	for _, domain := range c.Search {
		if name, ok := label.Join(domain); ok && !domain.IsRoot() {
			names = append(names, name)
		}
	}
	return names
}
