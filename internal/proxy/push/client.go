package push

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

const (
	// responseTimeout is how long a server may take (RFC 8490 section 5.1.1).
	responseTimeout = 30 * time.Second
	// maxHeldBytes bounds the records of a client's subscriptions. It is enough
	// for 2,000 services with 700 bytes of TXT each.
	maxHeldBytes = 4 << 20
	// heldOverhead is about what it costs to keep a record, beyond its bytes.
	heldOverhead = 128
	// maxClientTopics keeps message IDs from running out.
	maxClientTopics = 1 << 14
	// maxUnsent lets a client go on reading while a burst of requests leaves. If
	// it did not, both ends could be stuck in a write.
	maxUnsent = 4096
)

var (
	errTooManyRecords = errors.New("the DNS Push server sent more records than can be kept")
	errNoResponse     = errors.New("the DNS Push server does not respond")
	errIdle           = errors.New("the DNS Push session was idle")
	errPanic          = errors.New("internal error")
	// errProtocol is a fatal error in the sense of RFC 8490 section 5.3.1.
	errProtocol = errors.New("the peer broke the rules of DNS Push")
)

// RetryError is a server's refusal of a subscription, or its end of a session.
type RetryError struct {
	Rcode wire.Rcode
	// Delay is how long to wait before asking that server again.
	Delay time.Duration
}

func (e *RetryError) Error() string {
	return fmt.Sprintf("the DNS Push server says %s, and to come back in %s", e.Rcode, e.Delay)
}

// StayAway returns how long to leave a server alone after the error of Dial or of a
// session, if the protocol says.
func StayAway(err error) (time.Duration, bool) {
	if told, ok := errors.AsType[*RetryError](err); ok {
		return told.Delay, true
	}
	if errors.Is(err, errProtocol) || errors.Is(err, dso.ErrMalformed) {
		return time.Hour, true // RFC 8490 sections 6.6.3.1 and 6.6.3.3
	}
	return 0, false
}

func refusal(m dso.Message) *RetryError {
	tlv, _ := m.Find(dso.RetryDelay)
	delay, err := tlv.Delay()
	if err != nil {
		delay = retryDelay(m.Rcode)
	}
	return &RetryError{m.Rcode, delay}
}

// Subscriber receives the changes of a subscription. All subscribers of a client
// are called from one goroutine, and may call any method but Close.
type Subscriber struct {
	// Changed reports each record once when it comes, and once when it goes. It may
	// be a CNAME, whatever the type that was asked for.
	Changed func(r wire.Record, removed bool)
	// Refused, if not nil, says that the server has refused or cancelled the
	// subscription. The session and the other subscriptions go on.
	Refused func(*RetryError)
}

// Client is a session with a Push server. It is safe for concurrent use. It ends
// itself when it has had no subscription for as long as the server allows.
type Client struct {
	conn   *dso.Conn
	cancel context.CancelFunc
	wakeC  chan struct{}
	doneC  chan struct{}
	// unsentC leads to the goroutine that writes.
	unsentC chan []byte
	err     error // set before doneC is closed

	mu   sync.Mutex
	todo []func()

	// The rest belongs to the goroutine of run.
	timeouts              dso.Timeouts
	lastMessage, lastBusy time.Time
	lastID                uint16
	topics                map[wire.Question]*topic
	// byID holds the topics too, and awaited the requests without a response yet.
	byID      map[uint16]*topic
	awaited   map[uint16]request
	heldBytes int
	// Until refusedUntil, the server is asked for no new subscription.
	refusedUntil time.Time
	refusedWith  wire.Rcode
}

type request struct {
	kind dso.Type
	sent time.Time
}

// topic is one subscription at the server, shared because a duplicate would be
// fatal (RFC 8765 section 6.2.1).
type topic struct {
	id          uint16
	question    wire.Question // folded
	records     map[recordKey]wire.Record
	subscribers []*subscriber
}

type subscriber struct {
	Subscriber
	cancelled atomic.Bool
}

