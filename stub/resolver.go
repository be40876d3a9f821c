package stub

import (
	"net/netip"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Resolver is what a Server stands in front of. Its methods are called concurrently:
//
//	Cached(Request) (Answer, bool)
//	Resolve(context.Context, Request) Answer
//
// Cached is asked first, by the goroutine that reads a socket, and must not wait. If
// it has no answer, Resolve is. That must bound its own wait, and return soon after
// its context ends. A panic in either fails only that query.
type Resolver = lookup.Resolver

// Request is a query: its Question, the DNSSECOK and CheckingDisabled bits, the
// Client's address, and whether it came in a Datagram.
type Request = lookup.Request

// Question is a Name, a Type and a Class. Only ClassIN reaches a Resolver.
type Question = wire.Question

// Answer is the content of a reply: its Rcode, the records in Answers, Authority and
// Additional, the Authoritative, Authentic and Truncated bits, an Error and a Lease.
// The zero value says that the name exists, with no records of the type. The Server
// changes none of its records.
type Answer = lookup.Answer

// Failure returns an answer that has only a response code and its reason.
func Failure(rcode Rcode, code ErrorCode, text string) Answer {
	return lookup.Failure(rcode, code, text)
}

// Source says who supplied an Answer, for Stats.FastPath.
type Source = lookup.Source

// The sources. Any other is counted as FromLocal.
const (
	FromLocal    = lookup.FromLocal
	FromLink     = lookup.FromLink
	FromUpstream = lookup.FromUpstream
	FromLLMNR    = lookup.FromLLMNR
)

// Validation is what DNSSEC validation made of an Answer: a Verdict, its Reason, and
// the Chain of trust. It is for the Resolver's own use; clients get only Authentic.
type Validation = lookup.Validation

// ChainStep is one record set, or the proof that there is none, in a chain of trust.
type ChainStep = lookup.ChainStep

// Verdict is "secure", "insecure", "bogus" or "indeterminate" (RFC 4035 section 4.3).
type Verdict = lookup.Verdict

// Lease lets the Server repeat an Answer from Cached, to any client, without asking
// again: before Until, and while the stamps Data and Policy are current. If AgesFrom
// is set, the TTLs count down from then. The zero value allows nothing.
type Lease = lookup.Lease

// Generation revokes leases: Advance ends those that hold an earlier Stamp of it.
// The zero value is ready.
type Generation = lookup.Generation

// Stamp is a Generation at one moment. Take it before reading the data.
type Stamp = lookup.Stamp

// Now reads the clock of a Lease. Unlike time.Now's it runs on while the machine is
// suspended, and the two cannot be compared.
func Now() time.Time { return clock.Now() }

// Name is a domain name; the zero value is the root. It keeps the letter case in
// which it was asked, so compare with Equal or Under, and key maps by Fold.
type Name = wire.Name

// ParseName reads a name, with or without its final dot.
func ParseName(s string) (Name, error) { return wire.ParseName(s) }

// MustName is ParseName for constants. It panics on an error.
func MustName(s string) Name { return wire.MustName(s) }

// NewName joins labels, which may hold any bytes, dots included.
func NewName(labels ...string) (Name, error) { return wire.NewName(labels...) }

// ReverseName returns the name of addr under in-addr.arpa or ip6.arpa.
func ReverseName(addr netip.Addr) Name { return wire.ReverseName(addr) }

// NewQuestion returns a question in class IN.
func NewQuestion(name Name, t Type) Question { return wire.NewQuestion(name, t) }

// Record is a Name, Type, Class, TTL and Data. For a type without a constructor,
// Data is the RDATA in wire form, with no name compressed.
type Record = wire.Record

// SRV is the data of an SRV record: Priority, Weight, Port and Target.
type SRV = wire.SRV

// SOA is the data of an SOA record, in the order of RFC 1035 section 3.3.13.
type SOA = wire.SOA

// NewAddress returns an A or AAAA record.
func NewAddress(name Name, ttl uint32, addr netip.Addr) Record {
	return wire.NewAddress(name, ttl, addr)
}

// NewPointer returns a record whose data is one name, such as PTR, CNAME or NS.
func NewPointer(name Name, t Type, ttl uint32, target Name) Record {
	return wire.NewPointer(name, t, ttl, target)
}

// NewSRV returns an SRV record.
func NewSRV(name Name, ttl uint32, data SRV) Record { return wire.NewSRV(name, ttl, data) }

// NewSOA returns an SOA record.
func NewSOA(name Name, ttl uint32, data SOA) Record { return wire.NewSOA(name, ttl, data) }

// NewTXT returns a TXT record. Each string is cut at 255 bytes.
func NewTXT(name Name, ttl uint32, texts ...string) Record { return wire.NewTXT(name, ttl, texts...) }

// Type is a record type, by its number.
type Type = wire.Type

// Common types. Any other number will do too.
const (
	TypeA     = wire.TypeA
	TypeNS    = wire.TypeNS
	TypeCNAME = wire.TypeCNAME
	TypeSOA   = wire.TypeSOA
	TypePTR   = wire.TypePTR
	TypeMX    = wire.TypeMX
	TypeTXT   = wire.TypeTXT
	TypeAAAA  = wire.TypeAAAA
	TypeSRV   = wire.TypeSRV
	TypeHTTPS = wire.TypeHTTPS
	TypeANY   = wire.TypeANY
)

// ParseType reads a type's mnemonic, such as "AAAA".
func ParseType(s string) (Type, error) { return wire.ParseType(s) }

// Class is a record class.
type Class = wire.Class

// ClassIN is the Internet class.
const ClassIN = wire.ClassIN

// Rcode is a response code.
type Rcode = wire.Rcode

// Response codes.
const (
	NoError  = wire.NoError
	FormErr  = wire.FormErr
	ServFail = wire.ServFail
	NXDomain = wire.NXDomain
	NotImp   = wire.NotImp
	Refused  = wire.Refused
)

// ExtendedError is a Code and a Text that tell a client with EDNS why it got its
// reply (RFC 8914).
type ExtendedError = wire.ExtendedError

// ErrorCode is the INFO-CODE of an ExtendedError.
type ErrorCode = wire.ErrorCode

// Common codes (RFC 8914 section 4). Any other number will do too.
const (
	ErrorOther                = wire.ErrorOther
	ErrorStaleAnswer          = wire.ErrorStaleAnswer
	ErrorNotReady             = wire.ErrorNotReady
	ErrorProhibited           = wire.ErrorProhibited
	ErrorNotAuthoritative     = wire.ErrorNotAuthoritative
	ErrorNotSupported         = wire.ErrorNotSupported
	ErrorNoReachableAuthority = wire.ErrorNoReachableAuthority
	ErrorNetwork              = wire.ErrorNetwork
	ErrorInvalidData          = wire.ErrorInvalidData
)

// EDNSOption is an EDNS option, as ExtendedError.Option returns it.
type EDNSOption = wire.Option

// EDNSOptionCode names an EDNSOption.
type EDNSOptionCode = wire.OptionCode
