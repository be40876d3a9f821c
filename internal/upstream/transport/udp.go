package transport

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// MaxSockets bounds the queries over UDP at one time.
	MaxSockets = 2048
	// maxDatagram forgives servers that overstep every size, as glibc does.
	maxDatagram = 1<<16 - 1
	pollBatch   = 128
)

var errNoSockets = errors.New("too many sockets")

// socket is a UDP socket. It has a port only while it carries a query.
type socket struct {
	fd     int
	family family
	query  *Query
}

// Sockets is a pool that gives each query a new random port without the cost of a new
// socket. Connecting an unbound socket makes the kernel draw a port, and
// disconnecting gives the port back. While connected, it takes datagrams only
// from the server's address and port, and reports ICMP errors.
//
// The sockets are in an epoll set of their own, which one goroutine reads.
type Sockets struct {
	env     *Env
	poller  *os.File
	epoll   int
	sockets map[int]*socket
	idle    [2][]*socket // by family
	// cooling sockets have lost their port, but may hold what came to it. They
	// are idle once a poll has shown them empty, so that nothing sent to one
	// port is ever read as a reply on another.
	cooling []*socket

	events []unix.EpollEvent
	buf    []byte
}

// NewSockets returns a pool that has none yet.
func NewSockets(env *Env) *Sockets { return &Sockets{env: env} }

// UDP returns the transport that sends each query from a new port.
func (p *Sockets) UDP(to Destination) Transport { return &udp{sockets: p, to: to} }

type udp struct {
	Connectionless
	sockets *Sockets
	to      Destination
}

// Connectionless has the methods of a Transport that are about connections, for
// one that makes none.
type Connectionless struct{}

// Carries is always false: a datagram may have been lost.
func (Connectionless) Carries(*Query) (Instant, bool) { return 0, false }

// Reconnect does nothing.
func (Connectionless) Reconnect() {}

// Bypass does nothing.
func (Connectionless) Bypass() {}

// Handshakes is 0.
func (Connectionless) Handshakes() int { return 0 }

func (u *udp) Send(q *Query, msg []byte) error {
	s, err := u.sockets.take(familyOf(u.to.Addr.Addr()))
	if err != nil {
		return err
	}
	s.query, q.socket = q, s
	if err = u.to.connect(s.fd); err == nil {
		err = write(s.fd, msg)
	}
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM) {
		return LocalError{err}
	}
	return err
}

// Source returns the address from which to would be asked, if there is a route.
func (*Sockets) Source(to Destination) netip.Addr {
	fd, err := unix.Socket(familyOf(to.Addr.Addr()).domain(), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}
	}
	defer func() { _ = unix.Close(fd) }()
	if to.connect(fd) == nil { // which sends nothing
		switch local, _ := unix.Getsockname(fd); local := local.(type) {
		case *unix.SockaddrInet4:
			return netip.AddrFrom4(local.Addr)
		case *unix.SockaddrInet6:
			return netip.AddrFrom16(local.Addr)
		}
	}
	return netip.Addr{}
}

func (p *Sockets) take(fam family) (*socket, error) {
	if idle := p.idle[fam]; len(idle) > 0 {
		p.idle[fam] = idle[:len(idle)-1]
		return idle[len(idle)-1], nil
	}
	if len(p.sockets) >= MaxSockets {
		p.Trim()
	}
	if len(p.sockets) >= MaxSockets {
		return nil, LocalError{errNoSockets}
	}
	if p.poller == nil {
		if err := p.start(); err != nil {
			return nil, LocalError{fmt.Errorf("epoll: %w", err)}
		}
	}
	fd, err := unix.Socket(fam.domain(), unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, err // with IPv6 turned off, the server is as good as dead
	} else if err != nil {
		return nil, LocalError{fmt.Errorf("socket: %w", err)}
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}
	if err := unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &event); err != nil {
		_ = unix.Close(fd)
		return nil, LocalError{fmt.Errorf("epoll: %w", err)}
	}
	s := &socket{fd: fd, family: fam}
	p.sockets[fd] = s
	return s, nil
}

