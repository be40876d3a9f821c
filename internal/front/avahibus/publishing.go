package avahibus

import (
	"errors"
	"sync"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

const (
	errBadState              failure = "BadStateError"
	errCollision             failure = "CollisionError"
	errInvalidDNSClass       failure = "InvalidDNSClassError"
	errInvalidDNSType        failure = "InvalidDNSTypeError"
	errInvalidRData          failure = "InvalidRDataError"
	errInvalidRecord         failure = "InvalidRecordError"
	errInvalidServiceSubtype failure = "InvalidServiceSubtypeError"
	errInvalidTTL            failure = "InvalidTTLError"
	errIsEmpty               failure = "IsEmptyError"
	errNoChange              failure = "NoChangeError"
	errNotSupported          failure = "NotSupportedError"
	errTooManyEntries        failure = "TooManyEntriesError"
)

// The states of a group. The server's have the same numbers.
const (
	stateUncommitted int32 = iota
	stateRegistering
	stateEstablished
	stateCollision
)

// publishingService is what entry groups and the host name ask of the daemon.
type publishingService interface {
	api.GroupPublisher
	api.HostNamer
}

// publishing is a server's state for them.
type publishing struct{ hostStates stateQueue }

// startPublishing runs once for each connection to the bus, before the name is
// requested. It returns the server's methods for the host name and entry groups.
func (s *server) startPublishing() []bus.Method {
	states := &s.publishing.hostStates
	states.start, states.send = s.conn.Go, func(state int32, cause string) {
		_ = s.conn.Broadcast(serverPath, serverInterface+".StateChanged", state, cause) // the bus is gone
	}
	stop := s.service.WatchHostName(func(state dnssd.HostState) { states.add(formatHostState(state)) })
	s.conn.Go(func() {
		<-s.conn.Context().Done()
		stop()
	})
	read := func(name string, out bus.Args, value func(wire.Name, dnssd.HostState) any) bus.Method {
		return bus.Method{Name: name, Out: out, Handle: func(call *bus.Call) { states.answer(call, nil, value(s.service.HostName())) }}
	}
	groups := s.newGroupKind()
	return []bus.Method{
		read("GetState", "i state", func(_ wire.Name, state dnssd.HostState) any { return formatHostState(state) }),
		read("GetHostNameFqdn", "s name", func(name wire.Name, _ dnssd.HostState) any { return formatName(name) }),
		read("GetHostName", "s name", func(name wire.Name, _ dnssd.HostState) any {
			label, _ := name.Trim(wire.Local)
			return formatName(label)
		}),
		{Name: "SetHostName", In: "s name", Handle: func(call *bus.Call) { states.answer(call, s.setHostName(call)) }},
		{Name: "EntryGroupNew", Out: "o path", Handle: func(call *bus.Call) { s.create(call, groups, s.newGroup) }},
	}
}

func (s *server) setHostName(call *bus.Call) error {
	if call.Client.UID != 0 {
		return errAccessDenied
	}
	var text string
	call.Args(&text)
	name, ok := parseName(text)
	if !ok || name.Depth() != 1 || dnssd.CheckLabel(name.First()) != nil {
		return errInvalidHostName
	}
	return s.service.SetHostName(name.First())
}

func formatHostState(state dnssd.HostState) int32 {
	switch state {
	case dnssd.HostRunning:
		return stateEstablished
	case dnssd.HostCollided:
		return stateCollision
	}
	return stateRegistering
}

// refusal returns Avahi's error for one of the api's.
func refusal(err error) error {
	for _, pair := range [...]struct {
		cause   error
		failure failure
	}{
		{dnssd.ErrNotPermitted, errNotPermitted}, {dnssd.ErrCommitted, errBadState}, {dnssd.ErrEmptyGroup, errIsEmpty},
		{dnssd.ErrCollision, errCollision}, {dnssd.ErrNoEntry, errNotFound}, {dnssd.ErrTooLarge, errInvalidRecord},
		{dnssd.ErrQuota, errTooManyEntries}, {dnssd.ErrSameName, errNoChange},
	} {
		if errors.Is(err, pair.cause) {
			return pair.failure.because(err)
		}
	}
	return err
}

// stateQueue carries StateChanged signals from the responder, which must not wait for
// the bus, in order.
type stateQueue struct {
	start func(func())
	send  func(state int32, cause string)
	// sending is held while the bus is written to.
	sending sync.Mutex

	mu     sync.Mutex
	states []int32
}

func (q *stateQueue) add(state int32) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.states = append(q.states, state)
	if len(q.states) == 1 {
		q.start(q.flush)
	}
}

// flush returns when all that was added has been sent.
func (q *stateQueue) flush() {
	q.sending.Lock()
	defer q.sending.Unlock()
	q.mu.Lock()
	states := q.states
	q.states = nil
	q.mu.Unlock()
	for _, state := range states {
		if state == stateCollision {
			q.send(state, errCollision.name())
		} else {
			q.send(state, success)
		}
	}
}

// answer ends a call after the signals that it has caused, as Avahi does.
func (q *stateQueue) answer(call *bus.Call, err error, values ...any) {
	q.flush()
	if err != nil {
		call.Fail(refusal(err))
	} else {
		call.Reply(values...)
	}
}
