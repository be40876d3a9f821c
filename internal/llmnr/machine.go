package llmnr

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/clock"
	"dotlocal/internal/mdns"
	"dotlocal/internal/responder"
	"dotlocal/internal/wire"
)

const (
	// LLMNR_TIMEOUT for Ethernet and Wi-Fi, and JITTER_INTERVAL (section 7).
	timeout, jitter = 100 * time.Millisecond, 100 * time.Millisecond
	// lastTimeout is LLMNR_TIMEOUT for other media, so that a slow holder is heard.
	lastTimeout = time.Second
	// maxReplies bounds the replies in a second, so that forged queries cannot
	// make a flood of us.
	maxReplies = 500
)

// machine is the responder's protocol, with no I/O and no clock.
type machine struct {
	rand   *rand.Rand
	name   wire.Name
	stakes []*stake

	replies      int
	repliesUntil time.Time
}

// stake is the name on one link.
type stake struct {
	mdns.Link
	state responder.State
	// A check of the name's uniqueness is under way while due is set (section 4).
	id   uint16
	sent int
	due  time.Time
	// takenUntil is when the holder's answer lapses, and another check may start.
	takenUntil time.Time
}

func (m *machine) question() wire.Question { return wire.NewQuestion(m.name, wire.TypeANY) }

func (m *machine) stake(index int) *stake {
	if i := slices.IndexFunc(m.stakes, func(s *stake) bool { return s.Index == index }); i >= 0 {
		return m.stakes[i]
	}
	return nil
}

func (m *machine) configure(now time.Time, name wire.Name, links []mdns.Link) {
	if name != m.name {
		m.name, m.stakes = name, nil
	}
	var stakes []*stake
	for _, l := range links {
		s := m.stake(l.Index)
		if s == nil || s.Epoch != l.Epoch || l.Families&^s.Families != 0 {
			s = &stake{state: responder.StateProbing}
			m.check(now, s)
		}
		s.Link, stakes = l, append(stakes, s)
	}
	m.stakes = stakes
}

func (m *machine) check(now time.Time, s *stake) {
	if s.due.IsZero() {
		s.id, s.sent, s.due = uint16(m.rand.Uint32()), 0, now.Add(m.jitter())
	}
}

func (m *machine) jitter() time.Duration { return time.Duration(m.rand.Int64N(int64(jitter))) }

// advance returns the queries that are due, and the next deadline.
func (m *machine) advance(now time.Time) (queries []mdns.Outgoing, next time.Time) {
	for _, s := range m.stakes {
		switch {
		case s.due.IsZero() || s.due.After(now):
		case s.sent == transmissions:
			s.state, s.due = responder.StateEstablished, time.Time{}
		default:
			for _, family := range s.Families.Each() {
				queries = append(queries, mdns.Outgoing{Link: s.Index, To: group(family), Data: packQuery(s.id, 0, m.question())})
			}
			s.due = now.Add(timeout + m.jitter())
			if s.sent++; s.sent == transmissions {
				s.due = now.Add(lastTimeout)
			}
		}
		next = clock.Earliest(next, s.due)
	}
	return queries, next
}

// hear takes a reply to a check, sent from one address to another (sections 4.1
// and 4.2).
func (m *machine) hear(now time.Time, link int, from, to netip.Addr, reply *wire.Message) {
	s := m.stake(link)
	own := slices.ContainsFunc(m.stakes, func(s *stake) bool { return hasAddr(&s.Link, from) })
	if s == nil || s.due.IsZero() || own || !s.OnLink(from) || !isReplyTo(reply, s.id, m.question()) {
		return
	}
	established, tentative := s.state == responder.StateEstablished, reply.Flags.Has(flagTentative)
	if established && tentative {
		return
	}
	// Between equals the lower address wins. Where both have IPv4 that alone
	// decides, or each might lose in one family.
	if established || tentative {
		hasIPv4 := slices.ContainsFunc(reply.Answers, func(r wire.Record) bool { return r.Type == wire.TypeA })
		if to.Less(from) || from.Is6() && hasIPv4 && s.Families&mdns.IPv4 != 0 {
			return
		}
	}
	s.state, s.due, s.takenUntil = responder.StateTaken, time.Time{}, now.Add(recordTTL*time.Second)
}

// answer returns the reply to a query, or nil (section 2.3).
func (m *machine) answer(now time.Time, link int, from netip.Addr, query *wire.Message, overTCP bool) []byte {
	s, q := m.stake(link), query.Questions[0]
	if s == nil || query.Flags.Has(wire.QR) || !s.OnLink(from) || q.Class != wire.ClassIN && q.Class != wire.ClassANY {
		return nil
	}
	records, ours := m.records(s, q.Name, from)
	taken := s.state == responder.StateTaken
	switch {
	case !ours:
		return nil
	case taken || query.Flags.Has(flagConflict):
		if !now.Before(s.takenUntil) {
			m.check(now, s)
		}
		return nil
	case !now.Before(m.repliesUntil):
		m.replies, m.repliesUntil = 0, now.Add(time.Second)
	case m.replies >= maxReplies:
		return nil
	}
	m.replies++
	reply := wire.Message{Header: wire.Header{ID: query.ID, Flags: wire.QR}, Questions: query.Questions}
	if s.state == responder.StateProbing {
		reply.Flags |= flagTentative
	}
	reply.Answers = slices.DeleteFunc(records, func(r wire.Record) bool { return r.Type != q.Type && q.Type != wire.TypeANY })
	if query.EDNS != nil {
		reply.EDNS = &wire.EDNS{Size: uint16(s.MessageLimit())}
	}
	if overTCP {
		return reply.Pack(nil, maxTCPMessage)
	}
	return reply.Pack(nil, s.MessageLimit())
}

// records returns the link's records at name. Addresses of the asker's own scope
// come first (section 2.6).
func (m *machine) records(s *stake, name wire.Name, asker netip.Addr) ([]wire.Record, bool) {
	if addr, ok := name.ReverseAddr(); ok && hasAddr(&s.Link, addr) {
		return []wire.Record{wire.NewPointer(name, wire.TypePTR, recordTTL, m.name)}, true
	}
	if !name.Equal(m.name) {
		return nil, false
	}
	var near, far []wire.Record
	for _, p := range s.Addrs {
		if r := wire.NewAddress(name, recordTTL, p.Addr()); p.Addr().IsLinkLocalUnicast() == asker.IsLinkLocalUnicast() {
			near = append(near, r)
		} else {
			far = append(far, r)
		}
	}
	return append(near, far...), true
}

// state is that of the link where the name fares worst.
func (m *machine) state() responder.State {
	for _, state := range [...]responder.State{responder.StateTaken, responder.StateProbing, responder.StateEstablished} {
		if slices.ContainsFunc(m.stakes, func(s *stake) bool { return s.state == state }) {
			return state
		}
	}
	return responder.StateNoLink
}