func (u *udp) Release(q *Query) {
	p, s := u.sockets, q.socket
	if s == nil {
		return
	}
	s.query, q.socket = nil, nil
	if disconnect(s.fd) != nil {
		p.discard(s)
		return
	}
	p.cooling = append(p.cooling, s)
}

func (p *Sockets) discard(s *socket) {
	// Closing alone would leave it in the set while a forked child has a copy.
	_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, s.fd, nil)
	_ = unix.Close(s.fd)
	delete(p.sockets, s.fd)
}

// Len counts the open sockets.
func (p *Sockets) Len() int { return len(p.sockets) }

// Trim closes the sockets that carry no query.
func (p *Sockets) Trim() {
	for _, s := range slices.Concat(p.cooling, p.idle[ipv4], p.idle[ipv6]) {
		p.discard(s)
	}
	p.cooling, p.idle = nil, [2][]*socket{}
}

// Shutdown closes all sockets, and returns what is left to do once the lock is free.
func (p *Sockets) Shutdown() func() {
	for _, s := range p.sockets {
		p.discard(s)
	}
	poller := p.poller
	p.poller, p.cooling, p.idle = nil, nil, [2][]*socket{}
	// Close waits for a poll under way, which needs the lock.
	return func() { _ = poller.Close() }
}

// start makes the epoll set, for which Go's own poller then waits.
func (p *Sockets) start() error {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return errors.Join(err, unix.Close(fd))
	}
	file := os.NewFile(uintptr(fd), "upstream sockets")
	conn, err := file.SyscallConn()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	p.poller, p.epoll, p.sockets = file, fd, map[int]*socket{}
	p.events, p.buf = make([]unix.EpollEvent, pollBatch), make([]byte, maxDatagram)
	p.env.Workers.Go(func() { p.read(conn) })
	return nil
}

func (p *Sockets) read(conn syscall.RawConn) {
	pollLocked := func() bool {
		p.env.Lock.Lock()
		defer p.env.Lock.Unlock()
		return p.poll() > 0
	}
	_ = conn.Read(func(uintptr) bool { // until the poller is closed
		for pollLocked() {
		}
		return false
	})
}

// CatchUp delivers what has arrived and not been read yet. On a busy machine that
// must come before any query is given up for lack of a reply.
func (p *Sockets) CatchUp() {
	for range MaxSockets / pollBatch {
		if p.poll() < pollBatch {
			return
		}
	}
}

// poll reads one datagram from each socket that has any, so that a flood at one
// port holds up no other. It returns how many sockets that was.
func (p *Sockets) poll() int {
	if p.poller == nil {
		return 0
	}
	env, events, buf := p.env, p.events, p.buf
	n, err := pollNow(p.epoll, events)
	if err != nil {
		return 0 // a call that does not wait is never interrupted
	}
	for _, event := range events[:n] {
		if s := p.sockets[int(event.Fd)]; s != nil && s.query == nil {
			env.Late++
			p.dropUnused(s)
		}
	}
	if n < len(events) {
		for _, s := range p.cooling {
			p.idle[s.family] = append(p.idle[s.family], s)
		}
		p.cooling = p.cooling[:0]
	}
	now := env.Now()
	for _, event := range events[:n] {
		s := p.sockets[int(event.Fd)]
		if s == nil || s.query == nil {
			continue
		}
		if size, err := read(s.fd, buf); err == nil {
			s.query.Receiver.OnMessage(buf[:size], now)
		} else if !errors.Is(err, unix.EAGAIN) {
			s.query.Receiver.OnError(err, now)
		}
	}
	return n
}

func (p *Sockets) dropUnused(s *socket) {
	same := func(o *socket) bool { return o == s }
	p.cooling = slices.DeleteFunc(p.cooling, same)
	p.idle[s.family] = slices.DeleteFunc(p.idle[s.family], same)
	p.discard(s)
}

type family uint8

const (
	ipv4 family = iota
	ipv6
)

func familyOf(addr netip.Addr) family {
	if addr.Is4() {
		return ipv4
	}
	return ipv6
}

func (fam family) domain() int { return [...]int{unix.AF_INET, unix.AF_INET6}[fam] }
