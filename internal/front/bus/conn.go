package bus

import (
	"bufio"
	"context"
	"fmt"
	"io/fs"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api/quota"
)

// The bus's own name, which is its interface too, and its object.
const (
	busName                 = "org.freedesktop.DBus"
	busPath dbus.ObjectPath = "/org/freedesktop/DBus"
)

// authTimeout is long because systemd holds the socket from early in the boot, and
// the bus behind it may take a while.
const authTimeout = 90 * time.Second

// Conn is one connection to the bus.
type Conn struct {
	opts    *Options
	ctx     context.Context
	cancel  context.CancelCauseFunc
	tasks   sync.WaitGroup
	objects Objects
	out     *outbox
	// greeted is set once the bus has accepted the connection.
	greeted bool
	// entered is told whether the name is ours.
	entered func(Phase)
	// unanswered has an account for each client, and unread one for each user.
	unanswered, unread *quota.Quota
	refused            atomic.Uint64
	ownerPID           atomic.Uint32

	mu         sync.Mutex
	clients    map[string]*Client
	lastClient uint32
	pending    map[uint32]pendingCall
}

// pendingCall is a call of ours that has no reply yet.
type pendingCall struct {
	destination string
	// replied runs on the reading goroutine.
	replied func(*message)
}

func dial(ctx context.Context, opts *Options, entered func(Phase)) (*Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "unix", opts.Socket)
	if err != nil {
		return nil, err
	}
	c := &Conn{
		opts: opts, entered: entered, unanswered: quota.New(unansweredLimits), unread: quota.New(unreadLimits),
		clients: map[string]*Client{}, pending: map[uint32]pendingCall{},
	}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	c.tasks.Go(func() {
		<-c.ctx.Done()
		_ = socket.Close()
	})
	in := bufio.NewReader(socket)
	if err := authenticate(socket, in); err != nil {
		c.cancel(fmt.Errorf("%s: %w", opts.Socket, err))
		return nil, c.wait()
	}
	c.out = newOutbox()
	c.tasks.Go(func() { c.cancel(fmt.Errorf("write to the bus: %w", c.out.drain(c.ctx, socket))) })
	c.tasks.Go(func() { c.cancel(fmt.Errorf("read from the bus: %w", c.read(in))) })
	return c, nil
}

// authenticate names no user, so the bus takes the one that the kernel tells it. That
// is right in a user namespace too.
func authenticate(socket net.Conn, in *bufio.Reader) error {
	_ = socket.SetDeadline(time.Now().Add(authTimeout))
	for _, step := range [][2]string{{"\x00AUTH EXTERNAL", "DATA"}, {"DATA", "OK"}} {
		if _, err := socket.Write([]byte(step[0] + "\r\n")); err != nil {
			return err
		}
		line, err := in.ReadSlice('\n')
		if err != nil {
			return err
		}
		if !strings.HasPrefix(string(line), step[1]) {
			return fmt.Errorf("the bus answered %q: %w", line, fs.ErrPermission)
		}
	}
	if _, err := socket.Write([]byte("BEGIN\r\n")); err != nil {
		return err
	}
	return socket.SetDeadline(time.Time{})
}

// requestName queues for the name, so that it passes to us when another owner stops.
func (c *Conn) requestName() error {
	if _, err := c.callBus("Hello"); err != nil {
		return err
	}
	c.greeted = true
	objects := c.opts.Open(c)
	c.mu.Lock()
	c.objects = objects
	c.mu.Unlock()
	const departures = "type='signal',sender='" + busName + "',member='NameOwnerChanged',arg2=''"
	if _, err := c.callBus("AddMatch", departures); err != nil {
		return err
	}
	// NameAcquired tells of success, and must not be overtaken by this reply's news.
	const inQueue = uint32(2)
	request := newCall(busName, busPath, busName+".RequestName", c.opts.Name, uint32(0))
	_, err := c.start(request, func(m *message) {
		if body, err := m.result(); err != nil {
			c.cannotOwn(err)
		} else if len(body) == 1 && body[0] == inQueue {
			c.entered(Taken)
			c.Go(c.findOwner)
		}
	})
	return err
}

func (c *Conn) cannotOwn(err error) { c.cancel(fmt.Errorf("cannot own %s: %w", c.opts.Name, err)) }

func (c *Conn) findOwner() {
	var pid uint32
	if body, err := c.callBus("GetConnectionUnixProcessID", c.opts.Name); err == nil && dbus.Store(body, &pid) == nil {
		c.ownerPID.Store(pid)
	}
}

