package resolve

import (
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

const (
	// legacyTTL caps the TTL for clients that will hear no goodbye (RFC 6762
	// section 6.7).
	legacyTTL = 10
	// maxAliases bounds a chain of CNAMEs on the link.
	maxAliases = 8
	// maxAnswerBytes keeps a crowded link's answer within one TCP message.
	maxAnswerBytes = wire.MaxMessage - 1024
)

// missCode is the reply for a name that nobody answers for. A DNS-SD name gets
// NODATA, since names below it may exist (RFC 8020).
func missCode(name wire.Name) wire.Rcode {
	if name.IsService() {
		return wire.NoError
	}
	return wire.NXDomain
}

// link asks the link for name, and answers under the name asked.
func (w *walk) link(q question, name wire.Name) (res *result) {
	k := mdns.Lookup{Name: name, Type: q.qtype, AnyFamily: q.anyFamily}
	renewed := false
	if l := w.limited; l != nil {
		k.Link, renewed = l.Link, l.NoCache
	}
	if renewed {
		w.limited.Reconfirm(w.ctx, name, q.askedType())
	}
	found, cached := w.r.sources.Link.Cached(k)
	if !cached && q.cacheOnly {
		return nil
	}
	if !cached {
		found = w.r.sources.Link.Lookup(w.ctx, k)
	}
	switch found.Outcome {
	case mdns.Busy:
		res = w.failure(wire.ErrorOther, "too many multicast DNS questions at once")
	case mdns.Miss:
		// Small devices answer for their name, but not for their address.
		res = w.linkCache(q.withName(name))
	case mdns.Alias:
		res = w.alias(q, found.Records[0])
	case mdns.Answered, mdns.NoData:
		res = w.linkAnswer(q, name, &found)
	}
	if res != nil {
		res.Cached = res.Cached && cached && !renewed
	}
	return res
}

func (w *walk) linkAnswer(q question, name wire.Name, found *mdns.Result) *result {
	records := found.Records
	// getaddrinfo would sort fe80:: first, where many services do not listen.
	scoped := func(f mdns.Found) bool { return needsScope(f.Record) }
	if w.frontend == FromNSS && found.Reachable && slices.ContainsFunc(records, scoped) {
		records = slices.DeleteFunc(slices.Clone(records), scoped)
	}
	res := w.fromLink(q.name, records)
	if q.qtype == wire.TypeSRV || q.qtype == wire.TypePTR && name.IsService() {
		// These are other names' records, which the lease would not cover.
		res.Additional = w.additional(records)
		return res
	}
	// The TTL stays at its cap until the last seconds.
	steady := found.Expires.Add(-legacyTTL * time.Second)
	res.Lease.Until, res.Lease.Data = clock.Earliest(found.Until, steady), found.Stamp
	return res
}

func (w *walk) alias(q question, cname mdns.Found) *result {
	target, _ := cname.Target()
	q.aliases++
	if q.aliases > maxAliases || target.Equal(q.name) || target.Equal(w.req.Question.Name) {
		res := w.failure(wire.ErrorInvalidData, "CNAME loop or overlong chain on the link")
		res.fault = lookup.AliasLoop
		return res
	}
	// The policy decides anew: the link may not speak for the target.
	res := w.resolve(q.withName(target))
	if res != nil && res.Rcode != wire.ServFail {
		cname.Name = q.name
		res.prepend(capTTL(cname.Record))
	}
	return res
}

// linkCache answers a reverse question from what the link has already said.
// Anything else is a miss.
func (w *walk) linkCache(q question) *result {
	var found []mdns.Found
	if addr, ok := q.name.ReverseAddr(); ok && q.qtype == wire.TypePTR {
		found = w.r.sources.Link.NameOf(addr)
	}
	if l := w.limited; l != nil {
		found = slices.DeleteFunc(slices.Clone(found), func(f mdns.Found) bool { return l.NoCache || l.Link != 0 && f.Link != l.Link })
	}
	res := w.fromLink(q.name, found)
	if len(res.Answers) == 0 {
		res.Rcode, res.missed = missCode(q.name), true
	}
	return res
}

// fromLink makes a unicast answer of records from the link.
func (w *walk) fromLink(owner wire.Name, found []mdns.Found) *result {
	res := w.newResult()
	res.Source, res.Cached = lookup.FromLink, true
	var seen map[wire.Record]bool
	severalLinks := slices.ContainsFunc(found, func(f mdns.Found) bool { return f.Link != found[0].Link })
	if severalLinks {
		seen = make(map[wire.Record]bool, len(found))
	}
	size := 0
	for _, f := range found {
		if !w.passes(f.Record) {
			continue
		}
		size += f.Len() - f.Name.Len() + 2
		if size > maxAnswerBytes {
			break
		}
		// A link-local address on another link is another address.
		if key := (wire.Record{Type: f.Type, Data: f.FoldedData()}); severalLinks && !needsScope(f.Record) {
			if seen[key] {
				continue
			}
			seen[key] = true
		}
		f.Name = owner
		res.Answers, res.links = append(res.Answers, capTTL(f.Record)), append(res.links, f.Link)
	}
	// The records of a set have one TTL (RFC 2181 section 5.2).
	ttl := shortestTTL(res.Answers)
	for i := range res.Answers {
		res.Answers[i].TTL = ttl
	}
	return res
}

// additional returns what RFC 6763 section 12 adds to service records.
func (w *walk) additional(answers []mdns.Found) []wire.Record {
	var records []wire.Record
	seen := map[wire.Record]bool{}
	for _, f := range w.r.sources.Link.Related(answers) {
		key := wire.Record{Name: f.Name.Fold(), Type: f.Type, Data: f.Data}
		if !seen[key] && w.passes(f.Record) && w.Policy.Decide(f.Name, f.Type).Route == policy.Link {
			seen[key], records = true, append(records, capTTL(f.Record))
		}
	}
	return records
}

// passes leaves out what a DNS client could not use: an address that needs a
// scope, and NSEC, which means something else in multicast DNS.
func (w *walk) passes(r wire.Record) bool {
	return r.Type != wire.TypeNSEC && (w.frontend != FromDNS || !needsScope(r))
}

func needsScope(r wire.Record) bool {
	addr, ok := r.Addr()
	return ok && lookup.NeedsScope(addr)
}

func capTTL(r wire.Record) wire.Record {
	r.TTL = min(r.TTL, legacyTTL)
	return r
}
