package resolve

import (
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

func (w *walk) upstream(q question, d *policy.Decision) (res *result) {
	servers, ok := w.Domains[d.Domain]
	if !ok {
		servers = w.Default
	}
	maybeRetry := !d.RetryOf.IsRoot()
	if maybeRetry && w.r.failures.has(w.r.sources.Now(), d.RetryOf) {
		res = w.immediate(wire.NXDomain)
	} else {
		searched := w.beginSearched(q)
		res = w.unicast(servers, q, d.FailFast)
		if searched && res.found() {
			w.r.searched.remove(q.name)
		}
	}
	if maybeRetry && res != nil {
		res.Lease = lookup.Lease{}
	}
	return res
}

func (w *walk) llmnr(q question) *result {
	if w.LLMNR == nil {
		return w.immediate(wire.NXDomain)
	}
	return w.unicast(w.LLMNR, q, false)
}

// unicast asks a source that takes one type at a time.
func (w *walk) unicast(source lookup.Resolver, q question, failFast bool) *result {
	res := w.ask(source, q, failFast)
	if res == nil || !q.anyFamily || res.Rcode == wire.NXDomain || w.r.sources.Unreachable(res.Answer) {
		return res
	}
	ipv6 := w.ask(source, q.otherFamily(), failFast)
	if ipv6 == nil {
		return nil
	}
	return joinFamilies(res, ipv6)
}

// joinFamilies makes one answer of two. Any address makes up for a failure of the
// other family; the lack of one does not.
func joinFamilies(ipv4, ipv6 *result) *result {
	if ipv4.failed() && ipv6.hasAddress() || (ipv6.failed() && !ipv4.failed() || ipv6.bogus()) && !ipv4.hasAddress() {
		return ipv6
	}
	ipv4.Answers = slices.Clip(ipv4.Answers) // they are the source's
	for _, r := range ipv6.Answers {
		if r.Type == wire.TypeAAAA { // any aliases came with the first answer
			ipv4.Answers = append(ipv4.Answers, r)
		}
	}
	if ipv6.hasAddress() && !ipv6.Authentic {
		ipv4.disclaim()
	}
	ipv4.dependsOn(ipv6)
	return ipv4
}

// ask is the one place where a question leaves for unicast DNS.
func (w *walk) ask(source lookup.Resolver, q question, failFast bool) *result {
	req, res, done := w.req, w.newResult(), true
	req.Question.Name, req.Question.Type, req.FailFast = q.name, q.qtype, failFast
	if q.cacheOnly {
		res.Answer, done = source.Cached(req)
	} else {
		res.Answer = source.Resolve(w.ctx, req)
	}
	if !done {
		return nil
	}
	return res
}
