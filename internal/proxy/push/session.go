package push

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

const guardName = "DNS Push session"

// clientFaults are the ends of a session that count as dropped. The last three are
// how TCP gives up on a peer.
var clientFaults = []error{errProtocol, dso.ErrMalformed, dso.ErrTCPKeepalive, syscall.ETIMEDOUT, syscall.EHOSTUNREACH, syscall.ENETUNREACH}

// session is the server's side of one connection. One goroutine reads it and
// responds; another sends the changes (updates.go).
type session struct {
	server  *Server
	conn    *dso.Conn
	client  netip.Addr
	source  Source
	queries gauge
	wakeC   chan struct{}
	tasks   sync.WaitGroup
	dropped sync.Once

	// mu is taken by the source's notice of a change, so nothing waits under it.
	mu                    sync.Mutex
	established           bool
	retryDelaySent        bool
	byQuestion            map[wire.Question]*subscription
	byID                  map[uint16]*subscription // the latest with each ID
	byName                map[wire.Name][]*subscription
	stale                 map[wire.Name]bool
	interval              time.Duration
	lastMessage, lastBusy time.Time
	timer                 *time.Timer
}

type subscription struct {
	id       uint16
	question wire.Question // folded
	feed     Feed
	// sent is what the client holds. Only the sending goroutine uses it.
	sent []wire.Record
}

func newSession(server *Server, conn *dso.Conn, client netip.Addr, source Source) *session {
	s := &session{
		server: server, conn: conn, client: client, source: source, wakeC: make(chan struct{}, 1),
		byQuestion: map[wire.Question]*subscription{}, byID: map[uint16]*subscription{},
		byName: map[wire.Name][]*subscription{}, stale: map[wire.Name]bool{},
		interval: dso.DefaultTimeout, lastBusy: time.Now(),
	}
	// This also bounds the TLS handshake.
	s.timer = time.AfterFunc(2*dso.DefaultTimeout, s.drop)
	return s
}

// drop aborts the session of a client that is at fault.
func (s *session) drop() {
	s.dropped.Do(func() { s.server.dropped.Add(1) })
	s.conn.Abort()
}

func (s *session) run() {
	ctx, cancel := context.WithCancel(context.Background())
	s.tasks.Go(func() {
		if !guard.Run(guardName, func() { s.sendUpdates(ctx) }) {
			s.conn.Abort()
		}
	})
	var err error
	guard.Run(guardName, func() {
		for err == nil {
			err = s.next(ctx)
		}
	})
	if slices.ContainsFunc(clientFaults, func(fault error) bool { return errors.Is(err, fault) }) {
		s.drop()
	}
	for _, sub := range s.byQuestion { // only this goroutine changes it
		s.unsubscribe(sub)
	}
	cancel()
	if errors.Is(err, io.EOF) {
		s.conn.Close()
	} else {
		s.conn.Abort()
	}
	s.tasks.Wait()
	s.timer.Stop()
}

// touch notes a message, sent or received, and sets the time at which the client
// is delinquent (RFC 8490 sections 6.3, 6.4.1 and 6.5.1). A subscriber never is:
// Apple's client sends no keepalives, so TCP's own must find those that have gone.
func (s *session) touch(busy bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastMessage = time.Now()
	if busy {
		s.lastBusy = s.lastMessage
	}
	if len(s.byQuestion) > 0 {
		s.timer.Stop()
		return
	}
	due := s.lastMessage.Add(2 * s.interval)
	if s.idleLocked() {
		due = clock.Earliest(due, s.lastBusy.Add(2*dso.DefaultTimeout))
	}
	s.timer.Reset(time.Until(due))
}

func (s *session) idleLocked() bool { return len(s.byQuestion) == 0 && s.queries.Load() == 0 }

func (s *session) idleSince() (time.Time, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lastBusy, s.idleLocked()
}

func (s *session) write(msg []byte) error {
	err := s.conn.Write(msg)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.drop()
	}
	return err
}

// sendRetryDelay sends a Retry Delay, which only an established session may have.
func (s *session) sendRetryDelay(delay time.Duration) {
	s.mu.Lock()
	established := s.established
	s.retryDelaySent = true
	s.mu.Unlock()
	if !established {
		s.conn.Abort()
		return
	}
	_ = s.conn.WriteLast(dso.Message{TLVs: []dso.TLV{dso.NewRetryDelay(delay)}}.Pack())
}

// next reads and handles one message. An error ends the session.
func (s *session) next(ctx context.Context) error {
	msg, err := s.conn.Read()
	s.mu.Lock()
	established, retryDelaySent := s.established, s.retryDelaySent
	s.mu.Unlock()
	if err != nil || retryDelaySent {
		return err
	}
	if h, _ := wire.ParseHeader(msg); h.Opcode != wire.OpcodeDSO {
		if err := dso.CheckOrdinary(msg); err != nil && established {
			return err
		}
		s.query(ctx, msg)
		return nil
	}
	m, err := dso.Parse(msg)
	switch {
	case m.Response, m.ID == 0 && (err != nil || !established): // this server sends no requests
		return errProtocol
	case err != nil:
		defer s.touch(false)
		return s.refuse(m, wire.FormErr)
	}
	defer s.touch(m.TLVs[0].Type != dso.Keepalive)
	return s.handle(throughPrimary(msg, m), m)
}

