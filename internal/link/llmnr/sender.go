package llmnr

import (
	"context"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/socket"
)

// replyQueue holds a few hosts' replies to every transmission.
const replyQueue = 32

// run carries out q from ports of its own, and calls progress after each step.
func (q *query) run(ctx context.Context, progress func()) error {
	var readers sync.WaitGroup
	defer readers.Wait()
	var err error
	conns, replyC := map[inet.Families]*socket.Conn{}, make(chan *packet, replyQueue)
	for _, family := range addressFamilies {
		var conn *socket.Conn
		conn, err = socket.Unicast(group(family).Addr(), 0)
		if err == nil {
			defer conn.Close()
			conns[family] = conn
			readers.Go(func() { conn.Serve(func(d inet.Datagram) { enqueue(d, replyC) }) })
		}
	}
	if len(conns) == 0 {
		return err
	}
	// However many hosts send truncated replies, they share this much time.
	tcpCtx, cancel := context.WithTimeout(ctx, transmissions*resendInterval+tcpTimeout)
	defer cancel()
	for {
		now := clock.Now()
		packets, next := q.advance(now)
		for _, p := range packets {
			send(conns[inet.FamilyOf(p.To.Addr())], p)
		}
		progress()
		if next.IsZero() {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(next.Sub(now)):
		case p := <-replyC:
			q.complete(tcpCtx, p)
		}
		// What came meanwhile must count before a deadline does.
		for range len(replyC) {
			q.complete(tcpCtx, <-replyC)
		}
	}
}

func enqueue(d inet.Datagram, replyC chan<- *packet) {
	defer guard.Recover("LLMNR reply")
	if p, ok := parseDatagram(d); ok {
		select {
		case replyC <- p:
		default:
		}
	}
}

// complete receives p, or what TCP gives in its place if it is truncated
// (section 2.4).
func (q *query) complete(ctx context.Context, p *packet) {
	if i, ok := q.wants(p); ok && p.Flags.Has(wire.TC) && q.outcomes[i] == nil {
		q.retryOverTCP(ctx, i, p)
	}
	q.receive(clock.Now(), p)
}

func (q *query) retryOverTCP(ctx context.Context, i int, p *packet) {
	ctx, cancel := context.WithTimeout(ctx, tcpTimeout)
	defer cancel()
	zone := strconv.Itoa(p.link)
	local := netip.AddrPortFrom(source(q.link(p.link), p.from.Addr()).WithZone(zone), 0)
	dialer := net.Dialer{Control: stayOnLink}
	conn, err := dialer.DialTCP(ctx, tcpNetwork(p.family()), local, netip.AddrPortFrom(p.from.Addr().WithZone(zone), port))
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if writeTCP(conn, packQuery(q.ids[i], 0, q.question(i))) != nil {
		return
	}
	// The truncated reply is discarded for any other, even an error (section 2.1.1).
	if m, ok := readTCP(conn); ok && isReplyTo(&m, q.ids[i], q.question(i)) {
		p.Message = m
	}
}
