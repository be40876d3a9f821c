package lookup

import "dotlocal/internal/dns/wire"

// Verdict is what DNSSEC validation made of an answer (RFC 4035 section 4.3).
type Verdict string

// The verdicts.
const (
	// Secure has a chain of signatures from a trust anchor.
	Secure Verdict = "secure"
	// Insecure is proved to have none, or is exempt.
	Insecure Verdict = "insecure"
	// Bogus should have such a chain, and has not.
	Bogus Verdict = "bogus"
	// Indeterminate could not be judged: keys were not to be had, or the clock is behind.
	Indeterminate Verdict = "indeterminate"
)

// Validation is a verdict and its grounds. It is shared, and never changed.
type Validation struct {
	Verdict Verdict
	// Reason is a printable sentence without its full stop. A secure answer has none.
	Reason string
	// Chain leads from the trust anchor to the answer, or to where it broke.
	Chain []ChainStep
}

// Is reports whether v, which may be nil, has the verdict.
func (v *Validation) Is(verdict Verdict) bool { return v != nil && v.Verdict == verdict }

// ChainStep is one record set, or the proof that there is none, in a chain of trust.
type ChainStep struct {
	Name    wire.Name
	Type    wire.Type
	Verdict Verdict
	// Detail is printable: the key that signed, the kind of proof, or the fault.
	Detail string
}
