// Package lookup is the vocabulary between the resolver, the frontends that lead to
// it (stub, NSS, command line), and the sources behind it (link, upstream).
package lookup

import (
	"context"
	"net/netip"

	"dotlocal/internal/dns/wire"
)

// Resolver answers DNS questions.
type Resolver interface {
	// Cached answers if that takes no waiting.
	Cached(Request) (Answer, bool)
	// Resolve always answers, with SERVFAIL if nothing better. It bounds its
	// own wait, and returns early when ctx ends.
	Resolve(context.Context, Request) Answer
}

// Request is a DNS question as a client asked it.
type Request struct {
	Question         wire.Question
	DNSSECOK         bool
	CheckingDisabled bool
	// Client is the source address; invalid for frontends that have none.
	Client netip.Addr
	// Datagram says that the client can be sent a truncated answer.
	Datagram bool
	// FailFast asks not to wait for servers that have stopped replying.
	FailFast bool
	// NoCache asks for a new reply, whatever is cached. NoStale refuses an expired one.
	NoCache, NoStale bool
	// Link, unless 0, is the index of the only link on which LLMNR is to ask.
	Link int32
}

// Source says who supplied an answer.
type Source string

// The sources of answers.
const (
	FromLocal    Source = "local" // this machine's own names, or the policy alone
	FromLink     Source = "link"
	FromUpstream Source = "upstream"
	FromLLMNR    Source = "llmnr"
)

// Answer is the content of a reply, ready for a unicast client: TTLs are what
// remains, and records from the link are already shaped by RFC 6762 section 6.7.
// The caller may keep the slices, but must not change them.
type Answer struct {
	Rcode      wire.Rcode
	Answers    []wire.Record
	Authority  []wire.Record
	Additional []wire.Record
	// Authoritative asks for AA.
	Authoritative bool
	// Authentic allows AD, for a client that set AD or DO (RFC 6840 section 5.8).
	Authentic bool
	// Truncated asks for TC: the whole answer needs TCP.
	Truncated bool
	// Encrypted is set when the answer came over TLS.
	Encrypted bool
	// Cached is set when no packet was waited for.
	Cached bool
	// Error says why the answer is a failure or stale. It may be nil.
	Error *wire.ExtendedError
	// Validation is nil unless the answer is from servers whose answers are validated,
	// and was asked for without CD.
	Validation *Validation

	Source Source
	// Server is the upstream that answered.
	Server netip.AddrPort
	// Link is the index of the link whose own servers answered, or 0.
	Link  int
	Lease Lease
}

// Failure returns an answer that has only a response code and its reason.
func Failure(rcode wire.Rcode, code wire.ErrorCode, text string) Answer {
	return Answer{Rcode: rcode, Error: &wire.ExtendedError{Code: code, Text: text}, Source: FromLocal}
}
