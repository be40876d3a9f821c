package policy

import (
	"net/netip"

	"dotlocal/internal/dns/wire"
)

// Name is a domain name. Names compare without regard to ASCII case.
type Name = wire.Name

// Type is a DNS record type, by its number.
type Type = wire.Type

// ParseName reads a name, with or without its final dot.
func ParseName(s string) (Name, error) { return wire.ParseName(s) }

// Config is what decisions depend on. The zero value is the default policy of a
// machine with no name and no search list. Do not change one that is in use.
type Config struct {
	// InHosts reports whether /etc/hosts has a name, or the address of a reverse
	// name. It may be nil.
	InHosts func(Name) bool
	// OwnNames are this machine's, and always answered here: NAME.local.
	OwnNames []Name
	// HostNames are this machine's too, but their addresses come from DNS where
	// it has any: the host name and its first label.
	HostNames []Name
	// Domains are the configured routes, then the domains that the system ties
	// to servers. Among equal names the first wins.
	Domains []Domain
	// Networks route the reverse names of their addresses, if no element of
	// Domains does. The first that has the address wins.
	Networks []Network
	// Search is the system's search list.
	Search []Name
	// Allow is /etc/mdns.allow; nil when there is no such file.
	Allow *Allow
	// Subnets are those of the links on which multicast DNS runs.
	Subnets []netip.Prefix

	SingleLabel SingleLabel
	// BareFirst asks upstream for a single label before the search list, as
	// libc does under ndots:0.
	BareFirst bool
	// NoMulticast makes the link's names immediate misses.
	NoMulticast bool
	// UnicastFallback tries a .local miss upstream.
	UnicastFallback bool
	// GlobalFallback tries other names on the link when no upstream can be reached.
	GlobalFallback bool
	// ReverseOnLink asks the link about addresses in Subnets that upstream does
	// not know. Without it only the cache is consulted.
	ReverseOnLink bool

	// index has the place in Domains of each name, folded and in wire form.
	index map[string]int
}

// Domain routes a name and all below it.
type Domain struct {
	Name Name
	// Multicast sends it to the link, not to the domain's own upstreams.
	Multicast bool
	// ThenLink asks the link for a name below local that the upstreams lack.
	ThenLink bool
	// Origin says where it was configured, such as "config.toml:12".
	Origin string
}

// Network is a subnet whose reverse names have upstreams of their own.
type Network struct {
	Prefix netip.Prefix
	// Domain is what a Decision points to. Its Name is not compared.
	Domain Domain
}

// SingleLabel says what becomes of a one-label name after the search list.
type SingleLabel string

// The choices. The empty value means SingleLabelUpstream.
const (
	SingleLabelUpstream SingleLabel = "upstream"
	SingleLabelLLMNR    SingleLabel = "llmnr"
	SingleLabelNone     SingleLabel = "none"
)
