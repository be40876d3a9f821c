package bus

import (
	"context"
	"sync"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/guard"
)

// unansweredLimits bound the calls that are queued or under way. A client's share is
// above Avahi's 1024 objects, so that a front's own limit is met first.
var unansweredLimits = quota.Limits{
	PerUser:  quota.Cost{Count: 2048, Bytes: 1 << 20},
	Total:    quota.Cost{Count: 16384, Bytes: 8 << 20},
	Reserved: quota.Cost{Count: 8192, Bytes: 4 << 20},
	Modest:   quota.Cost{Count: 32, Bytes: 16 << 10},
	Yields:   true,
}

// Client is a connection to the bus that has called us.
type Client struct {
	// Name is its unique name, such as ":1.42".
	Name string
	// UID is [api.UnknownUID] for a client that left before the bus could be asked.
	UID uint32

	conn    *Conn
	ctx     context.Context
	cancel  func()
	account quota.Account

	mu    sync.Mutex
	queue []*Call
	// held is the cost of the calls that have no answer yet.
	held quota.Cost
	// serving is set while a goroutine works on the queue.
	serving bool
	// left is set when no more calls are taken, and ended once the queued ones are done.
	left, ended bool
	reading     reading
}

func newClient(conn *Conn, name string, number uint32) *Client {
	return &Client{Name: name, UID: api.UnknownUID, conn: conn, account: conn.unanswered.Account(number)}
}

// Context names the client's user to the api. It ends when the client has left and
// its last call has been handled, when it has stopped reading, or with the connection.
func (c *Client) Context() context.Context { return c.ctx }

// Conn returns the connection by which the client came.
func (c *Client) Conn() *Conn { return c.conn }

// Go runs f, which must end with [Client.Context]. [Server.Close] waits for it.
func (c *Client) Go(f func()) { c.conn.tasks.Go(func() { guard.Run(c.conn.opts.Name, f) }) }

// Signal sends a signal, named with its interface, to this client alone. It fails if
// the client is gone, or a string needs [Text]. Like every send it waits while the
// bus is not reading, so hold no lock that a lookup needs.
func (c *Client) Signal(path dbus.ObjectPath, signal string, args ...any) error {
	frame, err := encode(setDestination(newSignal(path, signal, args), c.Name))
	if err != nil {
		return err
	}
	return c.send(frame, true)
}

// send queues a message. mayPileUp is false for one that the client is waiting for.
func (c *Client) send(frame []byte, mayPileUp bool) error {
	if err := c.ctx.Err(); err != nil {
		return err
	}
	if mayPileUp && !c.charge(len(frame)) {
		return errNotReading
	}
	return c.conn.out.put(c.ctx, frame)
}

// enqueue runs on the reading goroutine.
func (c *Client) enqueue(m *message) {
	call := &Call{Client: c, Path: m.path, Interface: m.iface, Member: m.member, message: m}
	call.cost = quota.Cost{Count: 1, Bytes: len(m.frame) + len(m.path)}
	c.mu.Lock()
	call.pipelined = c.held.Count > 0
	left, identified := c.left, c.reading.identified
	taken := !left && c.account.Take(call.cost)
	if taken {
		c.held.Count, c.held.Bytes = c.held.Count+1, c.held.Bytes+call.cost.Bytes
		c.queue = append(c.queue, call)
		c.serveLocked()
	}
	c.mu.Unlock()
	if taken || left {
		return
	}
	c.conn.refused.Add(1)
	if !call.wantsReply() || c.conn.out.full() != nil {
		return
	}
	frame, err := encode(newFailure(m, Errorf(LimitsExceeded, "Too many calls are waiting for an answer")))
	if err == nil && (!identified || c.charge(len(frame))) {
		c.conn.out.push(frame)
	}
}

// answered takes a call off the client's account.
func (c *Client) answered(call *Call) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.ended {
		c.held.Count, c.held.Bytes = c.held.Count-1, c.held.Bytes-call.cost.Bytes
		c.account.Return(call.cost)
	}
}

// leave ends the client after the calls that it has sent: one that wants no reply
// need not stay to be obeyed.
func (c *Client) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.left = true
	c.forgetUnreadLocked()
	c.serveLocked()
}

func (c *Client) serveLocked() {
	if !c.serving {
		c.serving = true
		c.conn.tasks.Go(c.serve)
	}
}

func (c *Client) serve() {
	if c.ctx == nil {
		c.identify()
	}
	for call := c.next(); call != nil; call = c.next() {
		call.run((*Call).dispatch)
	}
}

// identify needs no answer for a client that has left, since the bus tells of that
// after its last call.
func (c *Client) identify() {
	if body, err := c.conn.callBus("GetConnectionUnixUser", c.Name); err == nil {
		_ = dbus.Store(body, &c.UID)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ctx, c.cancel = context.WithCancel(api.WithCaller(c.conn.ctx, c.UID))
	c.reading.identified = true
}

func (c *Client) next() *Call {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.queue) > 0 && c.ctx.Err() == nil {
		call := c.queue[0]
		c.queue[0], c.queue = nil, c.queue[1:]
		return call
	}
	c.queue, c.serving = nil, false
	if c.left {
		c.endLocked()
	}
	return nil
}

func (c *Client) endLocked() {
	if !c.ended {
		c.left, c.ended = true, true
		c.cancel()
		c.account.Return(c.held)
	}
}
