package proxy

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// maxWaiting bounds the queries that wait for the link, over all listeners.
	maxWaiting = 1024
	// resolveTimeout ends a chain of aliases whose lookups each take their time. It is
	// just beyond the querier's own six seconds (RFC 8766 section 5.6).
	resolveTimeout = 7 * time.Second
	// gathering outlasts the 20-120 ms by which responders delay shared records
	// (RFC 6762 section 6). It is repeated while more keeps coming.
	gathering, maxGatherings = 150 * time.Millisecond, 4
	maxAliases               = 8
	// maxProbes bounds the further questions that one query may put to the link.
	maxProbes = 64
	// maxDescribed bounds the services whose records ride along with a list. Those
	// of 70 printers make 50 kB (RFC 8766 section 5.5.5), for every query.
	maxDescribed = 8
)

var (
	notAllowed = lookup.Failure(wire.Refused, wire.ErrorProhibited, "")
	notOurs    = lookup.Failure(wire.Refused, wire.ErrorNotAuthoritative, "")
	// A failure, unlike NODATA, sends a resolver on to a fellow proxy.
	linkDown = lookup.Failure(wire.ServFail, wire.ErrorNotReady, "the proxied link is not up")
	tooBusy  = lookup.Failure(wire.ServFail, wire.ErrorOther, "too many queries are waiting for the link")
)

// resolver answers for the zones of one listener. Its answers have no lease,
// since they depend on the client.
type resolver struct {
	zones atomic.Pointer[zoneTable]
	*load
}

// load is what the resolvers of all listeners share.
type load struct {
	waiting        atomic.Int64
	pendingLookups pendingLookups
	misses         misses
	signer         signer
}

// fetcher puts a question to the link. It fails if it would have to wait, and may not.
type fetcher func(view, mdns.Lookup) (mdns.Result, bool)

// Cached implements lookup.Resolver.
func (r *resolver) Cached(req lookup.Request) (lookup.Answer, bool) {
	return r.answer(req, func(v view, k mdns.Lookup) (mdns.Result, bool) {
		if isDenial(req.Question.Type) || r.pendingLookups.has(k) {
			return mdns.Result{}, false
		}
		return v.querier.Cached(k)
	})
}

// Resolve implements lookup.Resolver.
func (r *resolver) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	defer r.waiting.Add(-1)
	if r.waiting.Add(1) > maxWaiting || ctx.Err() != nil {
		return tooBusy
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	answer, _ := r.answer(req, func(v view, k mdns.Lookup) (mdns.Result, bool) {
		return r.pendingLookups.share(ctx, k, func() mdns.Result { return r.find(ctx, v, k, req.Question.Type) }), true
	})
	return answer
}

// find waits for the link's answer to k, on behalf of a query for type t.
func (r *resolver) find(ctx context.Context, v view, k mdns.Lookup, t wire.Type) mdns.Result {
	switch result, cached := v.querier.Cached(k); {
	case cached && isDenial(t): // a list of types needs more than happens to be cached
		return v.gather(ctx, k, result)
	case cached || r.misses.has(k):
		return result
	}
	result := v.querier.Lookup(ctx, k)
	if result.Outcome == mdns.Miss || result.Outcome == mdns.NoData {
		r.misses.add(k)
	}
	return v.gather(ctx, k, result)
}

func isDenial(t wire.Type) bool { return t == wire.TypeNSEC || t == wire.TypeNSEC3 }

func (r *resolver) answer(req lookup.Request, fetch fetcher) (lookup.Answer, bool) {
	zones := *r.zones.Load()
	answer, ok := follow(zones, req, fetch)
	if ok {
		answer = replySigner{&r.signer, zones, req}.secure(answer)
	}
	return answer, ok
}

// follow answers for a name, and for its aliases as far as they stay on one link.
func follow(zones zoneTable, req lookup.Request, fetch fetcher) (lookup.Answer, bool) {
	q := req.Question
	z := zones.find(q.Name)
	if z == nil {
		return notOurs, true
	}
	if !contains(z.allow, req.Client) {
		return notAllowed, true
	}
	var aliases []wire.Record
	for {
		answer, ok := z.viewFor(req.Client).answer(q.Name, q.Type, fetch)
		if answer.Rcode != wire.NoError && len(aliases) > 0 {
			return z.reply(aliases), true // the client can ask for the rest
		}
		last := answer.Answers
		answer.Answers = append(slices.Clip(aliases), last...)
		if len(last) == 0 || last[0].Type != wire.TypeCNAME || q.Type == wire.TypeCNAME || q.Type == wire.TypeANY {
			return answer, ok
		}
		aliases = answer.Answers
		q.Name, _ = last[0].Target()
		next := zones.find(q.Name)
		looped := slices.ContainsFunc(aliases, func(a wire.Record) bool { return a.Name.Equal(q.Name) })
		if next == nil || next.linkProxy != z.linkProxy || looped || len(aliases) == maxAliases {
			return answer, true
		}
		z = next
	}
}

