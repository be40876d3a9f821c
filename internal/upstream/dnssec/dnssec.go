// Package dnssec validates the replies of a recursive server (RFC 4035 section 5).
//
// It does no I/O and reads no clock: each [Request] brings the time, and a
// [Source] of DS and DNSKEY records. A reply is split into the links of its alias
// chain (alias.go). For each, a walk down from the trust anchor finds the keys of
// its zone, or proves that it has none (walk.go). Only what validated is remembered.
package dnssec

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"

	"dotlocal/internal/base/expiry"
	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Bounds on the work for one answer (CVE-2023-50387, CVE-2023-50868).
const (
	maxAliases       = 32
	maxFetches       = 64 // a name in ip6.arpa has 34 labels, and each may be a zone
	maxChecks        = 128
	maxFailedChecks  = 16
	maxCollidingKeys = 4 // of one zone, with the same tag and algorithm
	maxDigests       = 128
	maxDenials       = 16 // NSEC and NSEC3 records of one zone in one reply
	maxHashes        = 256
	maxIterations    = 150 // beyond it a zone is insecure (RFC 9276 section 3.2)
)

// Bounds on what is remembered.
const (
	maxNodes       = 4096
	maxKeyBytes    = 4096 // a larger DNSKEY set is used, but not kept
	maxKnownGood   = 4096
	maxTTL         = 24 * 60 * 60
	maxNegativeTTL = 60 * 60 // RFC 2308 section 5
)

// Source asks a recursive server, with the DO and CD bits. It is called from
// several goroutines, and must return soon after ctx ends. Its replies are only read.
type Source interface {
	Fetch(ctx context.Context, name wire.Name, t wire.Type) (*wire.Message, error)
}

// Request is a reply to be judged.
type Request struct {
	Question wire.Question
	// Reply is only read.
	Reply *wire.Message
	// Now is the time of day.
	Now time.Time
	// Source is asked for DS and DNSKEY records, and for the rest of an alias
	// chain that Reply leaves unfinished.
	Source Source
	// Exempt, if set, names what is insecure without proof. It is asked about
	// each name of the alias chain.
	Exempt func(wire.Name) bool
	// IgnoreInception accepts signatures from the future, for a clock that is
	// behind. Keys found that way are remembered, so it needs a Validator of its own.
	IgnoreInception bool
}

// Cause sorts failures by what can be done about them.
type Cause uint8

// The causes. A secure or insecure answer has none.
const (
	// Invalid is a wrong signature, key or proof.
	Invalid Cause = iota + 1
	// Unsigned is a lack of signatures. [Validator.Strips] tells whose fault that is.
	Unsigned
	// Untimely is a genuine signature outside its period of validity.
	Untimely
	// TooCostly is a reply that would take more work than one answer may.
	TooCostly
	// Unavailable is a failure of the Source. Its verdict is indeterminate.
	Unavailable
)

// Result is what validation found.
type Result struct {
	lookup.Validation
	// Error is set for every failure, and for an answer that is insecure because
	// of an algorithm, a digest or NSEC3 iterations.
	Error *wire.ExtendedError
	Cause Cause
	// Reply is what may be passed on: the alias chain, its proofs and their
	// signatures, with TTLs capped and the code that was proved. It is nil after a
	// failure, and when no part of the reply is signed, which then stands as it came.
	Reply *wire.Message
	// TTL is the most seconds that the signed parts of the reply may be cached.
	TTL uint32
	// Expires is when the first of the reply's signatures does; zero without any.
	Expires time.Time
	// Absent says that the last name of the chain is proved not to exist, by
	// NXDOMAIN or by compact denial.
	Absent bool
	// UnsignedZone says that the question was for the DS records of a zone, whose
	// parent proves that there are none.
	UnsignedZone bool
	// AboveAnchor says that the denial came from a zone above the name's trust anchor.
	// The anchor has not vouched for it, whatever the verdict.
	AboveAnchor bool
}

// Validator remembers the zones that it has validated. It is safe for concurrent use.
type Validator struct {
	anchors anchors.Set
	// verifierOf is [verifierOf], but for tests.
	verifierOf func(algorithm uint8) verifier
	// costly is the place for which validations take turns.
	costly chan struct{}

	mu    sync.Mutex
	nodes expiry.Map[wire.Name, *node]
	// knownGood has digests of a key, a signature and its data that verified. SOA,
	// NSEC and wildcard records come with answer after answer.
	knownGood expiry.Set[[sha256.Size]byte]
}

// New returns a Validator that remembers nothing yet.
func New(trusted anchors.Set) *Validator {
	v := &Validator{anchors: trusted, verifierOf: verifierOf, costly: make(chan struct{}, 1)}
	v.nodes.Limit, v.knownGood.Limit = maxNodes, maxKnownGood
	return v
}

// validation is the work on one Request.
type validation struct {
	Request
	v       *Validator
	fetcher fetcher
	hasher  hasher
	turn    turn

	aliases, checks, failedChecks, digests int

	// The rest is the result so far.
	result             Result
	rcode              wire.Rcode
	answers, authority []wire.Record
	// signed says that some part of the reply lies in a secure zone.
	signed bool
}

// Validate judges a reply. It waits for the Source where keys are not known.
func (v *Validator) Validate(ctx context.Context, r Request) Result {
	r.Now = r.Now.Round(0) // the monotonic clock stands still during suspend
	w := &validation{Request: r, v: v, rcode: r.Reply.Rcode}
	w.result.Verdict, w.result.TTL = lookup.Secure, maxTTL
	w.fetcher.ctx, w.fetcher.source = ctx, r.Source
	defer w.fetcher.stop()
	w.turn = turn{ctx: ctx, place: v.costly}
	w.hasher.turn, w.fetcher.turn = &w.turn, &w.turn
	defer w.turn.yield()

	if f := w.judge(); f != nil {
		if f.cause == TooCostly && ctx.Err() != nil {
			f.cause, f.code, f.detail = Unavailable, wire.ErrorIndeterminate, "there was no time to check it"
		}
		return f.result(w.result.Chain)
	}
	if w.signed {
		w.result.Reply = &wire.Message{
			Header: r.Reply.Header, Questions: r.Reply.Questions, EDNS: r.Reply.EDNS,
			Answers: w.answers, Authority: w.authority,
		}
		w.result.Reply.Rcode = w.rcode
	}
	return w.result
}

// Strips reports whether source leaves signatures out. It asks for the keys of
// name's trust anchor, which are signed whatever is wrong with the zones below.
func (v *Validator) Strips(ctx context.Context, source Source, name wire.Name) (bool, error) {
	anchor, _ := v.anchors.Closest(name)
	m, err := fetchUsable(ctx, source, anchor, wire.TypeDNSKEY)
	if err != nil {
		return false, err
	}
	return len(pick(m.Answers, anchor, wire.TypeDNSKEY).signatures) == 0, nil
}
