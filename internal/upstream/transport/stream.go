package transport

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/url"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/wire"
)

const (
	// dialTimeout covers the TLS handshake too, on the slowest of links.
	dialTimeout = 30 * time.Second
	// IdleTimeout is below the time after which most servers and NATs give up.
	IdleTimeout = 20 * time.Second
	// maxUnsent bounds the queries that wait for a connection to take them.
	maxUnsent = 256 << 10
)

var (
	errBacklog   = errors.New("too many queries wait for the connection")
	errHungUp    = errors.New("the server closed the connection")
	errPlainHTTP = errors.New("the reply is HTTP without TLS, as from a captive portal")
	errBroken    = errors.New("internal error")
)

// stream is the transport over TCP, TLS or HTTPS. It connects when it has a query.
type stream struct {
	env *Env
	to  Destination
	tls *tls.Config // nil for plain TCP
	// url is set for HTTPS, and finder if that server is given by name.
	url    *url.URL
	finder *finder
	// current takes the new queries. It may be nil.
	current *conn
	// bypassed were replaced before their first reply, and may only be slow.
	bypassed []*conn
	serial   uint64
}

// NewTCP returns the transport over plain TCP.
func NewTCP(env *Env, to Destination) Transport { return &stream{env: env, to: to} }

// DialTCP connects to a server. The idle timeout is shorter than a keep-alive.
func DialTCP(ctx context.Context, to Destination) (net.Conn, error) {
	address, err := dialAddress(to.Addr)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = to.bind(int(fd)) })
		return cmp.Or(controlErr, err)
	}}
	return dialer.DialContext(ctx, "tcp", address)
}

// streamQuery is what it takes to send a query again.
type streamQuery struct {
	conn   *conn
	msg    []byte
	serial uint64
	// forgiven marks the repeat of one whose connection served nothing.
	forgiven bool
	// cancel ends its HTTP request, if it has one.
	cancel context.CancelFunc
}

// conn is a connection. Queries are pipelined, and replies may come in any order
// (RFC 7766 section 6.2.1.1).
type conn struct {
	stream *stream
	cancel context.CancelFunc
	// wake tells the writer of unsent.
	wake    chan struct{}
	unsent  []byte
	pending map[uint16]*Query
	idle    *time.Timer
	// http takes the place of wake and unsent over HTTPS.
	http *httpSession

	established bool
	// servedAt is the time of the latest reply, if there was one.
	servedAt Instant
}

func (s *stream) Send(q *Query, msg []byte) error {
	s.serial++
	q.sent = &streamQuery{msg: slices.Clone(msg), serial: s.serial}
	return s.connection().send(q)
}

func (*stream) Release(q *Query) {
	if c := q.sent.conn; c != nil {
		c.forget(q)
	}
}

func (s *stream) Carries(q *Query) (servedAt Instant, ok bool) {
	if s.current == nil || q.sent.conn != s.current {
		return 0, false
	}
	return s.current.servedAt, true
}

func (s *stream) Reconnect() {
	s.bypassed = nil
	s.replace()
}

func (s *stream) Bypass() {
	c := s.current
	s.replace()
	if c != nil && c.servedAt == 0 && len(c.pending) > 0 {
		s.bypassed = append(s.bypassed, c)
	}
}

// reinstate gives new queries to a bypassed connection that shows life, unless its
// successor has had a reply. On a slow link the successor is round trips behind.
func (c *conn) reinstate() {
	s := c.stream
	if !slices.Contains(s.bypassed, c) || s.current != nil && s.current.servedAt != 0 {
		return
	}
	if s.current != nil {
		s.current.retire()
	}
	s.current, s.bypassed = c, nil
}

func (s *stream) replace() {
	c := s.current
	if c == nil {
		return
	}
	if len(c.pending) > 0 {
		s.finder.noteFailure()
	}
	c.retire()
}

// retire keeps new queries off c, and closes it once it has none.
func (c *conn) retire() {
	c.withdraw()
	if len(c.pending) == 0 {
		c.close()
	}
}

func (s *stream) Handshakes() int {
	if s.current != nil && s.current.servedAt != 0 {
		return 0
	}
	return 2 // TCP's, and TLS 1.3's or a lost segment
}

func (s *stream) connection() *conn {
	if s.current != nil {
		return s.current
	}
	env := s.env
	ctx, cancel := context.WithCancel(context.Background())
	c := &conn{stream: s, cancel: cancel, wake: make(chan struct{}, 1), pending: map[uint16]*Query{}}
	if s.url != nil {
		c.http = &httpSession{ready: make(chan struct{})}
	}
	c.idle = time.AfterFunc(IdleTimeout, c.closeIfIdle)
	if env.conns == nil {
		env.conns = map[*conn]struct{}{}
	}
	s.current, env.conns[c] = c, struct{}{}
	env.Workers.Go(func() {
		err := errBroken
		guard.Run("upstream connection", func() { err = c.run(ctx) })
		c.onEnd(err)
	})
	return c
}

