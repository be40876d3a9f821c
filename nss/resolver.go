package nss

import (
	"context"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Resolver is the part of a resolver that a lookup without a daemon needs.
type Resolver interface {
	Host(context.Context, HostRequest) Host
	Address(context.Context, AddressRequest) Host
}

// HostResolver is what a Server stands in front of: a Resolver that also has
//
//	CachedHost(HostRequest) (Host, bool)
//
// That is asked first, by the goroutine that accepts connections, and must not wait.
// The other two must return soon after their context ends. All are called concurrently.
type HostResolver = lookup.HostResolver

// HostRequest asks for the addresses of a Name, in a Family. Minimal says that a
// _minimal module asks, and NoScope that its caller cannot return an address's link.
type HostRequest = lookup.HostRequest

// AddressRequest asks for the name of an Addr. Minimal is as in HostRequest.
type AddressRequest = lookup.AddressRequest

// Host is the result of a lookup: its Status, the canonical Name or the name of the
// address, the Addrs and a TTL in seconds. Addresses of a family that was not asked
// for are left out of the reply, as is a name that glibc would not take from DNS.
type Host = lookup.Host

// HostAddr is an Addr without a zone, and the interface index of its Link, which is
// the scope of an address in fe80::/10.
type HostAddr = lookup.HostAddr

// Family is the kind of address that a caller can use.
type Family = lookup.Family

// The families.
const (
	AnyFamily = lookup.AnyFamily
	IPv4      = lookup.IPv4
	IPv6      = lookup.IPv6
)

// Status is the outcome of a lookup.
type Status = lookup.Status

// The outcomes.
const (
	Declined = lookup.Declined // the zero value: left to the next source in nsswitch.conf
	Found    = lookup.Found
	NotFound = lookup.NotFound
	NoData   = lookup.NoData // the host exists, but has no address of the family
	TryAgain = lookup.TryAgain
)

// Name is a domain name, of the same type as in packages stub and policy. It keeps
// the letter case in which it was asked, so compare with Equal or Under.
type Name = wire.Name

// ParseName reads a name, with or without its final dot.
func ParseName(s string) (Name, error) { return wire.ParseName(s) }

// MustName is ParseName for constants. It panics on an error.
func MustName(s string) Name { return wire.MustName(s) }