func (s *session) handle(msg []byte, m dso.Message) error {
	switch primary, request := m.TLVs[0], m.ID != 0; {
	case request && primary.Type == dso.Keepalive:
		return s.keepalive(m)
	case request && primary.Type == dso.Subscribe:
		return s.subscribe(msg, m)
	case request && !isKnown(primary.Type):
		return s.refuse(m, dso.TypeNotImplemented)
	case !request && primary.Type == dso.Unsubscribe && len(primary.Data) == 2:
		s.unsubscribe(s.byID[be.Uint16(primary.Data)])
		return nil
	case !request && primary.Type == dso.Unsubscribe: // Apple's client repeats the question
		q, err := parseSubscription(msg)
		if err == nil {
			s.unsubscribe(s.byQuestion[q])
		}
		return err
	case !request && primary.Type == dso.Reconfirm:
		r, err := parseDisputed(msg)
		if err == nil {
			s.source.Reconfirm(s.client, r)
		}
		return err
	}
	return errProtocol
}

// refuse adds no Retry Delay, which Apple's client would apply to the whole session.
// Without one, clients assume the delays of RFC 8765 section 6.2.2.
func (s *session) refuse(m dso.Message, rcode wire.Rcode) error {
	return s.write(m.Reply(rcode).Pack())
}

// accept responds with success, which establishes the session (RFC 8490 section 5.1.2).
func (s *session) accept(m dso.Message, tlvs ...dso.TLV) error {
	err := s.write(m.Reply(wire.NoError, tlvs...).Pack())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.established = true
	return err
}

func (s *session) keepalive(m dso.Message) error {
	wanted, err := m.TLVs[0].Timeouts()
	if err != nil {
		return s.refuse(m, wire.FormErr)
	}
	granted := dso.Timeouts{Inactivity: dso.DefaultTimeout, Interval: min(max(wanted.Interval, dso.MinInterval), dso.UsualInterval)}
	s.mu.Lock()
	s.interval = granted.Interval
	s.mu.Unlock()
	return s.accept(m, granted.TLV())
}

func (s *session) subscribe(msg []byte, m dso.Message) error {
	q, err := parseSubscription(msg)
	if err != nil {
		return s.refuse(m, wire.FormErr)
	}
	// An ID in use is no error: Apple's client draws each at random, and avoids only
	// those that still await a response.
	if s.byQuestion[q] != nil {
		return errProtocol // RFC 8765 section 6.2.1
	}
	if len(s.byQuestion) >= maxSessionSubscriptions || !s.server.subscriptions.take(maxSubscriptions) {
		s.server.refused.Add(1)
		return s.refuse(m, wire.ServFail)
	}
	feed, rcode := s.source.Subscribe(s.client, q, func() { s.markStale(q.Name) })
	if rcode != wire.NoError {
		s.server.subscriptions.release()
		if rcode == wire.ServFail {
			s.server.refused.Add(1)
		}
		return s.refuse(m, rcode)
	}
	// The sender learns of it only after the response, which must come first.
	sub := &subscription{id: m.ID, question: q, feed: feed}
	s.mu.Lock()
	s.byQuestion[q], s.byID[m.ID] = sub, sub
	s.mu.Unlock()
	err = s.accept(m)
	s.mu.Lock()
	s.byName[q.Name] = append(s.byName[q.Name], sub)
	s.mu.Unlock()
	s.markStale(q.Name)
	return err
}

// unsubscribe ignores an unknown subscription (RFC 8765 section 6.4.1).
func (s *session) unsubscribe(sub *subscription) {
	if sub == nil {
		return
	}
	name := sub.question.Name
	s.mu.Lock()
	delete(s.byQuestion, sub.question)
	if s.byID[sub.id] == sub {
		delete(s.byID, sub.id)
	}
	s.byName[name] = slices.DeleteFunc(s.byName[name], func(o *subscription) bool { return o == sub })
	if len(s.byName[name]) == 0 {
		delete(s.byName, name)
		delete(s.stale, name)
	}
	s.mu.Unlock()
	sub.feed.Close()
	s.server.subscriptions.release()
}

// query answers an ordinary query (RFC 8765 section 3). Past the bounds, only
// what takes no waiting is answered well.
func (s *session) query(ctx context.Context, msg []byte) {
	answer := func(ctx context.Context) {
		if reply := s.source.Reply(ctx, s.client, msg); reply != nil {
			_ = s.write(reply) // a failure aborts the connection
		}
	}
	defer s.touch(true)
	if s.queries.Load() >= maxSessionQueries || !s.server.queries.take(maxQueries) {
		ended, cancel := context.WithCancel(ctx)
		cancel()
		answer(ended)
		return
	}
	s.queries.Add(1)
	s.tasks.Go(func() {
		guard.Run(guardName, func() { answer(ctx) })
		s.server.queries.release()
		s.queries.release()
		s.touch(true)
	})
}
