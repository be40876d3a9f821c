package llmnr

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"dotlocal/internal/clock"
	"dotlocal/internal/guard"
	"dotlocal/internal/linksock"
	"dotlocal/internal/mdns"
	"dotlocal/internal/wire"
)

const (
	// resendInterval makes a miss take three quarters of a second.
	resendInterval = 250 * time.Millisecond
	// grace follows the first reply: for the other family, which some responders
	// never mention, and for a second holder of the name.
	grace = 120 * time.Millisecond
	// maxTTL caps what a neighbour may claim, since LLMNR has no goodbye.
	maxTTL = recordTTL
	// maxAddrs are kept of one reply.
	maxAddrs = 32
	// replyQueue holds a few hosts' replies to every transmission.
	replyQueue = 32
)

var addressTypes = [2]wire.Type{wire.TypeA, wire.TypeAAAA}

// flight asks for both families of one name, from ports and with IDs of its own.
type flight struct {
	name   wire.Name
	links  []mdns.Link
	result *host
	conns  map[mdns.Families]*linksock.Conn
	// ids and first parallel addressTypes.
	ids      [2]uint16
	first    [2]*reply
	disputed bool
	err      error
}

type reply struct {
	link int
	from netip.Addr
	wire.Message
}

func newFlight(name wire.Name, links []mdns.Link, result *host) *flight {
	return &flight{
		name: name, links: links, result: result, conns: map[mdns.Families]*linksock.Conn{},
		ids: [2]uint16{uint16(rand.Uint32()), uint16(rand.Uint32())},
	}
}

func (f *flight) question(i int) wire.Question { return wire.NewQuestion(f.name, addressTypes[i]) }

func (f *flight) run(ctx context.Context) {
	var readers sync.WaitGroup
	defer readers.Wait()
	replyC := make(chan *reply, replyQueue)
	for _, family := range (mdns.IPv4 | mdns.IPv6).Each() {
		conn, err := linksock.Unicast(group(family).Addr(), 0)
		if f.err = err; err != nil {
			continue
		}
		defer conn.Close()
		f.conns[family] = conn
		readers.Go(func() { conn.Serve(func(d linksock.Datagram) { receive(d, replyC) }) })
	}
	if len(f.conns) == 0 {
		return
	}
	f.err = nil
	timer, sent := time.NewTimer(0), 0
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
			if sent == transmissions {
				return
			}
			f.send()
			sent++
			timer.Reset(resendInterval)
		case r := <-replyC:
			if f.take(ctx, r) {
				sent = transmissions
				timer.Reset(grace)
			}
			if f.first[0] != nil && f.first[1] != nil {
				f.finish()
			}
		}
	}
}

func receive(d linksock.Datagram, replyC chan<- *reply) {
	defer guard.Recover("LLMNR reply")
	if m, ok := parse(d.Data); ok && d.Source.Port() == port {
		select {
		case replyC <- &reply{d.Link, d.Source.Addr(), m}:
		default:
		}
	}
}

func (f *flight) send() {
	for _, l := range f.links {
		for _, family := range l.Families.Each() {
			for i, id := range f.ids {
				f.multicast(l.Index, family, packQuery(id, 0, f.question(i)))
			}
		}
	}
}

func (f *flight) multicast(link int, family mdns.Families, data []byte) {
	if conn := f.conns[family]; conn != nil {
		_ = conn.Send(link, netip.Addr{}, group(family), data) // one bad link must not spoil the others
	}
}

// take reports whether r is the first answer for its type.
func (f *flight) take(ctx context.Context, r *reply) bool {
	i := slices.Index(addressTypes[:], r.Questions[0].Type)
	onLink := slices.ContainsFunc(f.links, func(l mdns.Link) bool { return l.Index == r.link && l.OnLink(r.from) })
	if i < 0 || !onLink || !isReplyTo(&r.Message, f.ids[i], f.question(i)) || r.Flags.Has(flagTentative) {
		return false
	}
	if first := f.first[i]; first != nil {
		f.dispute(i, first, r)
		return false
	}
	// The two types must come from one host, as far as that can be told.
	if other := f.first[1-i]; other != nil && other.link != r.link {
		return false
	}
	if r.Flags.Has(wire.TC) {
		f.retryOverTCP(ctx, i, r)
	}
	f.first[i] = r
	return true
}

// dispute tells two hosts on one link that both claim the name (section 4.2).
func (f *flight) dispute(i int, a, b *reply) {
	rivals := a.link == b.link && a.from != b.from && a.from.Is4() == b.from.Is4()
	if rivals && !f.disputed && !a.Flags.Has(flagConflict) && !b.Flags.Has(flagConflict) {
		f.disputed = true
		f.multicast(a.link, mdns.FamilyOf(a.from), packQuery(f.ids[i], flagConflict, f.question(i), slices.Concat(a.Answers, b.Answers)...))
	}
}

// retryOverTCP replaces a truncated reply's answers if it can (section 2.4).
func (f *flight) retryOverTCP(ctx context.Context, i int, r *reply) {
	ctx, cancel := context.WithTimeout(ctx, tcpTimeout)
	defer cancel()
	dialer := net.Dialer{Control: stayOnLink}
	conn, err := dialer.DialTCP(ctx, tcpNetwork(mdns.FamilyOf(r.from)), netip.AddrPort{}, netip.AddrPortFrom(r.from.WithZone(strconv.Itoa(r.link)), port))
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if writeTCP(conn, packQuery(f.ids[i], 0, f.question(i))) != nil {
		return
	}
	if m, ok := readTCP(conn); ok && isReplyTo(&m, f.ids[i], f.question(i)) {
		r.Answers = m.Answers
	}
}

// finish gives the waiters what has come, unless they have it.
func (f *flight) finish() {
	h := f.result
	if h.done() {
		return
	}
	defer close(h.doneC)
	ttl := uint32(maxTTL)
	for i, r := range f.first {
		if r == nil {
			continue
		}
		h.exists = true
		for _, record := range r.Answers[:min(len(r.Answers), maxAddrs)] {
			// An answer has no way to carry the scope of an fe80:: address.
			addr, ok := record.Addr()
			usable := addr.IsGlobalUnicast() || addr.Is4() && addr.IsLinkLocalUnicast()
			if ok && usable && record.Type == addressTypes[i] && record.Class == wire.ClassIN && record.Name.Equal(f.name) {
				h.records, ttl = append(h.records, record), min(ttl, record.TTL)
			}
		}
	}
	life := time.Duration(ttl) * time.Second
	if !h.exists {
		life = missLife
	}
	if h.err = f.err; f.err == nil {
		h.expires = clock.Now().Add(life)
	}
}