// wait returns why the connection ended, once all that it started has ended too.
func (c *Conn) wait() error {
	c.tasks.Wait()
	return context.Cause(c.ctx)
}

// Context ends with the connection. Every client is then gone.
func (c *Conn) Context() context.Context { return c.ctx }

// Go runs f, which must end with [Conn.Context]. [Server.Close] waits for it.
func (c *Conn) Go(f func()) { c.tasks.Go(f) }

// Broadcast sends a signal, named with its interface, to all who listen for it. Like
// every send, it waits while the bus is not reading.
func (c *Conn) Broadcast(path dbus.ObjectPath, signal string, args ...any) error {
	frame, err := encode(newSignal(path, signal, args))
	if err != nil {
		return err
	}
	return c.out.put(c.ctx, frame)
}

// Call calls a method, named with its interface, of another program on the bus. What
// that one refuses is an [*Error].
func (c *Conn) Call(ctx context.Context, destination string, path dbus.ObjectPath, method string, args ...any) ([]any, error) {
	replyC := make(chan *message, 1)
	serial, err := c.start(newCall(destination, path, method, args...), func(m *message) { replyC <- m })
	if err != nil {
		return nil, err
	}
	defer c.forget(serial)
	select {
	case m := <-replyC:
		// Only a bus with a strict policy keeps others from forging a reply.
		if m.sender != destination && m.sender != busName {
			if owner, err := c.callBus("GetNameOwner", destination); err != nil || len(owner) != 1 || owner[0] != m.sender {
				return nil, fmt.Errorf("the reply came from %s, which is not %s", m.sender, destination)
			}
		}
		return m.result()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-c.ctx.Done():
		return nil, context.Cause(c.ctx)
	}
}

func (c *Conn) callBus(method string, args ...any) ([]any, error) {
	return c.Call(c.ctx, busName, busPath, busName+"."+method, args...)
}

// start sends a call without waiting for room, as there are few, and returns its serial.
func (c *Conn) start(call *dbus.Message, replied func(*message)) (uint32, error) {
	frame, err := encode(call)
	if err != nil {
		return 0, err
	}
	destination, _ := call.Headers[dbus.FieldDestination].Value().(string)
	c.mu.Lock()
	defer c.mu.Unlock()
	serial := c.out.push(frame)
	c.pending[serial] = pendingCall{destination, replied}
	return serial, nil
}

func (c *Conn) forget(serial uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pending, serial)
}

// read never waits for a client or for the outbox, so no client can hold up another.
func (c *Conn) read(in *bufio.Reader) error {
	for {
		m, err := readMessage(in)
		if err != nil {
			return err
		}
		switch m.kind {
		case dbus.TypeMethodCall:
			c.called(m)
		case dbus.TypeMethodReply, dbus.TypeError:
			c.replied(m)
		case dbus.TypeSignal:
			c.signalled(m)
		}
	}
}

func (c *Conn) replied(m *message) {
	c.mu.Lock()
	call, found := c.pending[m.replySerial]
	senderIsKnown := call.destination == busName || strings.HasPrefix(call.destination, ":")
	found = found && (!senderIsKnown || m.sender == call.destination || m.sender == busName)
	if found {
		delete(c.pending, m.replySerial)
	}
	c.mu.Unlock()
	if found {
		call.replied(m)
	}
}

func (c *Conn) signalled(m *message) {
	if m.sender != busName {
		return
	}
	body, err := m.body()
	if err != nil || len(body) == 0 {
		return
	}
	name, _ := body[0].(string)
	switch {
	case m.member == "NameAcquired" && name == c.opts.Name:
		c.entered(Owned)
	case m.member == "NameOwnerChanged" && len(body) == 3 && body[2] == "":
		if client := c.remove(name); client != nil {
			client.leave()
		}
	}
}

func (c *Conn) called(m *message) {
	c.mu.Lock()
	client := c.clients[m.sender]
	if client == nil && c.objects != nil {
		c.lastClient++
		client = newClient(c, m.sender, c.lastClient)
		c.clients[m.sender] = client
	}
	c.mu.Unlock()
	if client != nil {
		client.enqueue(m)
	}
}

func (c *Conn) remove(name string) *Client {
	c.mu.Lock()
	defer c.mu.Unlock()
	client := c.clients[name]
	delete(c.clients, name)
	return client
}

func (c *Conn) clientCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.clients)
}
