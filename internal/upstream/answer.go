package upstream

import (
	"slices"
	"strings"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Limits on TTLs, in seconds.
const (
	maxTTL       = 24 * 60 * 60
	maxDenialTTL = 60 * 60 // RFC 2308 section 5
	// provisionalTTL bounds how long a stand-in can hide what the preferred
	// server knows, here and in clients' caches.
	provisionalTTL = 5
	staleTTL       = 30 // RFC 8767 section 4
)

const (
	// maxErrorText bounds the text of an upstream's Extended DNS Error.
	maxErrorText = 200
	// maxAliases is far more than resolvers follow.
	maxAliases = 32
)

// digest turns a reply into an answer, changing m's records in place. It says for
// how many seconds that may be cached, and whether it denies what was asked for.
func digest(m *wire.Message, k *key, s *server) (a lookup.Answer, ttl uint32, denial bool) {
	scrubbed := scrub(m, k.name)
	denial = lacksRecords(m, k.qtype)
	limit, hasSOA := uint32(maxTTL), false
	if denial {
		limit = maxDenialTTL
		for _, r := range m.Authority {
			if soa, ok := r.SOA(); ok {
				limit, hasSOA = min(limit, r.TTL, soa.Minimum), true // RFC 2308 section 3
			}
		}
	}
	ttl = min(capTTLs(m.Answers, maxTTL), capTTLs(m.Authority, limit), capTTLs(m.Additional, limit))
	if denial && !hasSOA {
		ttl = 0 // RFC 2308 section 5
	}
	return lookup.Answer{
		Rcode:      m.Rcode,
		Answers:    m.Answers,
		Authority:  m.Authority,
		Additional: m.Additional,
		Authentic:  k.group.spec.TrustAD && k.purpose == forwarded && m.Flags.Has(wire.AD) && !scrubbed,
		Error:      upstreamError(m),
		Source:     lookup.FromUpstream,
		Server:     s.address(),
		Link:       k.group.spec.Link,
		Encrypted:  s.Encrypted(),
	}, ttl, denial
}

func lacksRecords(m *wire.Message, t wire.Type) bool {
	return m.Rcode != wire.NoError || len(m.Answers) == 0 || t != wire.TypeANY && !hasType(m.Answers, t)
}

// capTTLs lowers TTLs to limit, and returns the lowest.
func capTTLs(records []wire.Record, limit uint32) uint32 {
	lowest := limit
	for i := range records {
		records[i].TTL = min(records[i].TTL, limit)
		lowest = min(lowest, records[i].TTL)
	}
	return lowest
}

func hasType(records []wire.Record, t wire.Type) bool {
	for i := range records {
		if records[i].Type == t {
			return true
		}
	}
	return false
}

func upstreamError(m *wire.Message) *wire.ExtendedError {
	e := m.EDNS.ExtendedError()
	if e != nil {
		text := strings.TrimSuffix(e.Text, "\x00") // RFC 8914 section 2
		e.Text = wire.Printable(text[:min(len(text), maxErrorText)])
	}
	return e
}

// scrub removes records in .local that the question did not lead to, so that an
// upstream cannot speak for the link in passing. It reports whether any was in a
// section that AD vouches for.
func scrub(m *wire.Message, asked wire.Name) bool {
	if !hasLocal(m.Answers) && !hasLocal(m.Authority) && !hasLocal(m.Additional) {
		return false
	}
	// A unicast zone such as corp.local is reached by the question or by an
	// alias of it, and may then speak for itself.
	var zones []wire.Name
	for name, aliases := asked, 0; aliases < maxAliases; aliases++ {
		if name.Under(wire.Local) {
			zone := name
			for zone.Depth() > 2 {
				zone = zone.Parent()
			}
			zones = append(zones, zone)
		}
		at := slices.IndexFunc(m.Answers, func(r wire.Record) bool { return r.Type == wire.TypeCNAME && r.Name.Equal(name) })
		if at < 0 {
			break
		}
		name, _ = m.Answers[at].Target()
	}
	planted := func(r wire.Record) bool {
		return r.Name.Below(wire.Local) && !slices.ContainsFunc(zones, func(zone wire.Name) bool {
			return zone.Below(wire.Local) && r.Name.Under(zone)
		}) || r.Name.Equal(wire.Local) && len(zones) == 0
	}
	before := len(m.Answers) + len(m.Authority)
	m.Answers = slices.DeleteFunc(m.Answers, planted)
	m.Authority = slices.DeleteFunc(m.Authority, planted)
	if !asked.Under(wire.Local) {
		zones = nil // an alias does not vouch for additional data
	}
	m.Additional = slices.DeleteFunc(m.Additional, planted)
	return len(m.Answers)+len(m.Authority) < before
}

func hasLocal(records []wire.Record) bool {
	for i := range records {
		if records[i].Name.Under(wire.Local) {
			return true
		}
	}
	return false
}

// answer rebuilds the cached answer, with the TTLs that remain.
func (h *hit) answer(k *key) lookup.Answer {
	if h.failure != nil {
		a := *h.failure
		a.Cached = true
		return a
	}
	m, _ := wire.ParseReply(h.message)
	a, _, _ := digest(&m, k, h.server)
	h.verdict.mark(&a, k)
	lookup.Rotate(a.Answers, h.turn)
	a.Cached, a.Lease = true, h.lease
	for _, section := range [...][]wire.Record{a.Answers, a.Authority, a.Additional} {
		for i := range section {
			section[i].TTL = min(section[i].TTL, h.maxTTL) - h.age
			if h.expired {
				section[i].TTL = staleTTL
			}
		}
	}
	if h.expired {
		a.Authentic = false // the signatures may have run out too
		a.Error = &wire.ExtendedError{Code: wire.ErrorStaleAnswer}
		if a.Rcode == wire.NXDomain {
			a.Error.Code = wire.ErrorStaleNXDomain
		}
	}
	return a
}
