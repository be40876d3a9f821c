package upstream

import (
	"cmp"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// What a verdict takes in the cache, beside its texts.
const (
	verdictOverhead = 80
	stepOverhead    = 64
)

// verdict goes with an answer of a group that validates. The methods take nil
// for the answers of other groups.
type verdict struct {
	lookup.Validation
	stale time.Duration
	size  int
}

func sizeOf(v *lookup.Validation) int {
	if v == nil {
		return 0
	}
	size := verdictOverhead + len(v.Reason) + cap(v.Chain)*stepOverhead
	for _, step := range v.Chain {
		size += len(step.Detail)
	}
	return size
}

// staleFor is how long after its TTL the answer may still be given.
func (v *verdict) staleFor() time.Duration {
	if v == nil {
		return maxStale
	}
	return v.stale
}

func (v *verdict) mark(a *lookup.Answer, k *key) {
	if v == nil {
		return
	}
	a.Authentic = v.Verdict == lookup.Secure
	if !k.checkingDisabled {
		a.Validation = &v.Validation
	}
}

// pass makes the judged reply the content of o, as k's client is to get it. The cache keeps it
// in that form, so that a hit costs what it does without validation.
func (k *key) pass(o *outcome, j *judgement) {
	m, limit := *j.reply, j.ttl
	if j.refused {
		limit = uint32(failureTTL / time.Second)
	}
	if j.Verdict == lookup.Secure {
		m.Additional = nil // it was not validated (RFC 4035 section 3.2.3)
	}
	m.Answers, m.Authority, m.Additional = k.visible(m.Answers, k.qtype), k.visible(m.Authority, 0), k.visible(m.Additional, 0)
	if e := cmp.Or(j.err, o.answer.Error); e != nil {
		m.EDNS = &wire.EDNS{Size: ednsSize, Options: []wire.Option{e.Option()}}
	}
	o.answer, o.ttl, o.denial = digest(&m, k, o.server)
	o.limitTTL(min(limit, maxTTL))
	o.message = slices.Clone(m.Pack(nil, wire.MaxMessage))
	if h, _ := wire.ParseHeader(o.message); h.Flags.Has(wire.TC) {
		o.ttl = 0 // its server compressed names that we may not
	}

	o.verdict = &verdict{Validation: j.Validation, stale: maxStale, size: sizeOf(&j.Validation)}
	if j.refused || j.Verdict == lookup.Indeterminate {
		o.verdict.stale = 0
	} else if !j.expires.IsZero() {
		left := j.expires.Sub(k.group.f.wall()) - time.Duration(o.ttl+staleTTL)*time.Second
		o.verdict.stale = min(max(left, 0), maxStale)
	}
	o.verdict.mark(&o.answer, k)
}

// visible returns a copy of records. A client that has not set DO gets those of
// DNSSEC only by asking for their type (RFC 4035 section 3.2.1).
func (k *key) visible(records []wire.Record, asked wire.Type) []wire.Record {
	return slices.DeleteFunc(slices.Clone(records), func(r wire.Record) bool {
		return !k.dnssecOK && r.Type != asked && (r.Type == wire.TypeRRSIG || r.Type == wire.TypeNSEC || r.Type == wire.TypeNSEC3)
	})
}
