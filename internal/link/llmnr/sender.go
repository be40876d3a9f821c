package llmnr

import (
	"context"
	"net/netip"
	"strconv"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
)

// maxBacklog holds a few hosts' replies to every transmission.
const maxBacklog = 32

// sender carries out one query, from ports of its own.
type sender struct {
	system   system
	query    *query
	loop     *link.Loop
	sockets  *link.Sockets
	progress func(now time.Time)
	// tcpCtx bounds all retries together, however many hosts send truncated replies.
	tcpCtx context.Context
	// end makes run return.
	end func()

	// While a truncated reply is retried over TCP the query stands still, and
	// other replies wait in backlog: they must count before a deadline does.
	retrying bool
	backlog  []*packet
	over     bool
}

// run carries out q, and calls progress after each step.
func (q *query) run(ctx context.Context, system system, progress func(now time.Time)) error {
	running, end := context.WithCancel(ctx)
	defer end()
	tcpCtx, cancel := context.WithTimeout(running, transmissions*resendInterval+tcpTimeout)
	defer cancel()
	s := &sender{system: system, query: q, progress: progress, tcpCtx: tcpCtx, end: end}
	s.loop = link.NewLoop(system, link.Protocol{Name: "LLMNR lookup", Advance: s.advance})
	s.sockets = link.NewSockets(s.loop, group, s.receive)
	defer s.loop.Stop(func(time.Time) {
		s.over = true
		s.sockets.Close()
	})
	var err error
	s.loop.Do(func(time.Time) {
		err4, err6 := s.sockets.OpenEphemeral(inet.IPv4), s.sockets.OpenEphemeral(inet.IPv6)
		if err4 != nil && err6 != nil {
			s.over, err = true, err6
		}
	})
	if err != nil {
		return err
	}
	<-running.Done()
	return ctx.Err()
}

func (s *sender) receive(d inet.Datagram) {
	p, ok := parseDatagram(d)
	if !ok {
		return
	}
	s.loop.Do(func(time.Time) {
		if len(s.backlog) < maxBacklog {
			s.backlog = append(s.backlog, p)
		}
	})
}

func (s *sender) advance(now time.Time) (next time.Time) {
	if s.over || s.retrying {
		return time.Time{}
	}
	// Deferred, so that a panic too ends the lookup.
	defer func() {
		if next.IsZero() && !s.retrying {
			s.over = true
			s.end()
		}
	}()
	q := s.query
	for len(s.backlog) > 0 {
		p := s.backlog[0]
		s.backlog = s.backlog[1:]
		if i, ok := q.wants(p); ok && p.Flags.Has(wire.TC) && q.outcomes[i] == nil {
			s.retry(i, p)
			return time.Time{}
		}
		q.receive(now, p)
	}
	packets, next := q.advance(now)
	for _, p := range packets {
		_ = s.sockets.Send(p) // as if lost on the way: one bad link must not spoil the others
	}
	s.progress(now)
	return next
}

// retry receives what TCP gives in place of the truncated p (section 2.4).
func (s *sender) retry(i int, p *packet) {
	s.retrying = true
	s.loop.Go(func() {
		ok := guard.Run("LLMNR retry", func() {
			s.askOverTCP(i, p)
			s.loop.Do(func(now time.Time) {
				s.retrying = false
				s.query.receive(now, p)
			})
		})
		if !ok {
			s.end()
		}
	})
}

// askOverTCP runs outside the loop, and so reads only what never changes in the query.
func (s *sender) askOverTCP(i int, p *packet) {
	q := s.query
	ctx, cancel := context.WithTimeout(s.tcpCtx, tcpTimeout)
	defer cancel()
	zone := strconv.Itoa(p.ifIndex)
	local := netip.AddrPortFrom(source(q.linkAt(p.ifIndex), p.from.Addr()).WithZone(zone), 0)
	conn, err := s.system.dialTCP(ctx, local, netip.AddrPortFrom(p.from.Addr().WithZone(zone), port))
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