var wantedTimeouts = dso.Timeouts{Inactivity: dso.DefaultTimeout, Interval: dso.UsualInterval}

// NewClient establishes a session on stream, which it takes over.
func NewClient(ctx context.Context, stream net.Conn) (*Client, error) {
	c := &Client{
		conn: dso.NewConn(stream), wakeC: make(chan struct{}, 1), doneC: make(chan struct{}), unsentC: make(chan []byte, maxUnsent),
		topics: map[wire.Question]*topic{}, byID: map[uint16]*topic{}, awaited: map[uint16]request{},
	}
	stop := context.AfterFunc(ctx, c.conn.Abort)
	err := c.establish()
	if !stop() {
		err = errNoResponse
	}
	if err != nil {
		c.conn.Abort()
		return nil, err
	}
	ctx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
	go c.run(ctx)
	return c, nil
}

func (c *Client) establish() error {
	c.lastBusy = time.Now()
	c.request(wantedTimeouts.TLV())
	err := c.conn.Write(<-c.unsentC)
	if err != nil {
		return err
	}
	// The server may say nothing else first (RFC 8490 section 5.1).
	msg, err := c.conn.Read()
	if err == nil {
		err = c.receive(msg)
	}
	if err == nil && len(c.awaited) > 0 {
		return errProtocol
	}
	return err
}

// Subscribe asks for the records of a name and type, or with ANY of all types,
// until cancel is called or the session ends. It does not wait for the server.
func (c *Client) Subscribe(name wire.Name, t wire.Type, to Subscriber) (cancel func()) {
	q, s := wire.NewQuestion(name.Fold(), t), &subscriber{Subscriber: to}
	c.later(func() { c.join(q, s) })
	return func() {
		s.cancelled.Store(true)
		c.later(func() { c.leave(q, s) })
	}
}

// Reconfirm tells the server that r seems to be stale (RFC 8765 section 6.5).
func (c *Client) Reconfirm(r wire.Record) {
	c.later(func() { c.send(dso.Message{TLVs: []dso.TLV{reconfirmTLV(r)}}) })
}

// Done is closed when the session has ended. No subscriber is called after that.
func (c *Client) Done() <-chan struct{} { return c.doneC }

// Err waits for the session to end and says why it did. A *RetryError holds the
// time to stay away.
func (c *Client) Err() error {
	<-c.doneC
	return c.err
}

// Close ends the session, and waits for a subscriber that is being called.
func (c *Client) Close() {
	c.cancel()
	<-c.doneC
}

func (c *Client) later(f func()) {
	select {
	case <-c.doneC:
		return
	default:
	}
	c.mu.Lock()
	c.todo = append(c.todo, f)
	c.mu.Unlock()
	wake.Send(c.wakeC)
}

func (c *Client) run(ctx context.Context) {
	defer close(c.doneC)
	ctx, end := context.WithCancelCause(ctx)
	messageC := make(chan []byte)
	var workers sync.WaitGroup
	workers.Go(func() {
		for msg := range c.unsentC {
			_ = c.conn.Write(msg) // a failure aborts the connection, which the reader sees
		}
	})
	workers.Go(func() {
		for ctx.Err() == nil {
			msg, err := c.conn.Read()
			if err != nil {
				end(fmt.Errorf("the DNS Push session broke: %w", err))
				return
			}
			select {
			case messageC <- msg:
			case <-ctx.Done():
			}
		}
	})
	c.err = errPanic
	guard.Run("DNS Push client", func() { c.err = c.loop(ctx, messageC) })
	end(nil)
	if _, told := errors.AsType[*RetryError](c.err); told || errors.Is(c.err, errIdle) || errors.Is(c.err, context.Canceled) {
		c.conn.Close()
	} else {
		c.conn.Abort()
	}
	close(c.unsentC)
	workers.Wait()
}