func (c *conn) send(q *Query) error {
	if len(c.unsent) > maxUnsent {
		return LocalError{errBacklog}
	}
	for c.pending[q.ID] != nil {
		q.ID++
	}
	c.pending[q.ID], q.sent.conn = q, c
	if c.http != nil {
		c.post(q)
		return nil
	}
	be.PutUint16(q.sent.msg, q.ID)
	c.unsent = wire.AppendFrame(c.unsent, q.sent.msg)
	wake.Send(c.wake)
	return nil
}

func (c *conn) forget(q *Query) {
	delete(c.pending, q.ID)
	q.sent.conn = nil
	if q.sent.cancel != nil {
		q.sent.cancel()
	}
	// A handshake that has taken most of a lookup's time is kept for the next.
	if s := c.stream; len(c.pending) == 0 && s.tls != nil && c.established && (s.current == nil || !s.current.established) {
		c.reinstate()
	}
	switch {
	case len(c.pending) > 0:
	case c.stream.current != c:
		c.close()
	default:
		c.idle.Reset(IdleTimeout)
	}
}

func (c *conn) withdraw() {
	s := c.stream
	if s.current == c {
		s.current = nil
	}
	s.bypassed = slices.DeleteFunc(s.bypassed, func(o *conn) bool { return o == c })
}

func (c *conn) close() {
	c.withdraw()
	c.idle.Stop()
	c.cancel()
	delete(c.stream.env.conns, c)
}

func (c *conn) closeIfIdle() {
	lock := c.stream.env.Lock
	lock.Lock()
	defer lock.Unlock()
	if len(c.pending) == 0 {
		c.close()
	}
}

// run connects, and reads until the connection or ctx ends.
func (c *conn) run(ctx context.Context) error {
	secured, raw, err := c.stream.dial(ctx)
	if err != nil {
		return err
	}
	workers := &c.stream.env.Workers
	workers.Go(func() {
		<-ctx.Done()
		_ = raw.Close() // closing the TLS layer would wait to send an alert
	})
	if c.http != nil {
		return c.serveHTTP(ctx, secured)
	}
	workers.Go(func() { c.write(ctx, secured) })
	r := bufio.NewReader(secured)
	var msg []byte
	for {
		msg, err = wire.ReadFrame(r, msg, 0, wire.MaxMessage)
		if err != nil {
			return err
		}
		c.onMessage(msg)
	}
}

func (s *stream) dial(ctx context.Context) (secured, raw net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if s.finder != nil {
		return s.dialByName(ctx)
	}
	return s.dialTo(ctx, s.to)
}

func (s *stream) dialTo(ctx context.Context, to Destination) (secured, raw net.Conn, err error) {
	raw, err = s.env.Dial(ctx, to)
	if err != nil || s.tls == nil {
		return raw, raw, err
	}
	client := tls.Client(raw, s.tls)
	if err := client.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, nil, err
	}
	return client, raw, nil
}

// write sends what has gathered since the last write in one piece.
func (c *conn) write(ctx context.Context, to net.Conn) {
	lock := c.stream.env.Lock
	var batch []byte
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
		}
		lock.Lock()
		c.established = true
		batch, c.unsent = c.unsent, batch[:0]
		lock.Unlock()
		if len(batch) == 0 {
			continue
		}
		if _, err := to.Write(batch); err != nil {
			return
		}
	}
}

func (c *conn) onMessage(msg []byte) {
	env := c.stream.env
	env.Lock.Lock()
	defer env.Lock.Unlock()
	if len(msg) < wire.HeaderLen {
		env.Short++
		return
	}
	q := c.pending[be.Uint16(msg)]
	if q == nil {
		env.Late++
		return
	}
	now := env.Now()
	c.reinstate()
	q.Receiver.OnMessage(msg, now)
	if q.sent.conn == nil {
		c.servedAt = now
	}
}

func (c *conn) onEnd(cause error) {
	env := c.stream.env
	env.Lock.Lock()
	defer env.Lock.Unlock()
	c.close()
	c.dispose(slices.Collect(maps.Values(c.pending)), cause)
}

// dispose deals with queries that the connection will not answer. A server may
// close it at any time (RFC 7766 section 6.2.4), so they are sent again, oldest
// first, until two connections in a row have served none. One such is forgiven
// because closing on unread queries can destroy replies on their way.
func (c *conn) dispose(queries []*Query, cause error) {
	now := c.stream.env.Now()
	slices.SortFunc(queries, func(a, b *Query) int { return cmp.Compare(a.sent.serial, b.sent.serial) })
	for _, q := range queries {
		if q.sent.conn != c {
			continue // released meanwhile
		}
		err := plainError(cause)
		if c.servedAt != 0 || c.established && !q.sent.forgiven {
			c.forget(q)
			q.sent.forgiven = c.servedAt == 0
			err = c.stream.connection().send(q)
		}
		if err != nil {
			q.Receiver.OnError(err, now)
		}
	}
}

// plainError strips the addresses that package net adds.
func plainError(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		if errno == unix.EMFILE || errno == unix.ENFILE {
			return LocalError{errno}
		}
		return errno
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errHungUp
	}
	if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && string(header.RecordHeader[:]) == "HTTP/" {
		return errPlainHTTP
	}
	return err
}
