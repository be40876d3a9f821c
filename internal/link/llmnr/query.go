package llmnr

import (
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

const (
	// resendInterval makes a miss take three quarters of a second.
	resendInterval = 250 * time.Millisecond
	// grace follows the first reply, for a type that some responders never mention.
	grace = 120 * time.Millisecond
	// collecting follows the first reply, for those of other hosts (section 2.7).
	collecting = timeout + jitter
	// maxTTL caps what a neighbour may claim, since LLMNR has no goodbye.
	maxTTL = recordTTL
	// missLife keeps each lookup from waiting out the same silence again.
	missLife = 5 * time.Second
	// maxAddrs are kept of one type, from at most maxKept replies.
	maxAddrs, maxKept = 32, 16
	// maxDisputed records of each of two replies fit in a notice of smallestLimit.
	maxDisputed = 7
)

// addressTypes are asked together: a reply to one shows that the host is there
// and lacks the other. Arrays of two parallel them, as does addressFamilies.
var (
	addressTypes    = [2]wire.Type{wire.TypeA, wire.TypeAAAA}
	addressFamilies = [2]inet.Families{inet.IPv4, inet.IPv6}
)

// query is the sender's protocol for one name, with no I/O and no clock.
type query struct {
	name  wire.Name
	links []inet.Link
	ids   [2]uint16

	sent int
	due  time.Time
	// first is the first reply, which came at heard. Its link gives the outcomes.
	first *packet
	heard time.Time
	// replies have only the addresses asked for as their answers.
	replies  [2][]*packet
	outcomes [2]*outcome
	// disputed has the links on which a conflict has been reported.
	disputed []int
	notices  []inet.Outgoing
}

// outcome is the answer for one type.
type outcome struct {
	exists  bool
	records []wire.Record
	life    time.Duration
}

func (q *query) question(i int) wire.Question { return wire.NewQuestion(q.name, addressTypes[i]) }

func (q *query) linkAt(index int) *inet.Link {
	if i := slices.IndexFunc(q.links, func(l inet.Link) bool { return l.Index == index }); i >= 0 {
		return &q.links[i]
	}
	return nil
}

// advance returns the packets to send, and fills in the outcomes that are known.
// Its deadline is zero when the query is over.
func (q *query) advance(now time.Time) (packets []inet.Outgoing, next time.Time) {
	switch {
	case q.first != nil:
		packets, q.notices = q.notices, nil
		return packets, q.conclude(now)
	case now.Before(q.due):
	case q.sent == transmissions:
		q.outcomes = [2]*outcome{{life: missLife}, {life: missLife}}
		return nil, time.Time{}
	default:
		for l := range q.links {
			for _, family := range q.links[l].Families.Each() {
				for i, id := range q.ids {
					packets = append(packets, multicast(&q.links[l], family, packQuery(id, 0, q.question(i))))
				}
			}
		}
		q.sent, q.due = q.sent+1, now.Add(resendInterval)
	}
	return packets, q.due
}

// wants returns the index of the type that p answers, unless p is to be discarded:
// as tentative (section 2.1.1), or as a duplicate (section 2.2).
func (q *query) wants(p *packet) (i int, ok bool) {
	i, l := slices.Index(addressTypes[:], p.Questions[0].Type), q.linkAt(p.ifIndex)
	if i < 0 || l == nil || !p.answers(l, q.ids[i], q.question(i)) || p.Flags.Has(flagTentative) || len(q.replies[i]) == maxKept {
		return 0, false
	}
	return i, !slices.ContainsFunc(q.replies[i], func(o *packet) bool { return o.ifIndex == p.ifIndex && o.from == p.from })
}

// receive takes a reply, and keeps it.
func (q *query) receive(now time.Time, p *packet) {
	i, ok := q.wants(p)
	if !ok {
		return
	}
	p.Answers = slices.DeleteFunc(p.Answers, func(r wire.Record) bool {
		_, isAddr := r.Addr()
		return !isAddr || r.Type != addressTypes[i] || r.Class != wire.ClassIN || !r.Name.Equal(q.name)
	})
	if q.first == nil {
		q.first, q.heard = p, now
	}
	if rival := slices.IndexFunc(q.replies[i], p.conflictsWith); rival >= 0 {
		q.dispute(i, q.replies[i][rival], p)
	}
	q.replies[i] = append(q.replies[i], p)
}

// conflictsWith reports whether two replies to one question are a conflict, as any
// two are unless both have the C bit (section 4.2). But the question went out in
// both families, and one host replies in each, with the same addresses or none.
func (p *packet) conflictsWith(o *packet) bool {
	if p.ifIndex != o.ifIndex || p.Flags.Has(flagConflict) && o.Flags.Has(flagConflict) {
		return false
	}
	shared := func(r wire.Record) bool { return slices.ContainsFunc(o.Answers, r.Same) }
	return p.family() == o.family() || len(p.Answers) > 0 && len(o.Answers) > 0 && !slices.ContainsFunc(p.Answers, shared)
}

// dispute tells the link of a conflict, once (section 2.7).
func (q *query) dispute(i int, a, b *packet) {
	if slices.Contains(q.disputed, a.ifIndex) {
		return
	}
	q.disputed = append(q.disputed, a.ifIndex)
	records := slices.Concat(a.Answers[:min(len(a.Answers), maxDisputed)], b.Answers[:min(len(b.Answers), maxDisputed)])
	for _, family := range (a.family() | b.family()).Each() {
		q.notices = append(q.notices, multicast(q.linkAt(a.ifIndex), family, packQuery(q.ids[i], flagConflict, q.question(i), records...)))
	}
}

// conclude settles the types that it can, and returns when to look again.
func (q *query) conclude(now time.Time) time.Time {
	waited := now.Sub(q.heard)
	for i := range addressTypes {
		if q.outcomes[i] != nil {
			continue
		}
		if replies, wait := q.chosen(i); waited >= wait {
			q.outcomes[i] = merge(replies)
		}
	}
	for _, wait := range [...]time.Duration{grace, collecting} {
		if waited < wait {
			return q.heard.Add(wait)
		}
	}
	return time.Time{}
}

// chosen returns the replies that make the answer for a type, and how long after
// the first reply it is final (sections 2.2 and 2.7).
func (q *query) chosen(i int) (replies []*packet, wait time.Duration) {
	var shared, unique []*packet
	for _, p := range q.replies[i] {
		switch {
		case p.ifIndex != q.first.ifIndex:
		case p.Flags.Has(flagConflict):
			shared = append(shared, p)
		case p.family() != q.first.family() || p.from == q.first.from || q.first.Flags.Has(flagConflict):
			// The two types come from one host, as far as that can be told.
			unique = append(unique, p)
		}
	}
	if len(shared) > 0 {
		return shared, collecting
	}
	if q.first.Flags.Has(flagConflict) {
		return unique, collecting
	}
	// systemd-resolved gives each type only over its own family, and denies it over
	// the other.
	askedInOwnFamily := q.linkAt(q.first.ifIndex).Families&addressFamilies[i] != 0
	for _, p := range unique {
		if len(p.Answers) > 0 || p.family() == addressFamilies[i] || !askedInOwnFamily {
			return []*packet{p}, 0
		}
	}
	return unique, grace
}

// merge joins replies for a host that exists, in the order given (section 2.2).
func merge(replies []*packet) *outcome {
	if len(replies) == 0 {
		return &outcome{exists: true, life: missLife}
	}
	o, ttl, answered := &outcome{exists: true}, uint32(maxTTL), false
	for _, p := range replies {
		for _, r := range p.Answers {
			ttl, answered = min(ttl, r.TTL), true
			if addr, _ := r.Addr(); usable(addr) && len(o.records) < maxAddrs && !slices.ContainsFunc(o.records, r.Same) {
				o.records = append(o.records, r)
			}
		}
	}
	if !answered {
		ttl = min(ttl, negativeTTL(replies[0]))
	}
	o.life = time.Duration(ttl) * time.Second
	return o
}

// usable leaves out fe80::, since an answer has no way to carry its scope.
func usable(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() || addr.Is4() && addr.IsLinkLocalUnicast()
}

// negativeTTL is 0 for a reply with no SOA (section 2.9).
func negativeTTL(p *packet) uint32 {
	for _, r := range p.Authority {
		if soa, ok := r.SOA(); ok {
			return min(r.TTL, soa.Minimum)
		}
	}
	return 0
}