// answer answers for one name, without following an alias.
func (v view) answer(name wire.Name, t wire.Type, fetch fetcher) (lookup.Answer, bool) {
	asked := t
	if isDenial(t) {
		asked = wire.TypeANY
	}
	records, immediate := v.immediate(name, asked)
	var additional []wire.Record
	if onLink, fits := v.toLink(name); !immediate && fits {
		if v.index == noLink {
			return linkDown, true
		}
		result, ok := fetch(v, v.lookup(onLink, asked))
		if !ok {
			return lookup.Answer{}, false
		}
		if result.Outcome == mdns.Busy {
			return tooBusy, true
		}
		filter := v.newReachFilter()
		kept := filter.keep(result.Records)
		records, additional = v.translateAll(kept, name), filter.related(kept)
		// What is hidden on the strength of a memory may have become usable.
		filter.probe(func(_ reachQuestion, known knownReach) bool { return filter.hides(known.reach) })
	}
	if isDenial(t) {
		records, additional = v.typeList(name, t, records), nil
	}
	answer := v.reply(capTTLs(records))
	answer.Additional = capTTLs(additional)
	return answer, true
}

// reply is never NXDOMAIN, as any name may have names below it (RFC 8766 section 5.6).
func (z *zone) reply(records []wire.Record) lookup.Answer {
	answer := lookup.Answer{Answers: records, Authoritative: true, Source: lookup.FromLink}
	if len(records) == 0 {
		answer.Authority = []wire.Record{z.soa()}
	}
	return answer
}

// capTTLs gives all records the least TTL, so that those of a set agree (RFC
// 2181 section 5.2).
func capTTLs(records []wire.Record) []wire.Record {
	ttl := uint32(maxTTL)
	for _, r := range records {
		ttl = min(ttl, r.TTL)
	}
	for i := range records {
		records[i].TTL = ttl
	}
	return records
}

// related returns the additional records of RFC 6763 section 12.
func (filter *reachFilter) related(answers []mdns.Found) []wire.Record {
	var records []wire.Record
	for _, f := range filter.keep(filter.querier.Related(answers[:min(len(answers), maxDescribed)])) {
		// The link has no say about names outside local.
		owner, fits := filter.fromLink(f.Name, f.Type.IsAddress() || isHost(f.Name))
		if r, ok := filter.translate(f.Record, owner); ok && fits && f.Name.Below(wire.Local) {
			records = append(records, r)
		}
	}
	return records
}

// probe asks the link the open reachQuestions that want picks, and does not
// wait. It reports whether there was any.
func (filter *reachFilter) probe(want func(reachQuestion, knownReach) bool) bool {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	probes := 0
	for e, known := range filter.consulted {
		if !known.cached && probes < maxProbes && want(e, known) {
			probes++
			filter.querier.Lookup(ended, filter.lookup(e.name, e.typ))
		}
	}
	return probes > 0
}

// gather lets the rest of an answer arrive when the first packet cannot be all of
// it: a browse has many responders, a device may send its usable address in the
// other family, and may leave out the records that show whether it has one.
func (v view) gather(ctx context.Context, k mdns.Lookup, result mdns.Result) mdns.Result {
	shared := k.Type == wire.TypeANY || k.Type == wire.TypePTR && v.kind != reverse
	probed := map[reachQuestion]bool{}
	for round, had := 0, 0; round < maxGatherings && result.Outcome == mdns.Answered; round++ {
		filter := v.newReachFilter()
		kept := len(filter.keep(result.Records))
		growing := len(result.Records) > had && (shared || kept == 0)
		probing := filter.probe(func(e reachQuestion, _ knownReach) bool {
			fresh := !probed[e] && len(probed) < maxProbes
			if fresh {
				probed[e] = true
			}
			return fresh
		})
		if !growing && !probing {
			break
		}
		select {
		case <-ctx.Done():
			return result
		case <-time.After(gathering):
		}
		had = len(result.Records)
		if next, ok := v.querier.Cached(k); ok {
			result = next
		}
	}
	return result
}
