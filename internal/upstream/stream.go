package upstream

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/wire"
)

const (
	// dialTimeout covers the TLS handshake too.
	dialTimeout = streamPatience
	// streamIdle is below the time after which most servers and NATs give up.
	streamIdle = 20 * time.Second
	// maxUnsent bounds the queries that wait for a connection to take them.
	maxUnsent = 256 << 10
)

var (
	errBacklog = errors.New("too many queries wait for the connection")
	errHungUp  = errors.New("the server closed the connection")
	errBroken  = errors.New("internal error")
)

// stream is a TCP or TLS connection. Queries are pipelined, and replies may come
// in any order (RFC 7766 section 6.2.1.1). It is guarded by Forwarder.mu.
type stream struct {
	f      *Forwarder
	server *server
	cancel context.CancelFunc
	// wake tells the writer of unsent.
	wake    chan struct{}
	unsent  []byte
	pending map[uint16]*try
	idle    *time.Timer

	established bool
	// servedAt is the time of the latest reply, if there was one.
	servedAt instant
}

// connection returns the stream that takes the server's new queries.
func (s *server) connection() *stream {
	if s.stream == nil {
		f := s.group.f
		ctx, cancel := context.WithCancel(context.Background())
		c := &stream{f: f, server: s, cancel: cancel, wake: make(chan struct{}, 1), pending: map[uint16]*try{}}
		c.idle = time.AfterFunc(streamIdle, c.closeIfIdle)
		s.stream, f.streams[c] = c, struct{}{}
		f.workers.Go(func() {
			err := errBroken
			guard.Run("upstream connection", func() { err = c.run(ctx) })
			c.onEnd(err)
		})
	}
	return s.stream
}

func (c *stream) send(t *try) error {
	if len(c.unsent) > maxUnsent {
		return localError{errBacklog}
	}
	for c.pending[t.id] != nil {
		t.id++
	}
	c.pending[t.id], t.stream = t, c
	start := len(c.unsent)
	c.unsent = t.appendQuery(append(c.unsent, 0, 0))
	be.PutUint16(c.unsent[start:], uint16(len(c.unsent)-start-2))
	wake.Send(c.wake)
	return nil
}

func (c *stream) forget(t *try) {
	delete(c.pending, t.id)
	switch {
	case len(c.pending) > 0:
	case c.server.stream != c:
		c.close()
	default:
		c.idle.Reset(streamIdle)
	}
}

// streamStallsAt says when t's connection is to be replaced. A NAT may have
// forgotten it, or an outage met its SYN, which TCP is slow to get over; and NSD 4.6 stops answering on one
// that it could not write a whole reply to.
func (t *try) streamStallsAt() instant {
	c := t.stream
	// Over TLS the name may just be slow, which a probe will have shown. Plain
	// connections are cheap, and many servers answer on one strictly in turn.
	s := t.server
	if c == nil || s.TLS && !t.quiet() {
		return never
	}
	return max(t.sent, c.servedAt) + max(s.resendAfter(), 3*s.rtt())
}

// retire lets the stream finish its queries, but gives it no more. c may be nil.
func (c *stream) retire() {
	if c == nil {
		return
	}
	if c.server.stream == c {
		c.server.stream = nil
	}
	if len(c.pending) == 0 {
		c.close()
	}
}

func (c *stream) close() {
	if c.server.stream == c {
		c.server.stream = nil
	}
	c.idle.Stop()
	c.cancel()
	delete(c.f.streams, c)
}

func (c *stream) closeIfIdle() {
	c.f.mu.Lock()
	defer c.f.mu.Unlock()
	if len(c.pending) == 0 {
		c.close()
	}
}

// run connects, and reads until the connection or ctx ends.
func (c *stream) run(ctx context.Context) error {
	conn, raw, err := c.dial(ctx)
	if err != nil {
		return err
	}
	c.f.workers.Go(func() { c.write(ctx, conn) })
	c.f.workers.Go(func() {
		<-ctx.Done()
		_ = raw.Close() // closing the TLS layer would wait to send an alert
	})

	r := bufio.NewReader(conn)
	var length [2]byte
	var msg []byte
	for {
		if _, err := io.ReadFull(r, length[:]); err != nil {
			return err
		}
		size := int(be.Uint16(length[:]))
		msg = slices.Grow(msg[:0], size)[:size]
		if _, err := io.ReadFull(r, msg); err != nil {
			return err
		}
		c.onMessage(msg)
	}
}

func (c *stream) dial(ctx context.Context) (conn, raw net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	address, err := dialAddress(c.server.Addr)
	if err == nil {
		raw, err = c.f.dial(ctx, "tcp", address)
	}
	if err != nil || !c.server.TLS {
		return raw, raw, err
	}
	secure := tls.Client(raw, c.server.tls)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, nil, err
	}
	return secure, raw, nil
}

// write sends what has gathered since the last write in one piece.
func (c *stream) write(ctx context.Context, conn net.Conn) {
	var batch []byte
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
		}
		c.f.mu.Lock()
		c.established = true
		batch, c.unsent = c.unsent, batch[:0]
		c.f.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		if _, err := conn.Write(batch); err != nil {
			return
		}
	}
}

func (c *stream) onMessage(msg []byte) {
	f := c.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(msg) < wire.HeaderLen {
		f.drops.Malformed++
	} else if t := c.pending[be.Uint16(msg)]; t == nil {
		f.drops.Late++
	} else {
		now := f.now()
		if t.onMessage(msg, now); !t.open {
			c.servedAt = now
		}
	}
}

// onEnd disposes of the queries that the connection left unanswered. A server
// may close it at any time (RFC 7766 section 6.2.4), so they are sent again,
// oldest first, until two connections in a row have served none. One such is
// forgiven because closing on unread queries can destroy replies on their way.
func (c *stream) onEnd(err error) {
	f := c.f
	f.mu.Lock()
	defer f.mu.Unlock()
	c.close()
	now := f.now()
	byAge := func(a, b *try) int { return cmp.Compare(a.flight.started, b.flight.started) }
	for _, t := range slices.SortedFunc(maps.Values(c.pending), byAge) {
		switch {
		case !t.open:
		case c.servedAt != 0 || c.established && !t.forgiven:
			t.flight.guarded(func() {
				t.close()
				retry := t.again()
				retry.forgiven = c.servedAt == 0
				retry.send(now)
				t.flight.advance(now)
			})
		default:
			t.onError(plainError(err), now)
		}
	}
}

// plainError strips the addresses that package net adds.
func plainError(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		if errno == unix.EMFILE || errno == unix.ENFILE {
			return localError{errno}
		}
		return errno
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errHungUp
	}
	return err
}