func (c *Client) loop(ctx context.Context, messageC <-chan []byte) (err error) {
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for err == nil {
		due, act := c.nextTimer()
		timer.Reset(time.Until(due))
		select {
		case <-ctx.Done():
			err = context.Cause(ctx)
		case msg := <-messageC:
			err = c.receive(msg)
		case <-timer.C:
			err = act()
		case <-c.wakeC:
			// One at a time, so that reading keeps pace with a long list of requests.
			c.mu.Lock()
			next := c.todo[:min(1, len(c.todo))]
			c.todo = c.todo[len(next):]
			if len(c.todo) > 0 {
				wake.Send(c.wakeC)
			}
			c.mu.Unlock()
			for _, f := range next {
				f()
			}
		}
	}
	return err
}

// nextTimer returns the first of the timers of RFC 8490 section 6 to run out.
func (c *Client) nextTimer() (due time.Time, act func() error) {
	due, act = c.lastMessage.Add(c.timeouts.Interval), func() error {
		c.request(wantedTimeouts.TLV())
		return nil
	}
	// A server may allow no idleness at all, but the first subscription must get in.
	if idle := c.lastBusy.Add(max(c.timeouts.Inactivity, time.Second)); len(c.topics) == 0 && !idle.After(due) {
		due, act = idle, c.idleError
	}
	for _, r := range c.awaited {
		if late := r.sent.Add(responseTimeout); late.Before(due) {
			due, act = late, func() error { return errNoResponse }
		}
	}
	return due, act
}

// idleError carries a refusal's delay over to the next session.
func (c *Client) idleError() error {
	if wait := time.Until(c.refusedUntil); wait > 0 {
		return &RetryError{c.refusedWith, wait}
	}
	return errIdle
}

func (c *Client) send(m dso.Message) {
	c.lastMessage = time.Now()
	c.unsentC <- m.Pack()
}

func (c *Client) request(tlv dso.TLV) (id uint16) {
	for c.lastID++; c.lastID == 0 || c.byID[c.lastID] != nil || c.awaited[c.lastID].kind != 0; {
		c.lastID++
	}
	c.awaited[c.lastID] = request{tlv.Type, time.Now()}
	c.send(dso.Message{ID: c.lastID, TLVs: []dso.TLV{tlv}})
	return c.lastID
}

func (c *Client) join(q wire.Question, s *subscriber) {
	t := c.topics[q]
	if t == nil {
		if wait := time.Until(c.refusedUntil); wait > 0 {
			s.refuse(&RetryError{c.refusedWith, wait})
			return
		}
		if len(c.topics)+len(c.awaited) >= maxClientTopics {
			s.refuse(&RetryError{wire.ServFail, retryDelay(wire.ServFail)})
			return
		}
		t = &topic{question: q, records: map[recordKey]wire.Record{}}
		t.id = c.request(subscribeTLV(q))
		c.topics[q], c.byID[t.id] = t, t
	}
	t.subscribers = append(t.subscribers, s)
	for _, r := range t.records {
		s.notify(r, false)
	}
}

func (c *Client) leave(q wire.Question, s *subscriber) {
	t := c.topics[q]
	if t == nil {
		return
	}
	t.subscribers = slices.DeleteFunc(t.subscribers, func(o *subscriber) bool { return o == s })
	if len(t.subscribers) > 0 {
		return
	}
	c.forget(t)
	c.send(dso.Message{TLVs: []dso.TLV{unsubscribeTLV(t.id)}})
}

func (c *Client) forget(t *topic) {
	for _, r := range t.records {
		c.heldBytes -= r.Len() + heldOverhead
	}
	delete(c.topics, t.question)
	delete(c.byID, t.id)
	c.lastBusy = time.Now()
}

func (s *subscriber) notify(r wire.Record, removed bool) {
	if !s.cancelled.Load() {
		s.Changed(r, removed)
	}
}

func (s *subscriber) refuse(err *RetryError) {
	if s.Refused != nil && !s.cancelled.Load() {
		s.Refused(err)
	}
}
