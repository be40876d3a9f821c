package lookup

import (
	"context"
	"net/netip"

	"dotlocal/internal/dns/wire"
)

// HostResolver answers the questions of the NSS modules.
type HostResolver interface {
	// CachedHost is Host, if that takes no waiting.
	CachedHost(HostRequest) (Host, bool)
	Host(context.Context, HostRequest) Host
	Address(context.Context, AddressRequest) Host
}

// Family is the kind of address that a caller can use.
type Family uint8

// The families.
const (
	AnyFamily Family = iota
	IPv4
	IPv6
)

// Takes reports whether addr is of the family.
func (f Family) Takes(addr netip.Addr) bool { return f == AnyFamily || (f == IPv4) == addr.Is4() }

// HostRequest asks for the addresses of a name.
type HostRequest struct {
	Name   wire.Name
	Family Family
	// Minimal applies the rules of the _minimal modules.
	Minimal bool
	// NoScope says that the caller has no way to return an address's link.
	NoScope bool
}

// AddressRequest asks for the name of an address.
type AddressRequest struct {
	Addr    netip.Addr
	Minimal bool
}

// Status is the outcome of a host lookup.
type Status uint8

// The outcomes. The zero value leaves the name to the next NSS source.
const (
	Declined Status = iota // not a name for the link
	Found
	NotFound
	NoData   // the host exists, but has no address of the family
	TryAgain // a limit was reached, or no upstream answered a fallback
)

// Host is the result of a host lookup.
type Host struct {
	Status Status
	// Name is the canonical name, or for an AddressRequest the name found.
	Name wire.Name
	// Addrs has the IPv4 addresses first. It is empty for an AddressRequest.
	Addrs []HostAddr
	TTL   uint32
}

// HostAddr is an address and the index of the link where it was found, or 0.
// Addr has no zone; Link is its scope when it is in fe80::/10.
type HostAddr struct {
	Addr netip.Addr
	Link int
}

// NeedsScope reports whether addr is in fe80::/10, and so of no use without its link.
func NeedsScope(addr netip.Addr) bool {
	return addr.Is6() && !addr.Is4In6() && addr.IsLinkLocalUnicast()
}
