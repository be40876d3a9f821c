package resolve

import (
	"cmp"
	"context"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// maxChain bounds the CNAMEs that a Query follows, as in systemd-resolved.
const maxChain = 16

// QuerySources are what a Query needs besides the Sources.
type QuerySources struct {
	// NoServers reports whether an upstream's answer means that it had no server to ask.
	NoServers func(lookup.Answer) bool
	// Reconfirm returns once the link has repeated or lost what is cached for a name.
	Reconfirm func(context.Context, wire.Name, wire.Type)
}

// Query returns the records at the end of a name's aliases, or a [*lookup.QueryError].
func (r *Resolver) Query(ctx context.Context, sources QuerySources, q lookup.Query) (lookup.RecordSet, error) {
	c := chain{limited: limited{q.Limits, sources}, name: q.Name, qtype: q.Type}
	set := lookup.RecordSet{Provenance: lookup.Provenance{Source: lookup.FromLocal, Cached: true, Trusted: true, Private: true}}
	for {
		asked := c.aliases
		res := r.limitedWalk(ctx, &c)
		records, ok := c.follow(&res)
		set.Provenance = set.Then(res.provenance())
		switch {
		case !ok:
			return set, &lookup.QueryError{Fault: lookup.AliasLoop, Name: q.Name}
		case len(records) > 0 && res.Rcode == wire.NoError:
			set.Records = records
			return set, nil
		case c.aliases == asked || !res.found():
			return set, &lookup.QueryError{Fault: c.faultOf(ctx, &res), Name: c.name, Rcode: res.missRcode(), Extended: res.Error}
		}
		// A server need not know an alias's target, and another may be the one for it.
		c.NoSearch = true
	}
}

// limitedWalk looks up the name at which c stands.
func (r *Resolver) limitedWalk(ctx context.Context, c *chain) result {
	w := r.begin(ctx, FromResolved, &lookup.Request{
		Question:         wire.NewQuestion(c.name, cmp.Or(c.qtype, wire.TypeA)),
		CheckingDisabled: c.NoValidation, NoCache: c.NoCache, NoStale: c.NoStale, Link: int32(c.Link),
	})
	defer w.end()
	w.limit(&c.limited)
	if res := w.run(question{anyFamily: c.qtype == 0, cacheOnly: c.NoNetwork}); res != nil {
		return *res
	}
	return *w.faulty(lookup.NotCached)
}

// chain is a Query on its way along aliases.
type chain struct {
	limited
	name    wire.Name
	qtype   wire.Type
	aliases int
}

// follow moves along the aliases in res, and returns the records at their end. It
// fails if there are too many.
func (c *chain) follow(res *result) (records []lookup.LinkRecord, ok bool) {
	if res.renamed {
		c.name, _ = res.Answers[0].Target()
	}
	isAlias := func(r wire.Record) bool { return r.Type == wire.TypeCNAME && r.Name.Equal(c.name) }
	for {
		for i, r := range res.Answers {
			if r.Name.Equal(c.name) && c.wants(r) {
				records = append(records, lookup.LinkRecord{Record: r, Link: res.linkOf(i)})
			}
		}
		at := slices.IndexFunc(res.Answers, isAlias)
		if len(records) > 0 || at < 0 {
			return records, true
		}
		c.aliases++
		target, ok := res.Answers[at].Target()
		if !ok || c.NoAliases || c.aliases > maxChain {
			return nil, false
		}
		c.name = target
	}
}

func (c *chain) wants(r wire.Record) bool {
	_, isAddress := r.Addr()
	switch {
	case r.Class != wire.ClassIN || r.Type.IsAddress() && !isAddress:
		return false
	case c.qtype == 0:
		return isAddress
	}
	return r.Type == c.qtype || c.qtype == wire.TypeANY
}

// faultOf says why res has no records.
func (c *chain) faultOf(ctx context.Context, res *result) lookup.Fault {
	switch {
	case res.fault != 0:
		return res.fault
	case res.Validation.Is(lookup.Bogus):
		return lookup.NotValid
	case res.found():
		return lookup.NoRecords
	case !res.failed() || res.Source != lookup.FromLocal || res.Error == nil:
		return lookup.BadRcode
	case c.NoServers(res.Answer):
		return lookup.NoServers
	case res.Error.Code == wire.ErrorInvalidData:
		return lookup.BadReply
	case res.Error.Code == wire.ErrorNoReachableAuthority || res.Error.Code == wire.ErrorNetwork || ctx.Err() != nil:
		return lookup.NoReply
	}
	return lookup.Busy
}

// missRcode is NXDOMAIN for a DNS-SD name too: this client infers nothing about the
// names below it.
func (res *result) missRcode() wire.Rcode {
	if res.missed {
		return wire.NXDomain
	}
	return res.Rcode
}

func (res *result) provenance() lookup.Provenance {
	own := res.Source == lookup.FromLocal
	validated := res.Authentic && res.Validation.Is(lookup.Secure)
	return lookup.Provenance{Source: res.Source, Cached: res.Cached, Trusted: own || validated, Private: own || res.Encrypted}
}

// linkOf returns the link of an answer record, or 0.
func (res *result) linkOf(i int) int {
	if i < len(res.links) {
		return res.links[i]
	}
	return res.Link
}
