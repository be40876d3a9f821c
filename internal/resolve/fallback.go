package resolve

import (
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// fallBack returns the better of first and, if that calls for it, what the
// decision's second route finds.
func (w *walk) fallBack(q question, d *policy.Decision, first *result) *result {
	if d.Fallback.Route == policy.Search && first.Rcode != wire.NXDomain {
		first = w.checkOtherFamily(q, first, func(other question) *result { return w.take(other, d, d.Route) })
	}
	if first == nil || !w.needsFallback(d, first) {
		return first
	}
	second := w.take(q, d, d.Fallback.Route)
	if second == nil {
		return nil
	}
	if second.found() || w.hasLastWord(d, first, second) {
		second.dependsOn(first)
		return second
	}
	first.dependsOn(second)
	return first
}

func (w *walk) needsFallback(d *policy.Decision, first *result) bool {
	switch {
	case first.bogus():
		return false
	case d.Fallback.OnlyIfUnreachable:
		return w.r.sources.Unreachable(first.Answer)
	case d.Fallback.Route == policy.Search:
		return first.Rcode == wire.NXDomain || first.addressless
	case d.Route == policy.Upstream:
		return len(first.Answers) == 0 && !first.Truncated
	case d.Route == policy.Search:
		return !first.found() || first.addressless
	default:
		// Only a real miss: a busy link may well have the name.
		return first.missed && len(first.Answers) == 0
	}
}

// hasLastWord reports whether a fallback that found nothing speaks for the name.
// Absence in one place does not make up for a failure in the other, but being
// offline does not undo the link's word on its own names.
func (w *walk) hasLastWord(d *policy.Decision, first, second *result) bool {
	switch {
	case first.Rcode != wire.NXDomain:
		return false
	case d.Route == policy.Search || d.Fallback.Route == policy.Search:
		return true
	case d.Route == policy.Link:
		return second.failed() && (!d.Name.Below(wire.Local) || !w.r.sources.Unreachable(second.Answer))
	}
	return false
}

// checkOtherFamily returns res, marked as addressless if it has no address and
// repeat finds none of the other family either.
func (w *walk) checkOtherFamily(q question, res *result, repeat func(question) *result) *result {
	switch {
	case res.Truncated || res.hasAddress() || res.addressless || res.bogus():
	case q.anyFamily || w.r.sources.Unreachable(res.Answer):
		res.addressless = true
	default:
		other := repeat(q.otherFamily())
		if other == nil {
			return nil
		}
		res.otherBogus = other.bogus()
		res.addressless = !other.Truncated && !other.hasAddress() && !other.bogus()
		res.dependsOn(other)
	}
	return res
}
