package resolve

import (
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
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
func (w *walk) link(asked, name wire.Name) {
	k := querier.Lookup{Name: name, Type: w.req.Question.Type, AnyFamily: w.anyFamily}
	found, cached := w.r.sources.Link.Cached(k)
	res := &w.res
	*res = result{}
	if res.unfinished = !cached && w.cacheOnly; res.unfinished {
		return
	}
	if !cached {
		found = w.r.sources.Link.Lookup(w.ctx, k)
	}
	res.Source, res.Cached = lookup.FromLink, true
	switch found.Outcome {
	case querier.Busy:
		w.fail(wire.ErrorOther, "too many multicast DNS questions at once")
	case querier.Miss:
		// Small devices answer for their name, but not for their address.
		w.linkCache(name)
	case querier.Alias:
		w.alias(asked, found.Records[0])
	case querier.Answered, querier.NoData:
		// getaddrinfo would sort fe80:: first, where many services do not listen.
		scoped := func(f querier.Found) bool { return needsScope(f.Record) }
		if w.door == DoorNSS && found.Reachable && slices.ContainsFunc(found.Records, scoped) {
			found.Records = slices.DeleteFunc(slices.Clone(found.Records), scoped)
		}
		w.addAnswers(asked, found.Records)
		if k.Type == wire.TypeSRV || k.Type == wire.TypePTR && name.IsService() {
			res.Additional = w.additional(found.Records)
			break // other names' records, which the lease would not cover
		}
		// The TTL stays at its cap until the last seconds.
		steady := found.Expires.Add(-legacyTTL * time.Second)
		res.Lease.Until, res.Lease.Data = clock.Earliest(found.Until, steady), found.Stamp
	}
	res.Cached = res.Cached && cached
}

func (w *walk) alias(asked wire.Name, cname querier.Found) {
	target, _ := cname.Target()
	w.aliases = append(w.aliases, asked)
	if len(w.aliases) > maxAliases || slices.ContainsFunc(w.aliases, target.Equal) {
		w.fail(wire.ErrorInvalidData, "CNAME loop or overlong chain on the link")
		return
	}
	// The policy decides anew: the link may not speak for the target.
	if w.resolve(target); !w.res.unfinished && w.res.Rcode != wire.ServFail {
		cname.Name = asked
		w.res.prepend(capTTL(cname.Record))
	}
}

// linkCache answers a reverse question from what the link has already said.
// Anything else is a miss.
func (w *walk) linkCache(name wire.Name) {
	w.res = result{}
	w.res.Source, w.res.Cached = lookup.FromLink, true
	if addr, ok := name.ReverseAddr(); ok && w.req.Question.Type == wire.TypePTR {
		w.addAnswers(name, w.r.sources.Link.NameOf(addr))
	}
	if len(w.res.Answers) == 0 {
		w.res.Rcode, w.res.missed = missCode(name), true
	}
}

// addAnswers makes a unicast answer of records from the link.
func (w *walk) addAnswers(owner wire.Name, found []querier.Found) {
	res := &w.res
	var seen map[wire.Record]bool
	severalLinks := slices.ContainsFunc(found, func(f querier.Found) bool { return f.Link != found[0].Link })
	if severalLinks {
		seen = make(map[wire.Record]bool, len(found))
	}
	size := 0
	for _, f := range found {
		if !w.passes(f.Record) {
			continue
		}
		if size += f.Len() - f.Name.Len() + 2; size > maxAnswerBytes {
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
}

// additional returns what RFC 6763 section 12 adds to service records.
func (w *walk) additional(answers []querier.Found) []wire.Record {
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
	return r.Type != wire.TypeNSEC && (w.door != DoorDNS || !needsScope(r))
}

func needsScope(r wire.Record) bool {
	addr, ok := r.Addr()
	return ok && lookup.NeedsScope(addr)
}

func capTTL(r wire.Record) wire.Record {
	r.TTL = min(r.TTL, legacyTTL)
	return r
}
