package dnssec

import (
	"fmt"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// fault is where a chain of trust broke, and why.
type fault struct {
	name   wire.Name
	rrtype wire.Type
	cause  Cause
	code   wire.ErrorCode
	detail string
}

func (s *rrset) fault(cause Cause, code wire.ErrorCode, format string, args ...any) *fault {
	return &fault{s.name, s.rrtype, cause, code, fmt.Sprintf(format, args...)}
}

func (s *rrset) tooCostly(limit int, what string) *fault {
	return s.fault(TooCostly, wire.ErrorBogus, "more than %d %s", limit, what)
}

// result reports the fault as the last step of chain.
func (f *fault) result(chain []lookup.ChainStep) Result {
	step := lookup.ChainStep{Name: f.name, Type: f.rrtype, Verdict: lookup.Bogus, Detail: f.detail}
	if f.cause == Unavailable {
		step.Verdict = lookup.Indeterminate
	}
	reason := reasonOf(step)
	return Result{
		Validation: lookup.Validation{Verdict: step.Verdict, Reason: reason, Chain: append(chain, step)},
		Error:      &wire.ExtendedError{Code: f.code, Text: reason},
		Cause:      f.cause,
	}
}

func reasonOf(s lookup.ChainStep) string {
	return s.Name.String() + " " + s.Type.String() + ": " + s.Detail
}

// note adds to the chain the steps that it lacks: aliases share their upper zones.
func (w *validation) note(steps ...lookup.ChainStep) {
	if w.result.Chain == nil {
		w.result.Chain = append(make([]lookup.ChainStep, 0, len(steps)+1), steps...)
		return
	}
	for _, s := range steps {
		if !slices.Contains(w.result.Chain, s) {
			w.result.Chain = append(w.result.Chain, s)
		}
	}
}

// insecurity is why part of the tree is not validated.
type insecurity struct {
	step   lookup.ChainStep
	reason string
	// extended is nil for the ordinary reasons.
	extended *wire.ExtendedError
}

// newInsecurity takes wire.ErrorOther for no Extended DNS Error.
func newInsecurity(name wire.Name, t wire.Type, code wire.ErrorCode, detail string) *insecurity {
	why := &insecurity{step: lookup.ChainStep{Name: name, Type: t, Verdict: lookup.Insecure, Detail: detail}}
	why.reason = reasonOf(why.step)
	if code != wire.ErrorOther {
		why.extended = &wire.ExtendedError{Code: code, Text: why.reason}
	}
	return why
}

// downgrade makes the answer insecure. The first reason stands.
func (w *validation) downgrade(why *insecurity) {
	w.note(why.step)
	if w.result.Verdict == lookup.Secure {
		w.result.Verdict, w.result.Reason, w.result.Error = lookup.Insecure, why.reason, why.extended
	}
}
