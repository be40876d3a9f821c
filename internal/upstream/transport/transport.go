// Package transport carries queries to an upstream server and replies back, over
// UDP, TCP, TLS or HTTPS. It knows nothing of their content but the ID, and where
// the TTLs are that an HTTP cache has aged.
package transport

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"sync"
	"time"
)

var be = binary.BigEndian

// Instant is a reading of the owner's monotonic clock.
type Instant = time.Duration

// Destination is a server, and the way to it.
type Destination struct {
	Addr netip.AddrPort
	// Link, unless it is 0, is the index of the interface by which packets must leave.
	Link int
}

// Transport is one way to one server. Its methods are called with Env.Lock held.
type Transport interface {
	// Send sends msg, which it does not keep, and whose ID it may change. What
	// comes of it goes to q.Receiver until Release, which is due after an error too.
	Send(q *Query, msg []byte) error
	Release(q *Query)
	// Carries reports whether q is on the connection that takes new queries, and
	// so need not be repeated, and when a reply last came on that, if ever.
	Carries(q *Query) (servedAt Instant, ok bool)
	// Reconnect gives later queries a new connection. Earlier ones stay on theirs.
	Reconnect()
	// Bypass is Reconnect for a connection that has stalled. One that was only slow
	// to start is used again if it is the first to bring a reply.
	Bypass()
	// Handshakes is how many round trips may pass before a query can be sent.
	Handshakes() int
}

// Receiver takes the events of a query, with Env.Lock held.
type Receiver interface {
	// OnMessage gets whatever may be the reply. It must not keep msg.
	OnMessage(msg []byte, now Instant)
	OnError(err error, now Instant)
}

// Query is a message that waits for its reply.
type Query struct {
	Receiver Receiver
	// ID is the message's. The caller draws it.
	ID uint16

	// At most one of these carries it.
	socket *socket
	sent   *streamQuery
}

// Env is what the transports of one owner share.
type Env struct {
	// Lock guards the transports and this, but for Workers.
	Lock sync.Locker
	Now  func() Instant
	// Dial is DialTCP, or a simulated network's.
	Dial func(context.Context, Destination) (net.Conn, error)
	// Workers are the goroutines that read and write.
	Workers sync.WaitGroup
	// Late counts the messages for which no query waited, and Short those that
	// were too short for a header.
	Late, Short uint64

	conns map[*conn]struct{}
}

// CloseConnections ends every connection.
func (e *Env) CloseConnections() {
	for c := range e.conns {
		c.close()
	}
}

// LocalError is a lack of something on this machine, and no fault of a server.
type LocalError struct{ error }
