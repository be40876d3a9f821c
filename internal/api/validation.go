package api

import (
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Validation is what DNSSEC validation made of an answer.
type Validation struct {
	Verdict lookup.Verdict `json:"verdict"`
	// Reason is empty for a secure answer.
	Reason string `json:"reason"`
	// Chain leads from the trust anchor to the answer, or to where it broke.
	Chain []ChainStep `json:"chain"`
}

// ChainStep is a record set, or the proof that there is none, in a chain of trust.
type ChainStep struct {
	Name    wire.Name      `json:"name"`
	Type    wire.Type      `json:"type"`
	Verdict lookup.Verdict `json:"verdict"`
	Detail  string         `json:"detail"`
}

// NewValidation returns nil for an answer that was not validated.
func NewValidation(v *lookup.Validation) *Validation {
	if v == nil {
		return nil
	}
	return &Validation{v.Verdict, wire.Printable(v.Reason), lists.Map(v.Chain, func(s lookup.ChainStep) ChainStep {
		return ChainStep{s.Name, s.Type, s.Verdict, wire.Printable(s.Detail)}
	})}
}

// DNSSECSection is there while the answers of some servers are validated.
const DNSSECSection Section[DNSSECStatus] = "dnssec"

// DNSSECStatus describes validation.
type DNSSECStatus struct {
	Verdicts Verdicts `json:"verdicts"`
	// ClockBehindSeconds is by how much, at least, the trust anchor's own signatures
	// prove the clock to be behind. While it is not 0, no answer is secure.
	ClockBehindSeconds int64 `json:"clock_behind_s"`
	// AnchorExpired says that those signatures have expired: the clock is ahead, or a
	// server repeats old data.
	AnchorExpired bool              `json:"anchor_expired"`
	Stripping     []StrippingServer `json:"stripping"`
}

// Verdicts count the servers' answers that were validated (RFC 4035 section 4.3).
// Cache hits, key fetches and exempt names are not among them.
type Verdicts struct {
	Secure        uint64 `json:"secure"`
	Insecure      uint64 `json:"insecure"`
	Bogus         uint64 `json:"bogus"`
	Indeterminate uint64 `json:"indeterminate"`
}

// Since returns what has been counted after then.
func (v Verdicts) Since(then Verdicts) Verdicts {
	return Verdicts{v.Secure - then.Secure, v.Insecure - then.Insecure, v.Bogus - then.Bogus, v.Indeterminate - then.Indeterminate}
}

// StrippingServer is a server that leaves signatures out.
type StrippingServer struct {
	Server lookup.Server `json:"server"`
	// Link is the interface for which it was set, if any.
	Link string `json:"link,omitempty"`
	// Downgraded says that its answers are used unvalidated, as its link's
	// allow-downgrade permits. Otherwise they fail, and other servers are asked.
	Downgraded bool `json:"downgraded"`
}
