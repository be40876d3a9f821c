package stub

import (
	"bufio"
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/wire"
)

const (
	// idleTimeout is "on the order of seconds" (RFC 7766 section 6.2.3). Only a
	// whole query or a reply renews it, so a trickle of bytes does not.
	idleTimeout = 10 * time.Second
	// writeTimeout is how long a client may leave replies unread.
	writeTimeout = 5 * time.Second
	// When a listener goes, a new connection gets firstQueryGrace to send what
	// it was opened for, and an older one drainGrace for what is on its way.
	firstQueryGrace = time.Second
	drainGrace      = 100 * time.Millisecond

	// maxPipelined bounds one connection's waiting queries, and maxUnwritten its
	// unsent replies. Past either, it is not read until there is room.
	maxPipelined = 128
	maxUnwritten = 16 << 10
	// maxStreamQuery is many times the largest real query.
	maxStreamQuery = 4096 - wire.PrefixLen
)

// conn is one TCP connection. Replies go out as they become ready, in any order
// (RFC 7766 section 6.2.1.1). Whichever goroutine finds nobody writing writes for
// all, so a client that does not read holds one goroutine and no entry of the pending table.
type conn struct {
	server *Server
	from   *tcpSocket
	socket *net.TCPConn
	client netip.Addr
	denied bool // not allowed when it connected
	ctx    context.Context
	cancel context.CancelFunc

	active  atomic.Uint64 // the table's tick at the last query
	waiting atomic.Int32  // changed under mu, like backlog
	backlog atomic.Int64  // bytes queued or being written

	mu       sync.Mutex
	changed  sync.Cond
	out      []byte
	writing  bool
	asked    bool
	draining bool
	aborted  bool
}

func newConn(from *tcpSocket, socket *net.TCPConn) *conn {
	c := &conn{server: from.server, from: from, socket: socket}
	if addr, ok := socket.RemoteAddr().(*net.TCPAddr); ok {
		c.client = addr.AddrPort().Addr().Unmap().WithZone("")
	}
	c.denied = !c.server.Allows(c.client)
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.changed.L = &c.mu
	c.active.Store(c.server.conns.ticks.Add(1))
	c.renewLocked()
	return c
}

// lessNeeded orders connections for eviction: denied clients, then the idle, and
// among equals the one that asked longest ago. The newest count as busy: their
// queries may not have been read yet.
func (c *conn) lessNeeded(o *conn) bool {
	if c.denied != o.denied {
		return c.denied
	}
	if idle := c.idle(); idle != o.idle() {
		return idle
	}
	return c.active.Load() < o.active.Load()
}

func (c *conn) idle() bool {
	return c.waiting.Load() == 0 && c.server.conns.ticks.Load()-c.active.Load() > maxConns/4
}

func (c *conn) serve() {
	var queries sync.WaitGroup
	r := bufio.NewReaderSize(c.socket, wire.PrefixLen+maxStreamQuery)
	var scratch []byte
	for c.awaitRoom(wire.HasFrame(r)) {
		msg, err := wire.NextFrame(r) // of one that is too long the header, which earns FORMERR
		if err != nil {
			break
		}
		s := c.server
		s.count.tcp.Add(1)
		c.active.Store(s.conns.ticks.Add(1))
		reply, q := s.answerNow(scratch[:0], msg, origin{c.client, overTCP}, clock.Now())
		if q != nil {
			if s.pending.add(c.ctx, q) {
				c.begin()
				queries.Go(func() { c.finish(q) })
				continue
			}
			reply = s.lateReply(scratch[:0], q, &overloaded)
		}
		if reply == nil {
			break // not DNS, or out of step
		}
		c.queue(reply)
		if c.denied {
			break
		}
		if cap(reply) <= maxUnwritten {
			scratch = reply
		}
	}
	// A client that has closed its half still gets its replies.
	c.flush()
	queries.Wait()
	c.abort()
	c.server.conns.remove(c)
}

// awaitRoom reports, once another query may be read, whether to read it. While
// queries are buffered their replies are gathered into one write.
func (c *conn) awaitRoom(buffered bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	full := func() bool { return c.waiting.Load() >= maxPipelined || len(c.out) >= maxUnwritten }
	if !buffered || full() {
		c.flushLocked()
		for full() && !c.aborted {
			c.changed.Wait()
		}
		c.renewLocked()
	}
	return !c.aborted
}

func (c *conn) renewLocked() {
	if !c.draining {
		_ = c.socket.SetReadDeadline(time.Now().Add(c.server.conns.idleTimeout))
	}
}

func (c *conn) begin() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.asked = true
	c.waiting.Add(1)
}

// finish waits for the answer to q and sends it.
func (c *conn) finish(q *query) {
	answer := c.server.await(q)
	if reply := c.server.lateReply(nil, q, &answer); reply != nil {
		c.queue(reply)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting.Add(-1)
	c.changed.Broadcast()
	c.renewLocked()
	c.flushLocked()
}

func (c *conn) queue(reply []byte) {
	c.mu.Lock()
	c.asked = true
	if !c.aborted {
		c.out = wire.AppendFrame(c.out, reply)
		c.accountLocked(int64(wire.PrefixLen + len(reply)))
	}
	c.mu.Unlock()
	if table := &c.server.conns; table.backlog.Load() > maxBacklog {
		table.shed()
	}
}

func (c *conn) accountLocked(bytes int64) {
	c.backlog.Add(bytes)
	c.server.conns.backlog.Add(bytes)
}

func (c *conn) flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flushLocked()
}

// flushLocked writes until nothing is queued, unless another goroutine is doing
// so. It lets go of the lock while it writes.
func (c *conn) flushLocked() {
	for !c.writing && len(c.out) > 0 {
		out := c.out
		c.out, c.writing = nil, true
		c.changed.Broadcast()
		c.mu.Unlock()
		_ = c.socket.SetWriteDeadline(time.Now().Add(c.server.conns.writeTimeout))
		if _, err := c.socket.Write(out); err != nil {
			c.abort()
		}
		c.mu.Lock()
		c.writing = false
		if !c.aborted {
			c.accountLocked(-int64(len(out)))
		}
	}
}

// drain ends the reading soon. Replies that are owed are still sent.
func (c *conn) drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = true
	grace := firstQueryGrace
	if c.asked {
		grace = drainGrace
	}
	_ = c.socket.SetReadDeadline(time.Now().Add(grace))
}

// abort closes the connection, and gives up its queries and unsent replies.
func (c *conn) abort() {
	c.mu.Lock()
	c.aborted, c.out = true, nil
	c.accountLocked(-c.backlog.Load())
	c.changed.Broadcast()
	c.mu.Unlock()
	c.cancel()
	_ = c.socket.Close()
}
