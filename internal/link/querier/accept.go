package querier

import (
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// Drop is the reason for which a packet or a record was not used.
type Drop string

// Reasons to drop a packet.
const (
	DropUnknownLink Drop = "unknown_link"
	DropTooLarge    Drop = "too_large"
	DropMalformed   Drop = "malformed"
	DropOpcode      Drop = "opcode"
	DropRcode       Drop = "rcode"
	DropSourcePort  Drop = "source_port"
	DropOffLink     Drop = "off_link"
	DropUnsolicited Drop = "unsolicited_unicast"
	DropHopLimit    Drop = "ip_ttl"
)

// Reasons to drop one record of a packet.
const (
	DropBrokenRecord Drop = "broken_record"
	DropForeignName  Drop = "foreign_name"
	DropClass        Drop = "class"
	DropNameFull     Drop = "name_full"
)

// unicastWindow is how long after a query a unicast response to it is taken
// (RFC 6762 section 6).
const unicastWindow = 2 * time.Second

// accept is the one place that decides whether a packet is used. The ID, AA and
// any questions of a multicast response do not matter (RFC 6762 sections 6, 18).
func (q *Querier) accept(d inet.Datagram) (*linkState, *mdns.Packet, Drop) {
	links := q.scope(d.Link)
	if d.Link == mdns.AllLinks || len(links) == 0 {
		return nil, nil, DropUnknownLink
	}
	l := links[0]
	h, err := wire.ParseHeader(d.Data)
	response := h.Flags.Has(wire.QR)
	toGroup := d.Dest == mdns.Group(inet.FamilyOf(d.Dest)).Addr()
	switch {
	case len(d.Data) > mdns.MaxPacket: // section 17
		return nil, nil, DropTooLarge
	case err != nil:
		return nil, nil, DropMalformed
	case h.Opcode != wire.OpcodeQuery: // section 18.3
		return nil, nil, DropOpcode
	case h.Rcode != wire.NoError: // section 18.11
		return nil, nil, DropRcode
	case response && d.Source.Port() != mdns.Port: // section 6
		return nil, nil, DropSourcePort
	case !toGroup && !l.OnLink(d.Source.Addr()): // sections 5.5 and 11
		return nil, nil, DropOffLink
	case response && q.opts.RequireTTL255 && d.HopLimit != 255:
		return nil, nil, DropHopLimit
	}
	m, broken, _ := wire.ParseMulticast(d.Data)
	if (d.Ephemeral || response && !toGroup) && !q.solicited(l, &m, d.Ephemeral) {
		return nil, nil, DropUnsolicited
	}
	if broken > 0 {
		q.drops[DropBrokenRecord] += uint64(broken)
	}
	return l, &mdns.Packet{Link: d.Link, Source: d.Source, Dest: d.Dest, Message: m}, ""
}

// solicited reports whether m answers a recent query that asked for unicast.
func (q *Querier) solicited(l *linkState, m *wire.Message, oneShot bool) bool {
	if !oneShot {
		return q.now <= l.unicastUntil
	}
	// Small devices reply with ID 0 whatever was asked.
	asked := func(r wire.Record) bool { return len(l.active[r.Name.Fold()]) > 0 }
	return m.Flags.Has(wire.QR) && q.now < l.oneShotUntil && (m.ID == l.oneShotID || slices.ContainsFunc(m.Answers, asked))
}

// ExpectUnicast notes that a query with QU questions, which only the responder
// sends, has just left on a link.
func (q *Querier) ExpectUnicast(now time.Time, index int) {
	q.tick(now)
	for _, l := range q.scope(index) {
		l.unicastUntil = q.now.add(unicastWindow)
	}
}
