package dso

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

const (
	// MaxMessage is the longest message that Read takes. It is the limit of a PUSH
	// (RFC 8765 section 6.3.1), and no request or query comes near it.
	MaxMessage = 16382
	// WriteTimeout is how long a peer may leave a message unread.
	WriteTimeout = 10 * time.Second
)

// Conn is a stream of DNS messages. One goroutine may read while any others write.
type Conn struct {
	stream    net.Conn
	writing   sync.Mutex
	wroteLast bool
}

// NewConn takes over stream.
func NewConn(stream net.Conn) *Conn { return &Conn{stream: stream} }

// Read returns the next message, which has at least a header.
func (c *Conn) Read() ([]byte, error) {
	msg, err := wire.ReadFrame(c.stream, nil, wire.HeaderLen, MaxMessage)
	if errors.Is(err, wire.ErrFrameSize) {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return msg, err
}

// Write sends a message. If that fails, the connection is aborted.
func (c *Conn) Write(msg []byte) error { return c.write(msg, false) }

// WriteLast is Write, after which further messages are dropped (RFC 8490 section 6.6.1).
func (c *Conn) WriteLast(msg []byte) error { return c.write(msg, true) }

func (c *Conn) write(msg []byte, last bool) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.wroteLast {
		return nil
	}
	c.wroteLast = last
	_ = c.stream.SetWriteDeadline(time.Now().Add(WriteTimeout))
	_, err := c.stream.Write(wire.AppendFrame(nil, msg))
	if err != nil {
		c.Abort()
	}
	return err
}

// Close ends the session gracefully, with close_notify and FIN (RFC 8490 section 5.3).
func (c *Conn) Close() { _ = c.stream.Close() }

// Abort ends the session with a reset. It never blocks.
func (c *Conn) Abort() {
	raw := c.stream
	if t, ok := raw.(*tls.Conn); ok {
		raw = t.NetConn()
	}
	if tcp, ok := raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = raw.Close()
}

// ErrTCPKeepalive is fatal to an established session (RFC 8490 section 5.4.6).
var ErrTCPKeepalive = errors.New("edns-tcp-keepalive option in a DSO session")

// CheckOrdinary vets a message of another opcode within an established session.
func CheckOrdinary(msg []byte) error {
	m, _ := wire.Parse(msg)
	if m.EDNS != nil && slices.ContainsFunc(m.EDNS.Options, func(o wire.Option) bool { return o.Code == dns.EDNS0TCPKEEPALIVE }) {
		return ErrTCPKeepalive
	}
	return nil
}
