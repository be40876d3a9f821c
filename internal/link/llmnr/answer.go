package llmnr

import (
	"net/netip"
	"slices"
	"strconv"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
)

const (
	// maxReplies bounds the replies in a second, so that forged queries cannot
	// make a flood of us.
	maxReplies = 500
	// twinWait is the time for a query to arrive at a second interface as well.
	twinWait = 20 * time.Millisecond
)

// request is what a reply depends on, of a query.
type request struct {
	link     *linkState
	from     netip.AddrPort
	id       uint16
	question wire.Question
	// edns is nil if the query had none. It has no options.
	edns *wire.EDNS
}

// delayed is a request whose reply is made when due, by the state at that time.
type delayed struct {
	request
	due time.Time
}

// receiveQuery takes a query that was sent to a group.
func (m *machine) receiveQuery(now time.Time, p *packet) {
	l := m.linkAt(p.ifIndex)
	if l == nil || p.Flags.Has(wire.QR) {
		return
	}
	m.findTwins(now, l, p)
	req, ok := m.admit(now, l, p.from, &p.Message)
	switch {
	case !ok:
	case l.state != link.StateEstablished: // section 2.7
		m.delayed = append(m.delayed, delayed{req, now.Add(m.jitter())})
	case p.family() == inet.IPv4 && len(l.twins) == 0 && m.mayHaveTwin(l, p.from.Addr()):
		m.delayed = append(m.delayed, delayed{req, now.Add(twinWait)})
	default:
		m.sendReply(req)
	}
}

func (m *machine) mayHaveTwin(l *linkState, asker netip.Addr) bool {
	return slices.ContainsFunc(m.links, func(other *linkState) bool {
		return other != l && slices.ContainsFunc(other.Addrs, func(p netip.Prefix) bool { return p.Contains(asker) })
	})
}

// answerTCP returns the reply to a query on a connection, or nil. Link-local
// addresses have their zone.
func (m *machine) answerTCP(now time.Time, local, remote netip.Addr, query *wire.Message) []byte {
	i := slices.IndexFunc(m.links, func(l *linkState) bool {
		zone := remote.Zone()
		return hasAddr(&l.Link, local.WithZone("")) && (zone == "" || zone == l.Name || zone == strconv.Itoa(l.Index))
	})
	if i < 0 || query.Flags.Has(wire.QR) {
		return nil
	}
	req, ok := m.admit(now, m.links[i], netip.AddrPortFrom(remote.WithZone(""), 0), query)
	if !ok {
		return nil
	}
	reply := m.reply(req)
	return reply.Pack(nil, maxTCPMessage)
}

// admit reports whether a query is to be answered (section 2.3).
func (m *machine) admit(now time.Time, l *linkState, from netip.AddrPort, query *wire.Message) (request, bool) {
	q := query.Questions[0]
	if q.Class != wire.ClassIN && q.Class != wire.ClassANY || !m.owns(l, q.Name) || !l.OnLink(from.Addr()) {
		return request{}, false
	}
	// Checks are never periodic (section 4.1), so a lost name waits to be wanted.
	if l.lost() && !now.Before(l.takenUntil) {
		m.verify(now, l)
	}
	if query.Flags.Has(flagConflict) {
		m.receiveNotice(now, l, from.Addr(), query)
		return request{}, false
	}
	if !now.Before(m.repliesUntil) {
		m.replies, m.repliesUntil = 0, now.Add(time.Second)
	}
	if l.lost() || m.replies >= maxReplies {
		return request{}, false
	}
	m.replies++
	req := request{link: l, from: from, id: query.ID, question: q}
	if e := query.EDNS; e != nil {
		req.edns = &wire.EDNS{Size: e.Size, Version: e.Version}
	}
	return req, true
}

// lost reports whether the name must not be used. While it is tried again, the
// replies are tentative, so that of two hosts that both lost it one wins.
func (l *linkState) lost() bool { return l.state == link.StateTaken && l.check == nil }

func (m *machine) owns(l *linkState, name wire.Name) bool {
	addr, reverse := name.ReverseAddr()
	return name.Equal(m.name) || reverse && hasAddr(&l.Link, addr)
}

func (m *machine) sendDelayed(now time.Time) {
	m.delayed = slices.DeleteFunc(m.delayed, func(d delayed) bool {
		if d.due.After(now) {
			m.out.next = clock.Earliest(m.out.next, d.due)
			return false
		}
		if !d.link.lost() {
			m.sendReply(d.request)
		}
		return true
	})
}

func (m *machine) sendReply(req request) {
	l, reply := req.link, m.reply(req)
	if reply.Rcode != wire.NoError {
		// Only TCP may carry an error (section 2.1.1).
		reply.Rcode, reply.Flags = wire.NoError, reply.Flags|wire.TC
	}
	limit := l.MessageLimit()
	if req.edns != nil {
		limit = min(limit, max(int(req.edns.Size), smallestLimit))
	}
	m.out.replies = append(m.out.replies, inet.Outgoing{Link: l.Index, To: req.from, From: source(&l.Link, req.from.Addr()), Data: reply.Pack(nil, limit)})
}

func (m *machine) reply(req request) wire.Message {
	l, q := req.link, req.question
	reply := wire.Message{Header: wire.Header{ID: req.id, Flags: wire.QR}, Questions: []wire.Question{q}}
	if l.state != link.StateEstablished {
		reply.Flags |= flagTentative
	}
	if len(l.twins) > 0 {
		reply.Flags |= flagConflict // the asker will hear two replies (section 4.1)
	}
	if req.edns != nil {
		reply.EDNS = &wire.EDNS{Size: uint16(l.MessageLimit())}
		if req.edns.Version > 0 {
			reply.Rcode = wire.BadVers
			return reply
		}
	}
	// Only the names and the TTLs of the SOA have a meaning (section 2.9).
	soa := []wire.Record{wire.NewSOA(q.Name, recordTTL, wire.SOA{Server: q.Name, Minimum: recordTTL})}
	reply.Answers = slices.DeleteFunc(m.records(req), func(r wire.Record) bool { return r.Type != q.Type && q.Type != wire.TypeANY })
	if q.Type == wire.TypeSOA {
		reply.Answers = soa
	} else if len(reply.Answers) == 0 {
		reply.Authority = soa
	}
	return reply
}

// records returns the link's records at the name asked. Addresses of the asker's
// own scope come first (section 2.6).
func (m *machine) records(req request) []wire.Record {
	name := req.question.Name
	if !name.Equal(m.name) {
		return []wire.Record{wire.NewPointer(name, wire.TypePTR, recordTTL, m.name)}
	}
	var near, far []wire.Record
	for _, addr := range req.link.Advertised() {
		if r := wire.NewAddress(name, recordTTL, addr); addr.IsLinkLocalUnicast() == req.from.Addr().IsLinkLocalUnicast() {
			near = append(near, r)
		} else {
			far = append(far, r)
		}
	}
	return append(near, far...)
}
