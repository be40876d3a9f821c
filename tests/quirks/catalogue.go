// Package quirks compares lookups through the stub with the same lookups made
// directly, on networks whose servers are slow, lossy and odd.
package quirks

import (
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// A Quirk is a way in which a server, or the path to it, departs from the RFCs.
type Quirk struct {
	Name string
	// apply changes the exchange. Quirks of the transport have none: the server
	// knows them by name.
	apply func(*exchange)
}

// exchange is a query and what is to be sent back.
type exchange struct {
	query, reply *dns.Msg
	tcp          bool
	// repeat counts the client's earlier queries for the same question.
	repeat int
	drop   bool
	// limit is the largest datagram that the server sends, and pathLimit the
	// largest that arrives, if not zero.
	limit, pathLimit int
	// spoil changes the packed reply.
	spoil func([]byte) []byte
}

func (x *exchange) edns() bool       { return x.query.IsEdns0() != nil }
func (x *exchange) qtype() uint16    { return x.query.Question[0].Qtype }
func (x *exchange) hasRecords() bool { return len(x.reply.Answer) > 0 }
func (x *exchange) dropIf(such bool) { x.drop = x.drop || such }

// failIf makes the reply empty. A denial gets an SOA, as a resolver's has.
func (x *exchange) failIf(such bool, rcode int) {
	if !such {
		return
	}
	x.reply.Rcode, x.reply.Answer, x.reply.Ns = rcode, nil, nil
	if rcode == dns.RcodeNameError || rcode == dns.RcodeSuccess {
		x.reply.Ns = soa()
	}
}

// The quirks that are known by name.
const (
	down        = "down"
	noTCP       = "no TCP"
	deafTCP     = "TCP is accepted and ignored"
	noUDP       = "UDP is blocked"
	oneAtATime  = "one query at a time"
	failsAtOnce = "SERVFAIL the first time"
	onlyA       = "only A is answered"
	shortAAAA   = "AAAA gets four bytes"
)

// Offsets of the counts in a header.
const authorityCount, additionalCount = 8, 10

// Catalogue has what users of routers, portals and firewalls have reported.
var Catalogue = []Quirk{
	{"sound", func(*exchange) {}},
	{"silent", func(x *exchange) { x.drop = true }},
	{down, nil},
	{noTCP, nil},
	{deafTCP, nil},
	{noUDP, nil},
	{oneAtATime, nil},

	{"EDNS is dropped", func(x *exchange) { x.dropIf(x.edns()) }},
	{"EDNS gets FORMERR", func(x *exchange) { x.failIf(x.edns(), dns.RcodeFormatError) }},
	{"EDNS gets SERVFAIL", func(x *exchange) { x.failIf(x.edns(), dns.RcodeServerFailure) }},
	{"EDNS gets REFUSED", func(x *exchange) { x.failIf(x.edns(), dns.RcodeRefused) }},
	{"EDNS gets NXDOMAIN", func(x *exchange) { x.failIf(x.edns(), dns.RcodeNameError) }},
	{"EDNS gets no data", func(x *exchange) { x.failIf(x.edns(), dns.RcodeSuccess) }},
	// A Netgear R6120: github.com/systemd/systemd/pull/35514.
	{"empty replies to EDNS are dropped", func(x *exchange) { x.dropIf(x.edns() && !x.hasRecords()) }},
	// Routers that append the address to the query, OPT record and all:
	// github.com/systemd/systemd/issues/3980.
	{"OPT comes before the answer", func(x *exchange) {
		if records := slices.Concat(x.reply.Extra, x.reply.Answer); x.edns() && x.hasRecords() {
			x.reply.Answer, x.reply.Extra = records[:len(records)-1], records[len(records)-1:]
		}
	}},
	{"OPT is left out", func(x *exchange) { x.reply.Extra = nil }},
	// github.com/systemd/systemd/issues/12841.
	{"too many records are counted", func(x *exchange) {
		x.spoil = func(b []byte) []byte {
			binary.BigEndian.PutUint16(b[additionalCount:], 1+binary.BigEndian.Uint16(b[additionalCount:]))
			return b
		}
	}},
	{"junk follows the answers", func(x *exchange) {
		x.reply.Ns, x.reply.Extra = nil, nil
		x.spoil = func(b []byte) []byte {
			binary.BigEndian.PutUint16(b[authorityCount:], 1)
			return append(b, 0xc0, 0xff, 0, 2)
		}
	}},
	{"QR is not set", func(x *exchange) { x.reply.Response = false }},
	{"RA is not set", func(x *exchange) { x.reply.RecursionAvailable = false }},
	{"denials have no SOA", func(x *exchange) { x.reply.Ns = nil }},
	{"missing names get no data", func(x *exchange) { x.failIf(!x.hasRecords(), dns.RcodeSuccess) }},
	{"missing names are dropped", func(x *exchange) { x.dropIf(x.reply.Rcode == dns.RcodeNameError) }},
	{"missing names are REFUSED", func(x *exchange) { x.failIf(x.reply.Rcode == dns.RcodeNameError, dns.RcodeRefused) }},
	{"everything gets SERVFAIL", func(x *exchange) { x.failIf(true, dns.RcodeServerFailure) }},
	{failsAtOnce, func(x *exchange) { x.failIf(x.repeat == 0, dns.RcodeServerFailure) }},

	{"datagrams over 512 bytes are lost", func(x *exchange) { x.pathLimit = dns.MinMsgSize }},
	{"no datagram is truncated", func(x *exchange) { x.limit = dns.MaxMsgSize }},
	{"every datagram is truncated", func(x *exchange) {
		if !x.tcp {
			x.reply.Truncated, x.reply.Answer = true, nil
		}
	}},

	// RFC 4074 section 4 lists the ways in which AAAA is mishandled.
	{onlyA, func(x *exchange) { x.dropIf(x.qtype() != dns.TypeA) }},
	{"only addresses are answered", func(x *exchange) { x.dropIf(x.qtype() != dns.TypeA && x.qtype() != dns.TypeAAAA) }},
	{"AAAA gets NXDOMAIN", func(x *exchange) { x.failIf(x.qtype() == dns.TypeAAAA, dns.RcodeNameError) }},
	{"AAAA gets SERVFAIL", func(x *exchange) { x.failIf(x.qtype() == dns.TypeAAAA, dns.RcodeServerFailure) }},
	{"AAAA gets NOTIMP", func(x *exchange) { x.failIf(x.qtype() == dns.TypeAAAA, dns.RcodeNotImplemented) }},
	{shortAAAA, func(x *exchange) {
		if x.qtype() == dns.TypeAAAA {
			header := dns.RR_Header{Name: x.query.Question[0].Name, Rrtype: dns.TypeAAAA, Class: dns.ClassINET, Ttl: 60}
			x.reply.Answer = []dns.RR{&dns.RFC3597{Hdr: header, Rdata: "c0000201"}}
		}
	}},
}

func soa() []dns.RR { return lab.Records(". 60 SOA ns.example. admin.example. 1 1 1 1 60") }

func quirkNamed(name string) Quirk {
	return Catalogue[slices.IndexFunc(Catalogue, func(q Quirk) bool { return q.Name == name })]
}
