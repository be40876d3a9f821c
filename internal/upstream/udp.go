package upstream

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// datagrams carries tries over UDP. Its methods are called with Forwarder.mu held.
type datagrams interface {
	// send sends msg from a new port. Replies go to t.onMessage and errors to
	// t.onError, until release.
	send(t *try, msg []byte) error
	release(t *try)
	// source returns the address from which to would be asked, if there is a route.
	source(to netip.AddrPort) netip.Addr
	// catchUp delivers what has arrived and not been read yet. On a busy machine
	// that must come before any try is given up for lack of a reply.
	catchUp()
	// trim closes the sockets that carry no try.
	trim()
	// shutdown returns what is left to do once the mutex is free.
	shutdown() func()
}

const (
	// maxSockets leaves every flight room for a second try.
	maxSockets = 2 * maxFlights
	// maxDatagram forgives servers that overstep every size, as glibc does.
	maxDatagram = 1<<16 - 1
	pollBatch   = 128
)

var errNoSockets = errors.New("too many sockets")

// socket is a UDP socket. It has a port only while it carries a try.
type socket struct {
	fd     int
	family family
	try    *try
}

// socketPool gives each query a new random port without the cost of a new
// socket. Connecting an unbound socket makes the kernel draw a port, and
// disconnecting gives the port back. While connected, it takes datagrams only
// from the server's address and port, and reports ICMP errors.
//
// The sockets are in an epoll set of their own, which one goroutine reads.
type socketPool struct {
	f       *Forwarder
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

func (p *socketPool) send(t *try, msg []byte) error {
	addr := t.server.Addr
	s, err := p.take(familyOf(addr.Addr()))
	if err != nil {
		return err
	}
	s.try, t.socket = t, s
	if err = connect(s.fd, addr); err == nil {
		err = write(s.fd, msg)
	}
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM) {
		return localError{err}
	}
	return err
}

func (*socketPool) source(to netip.AddrPort) netip.Addr {
	fd, err := unix.Socket(familyOf(to.Addr()).domain(), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}
	}
	defer func() { _ = unix.Close(fd) }()
	if connect(fd, to) == nil { // which sends nothing
		switch local, _ := unix.Getsockname(fd); local := local.(type) {
		case *unix.SockaddrInet4:
			return netip.AddrFrom4(local.Addr)
		case *unix.SockaddrInet6:
			return netip.AddrFrom16(local.Addr)
		}
	}
	return netip.Addr{}
}

func (p *socketPool) take(fam family) (*socket, error) {
	if idle := p.idle[fam]; len(idle) > 0 {
		p.idle[fam] = idle[:len(idle)-1]
		return idle[len(idle)-1], nil
	}
	if len(p.sockets) >= maxSockets {
		p.trim()
	}
	if len(p.sockets) >= maxSockets {
		return nil, localError{errNoSockets}
	}
	if p.poller == nil {
		if err := p.start(); err != nil {
			return nil, localError{fmt.Errorf("epoll: %w", err)}
		}
	}
	fd, err := unix.Socket(fam.domain(), unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, err // with IPv6 turned off, the server is as good as dead
	} else if err != nil {
		return nil, localError{fmt.Errorf("socket: %w", err)}
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}
	if err := unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &event); err != nil {
		_ = unix.Close(fd)
		return nil, localError{fmt.Errorf("epoll: %w", err)}
	}
	s := &socket{fd: fd, family: fam}
	p.sockets[fd] = s
	return s, nil
}

func (p *socketPool) release(t *try) {
	s := t.socket
	if s == nil {
		return
	}
	s.try, t.socket = nil, nil
	if disconnect(s.fd) != nil {
		p.discard(s)
		return
	}
	p.cooling = append(p.cooling, s)
}

func (p *socketPool) discard(s *socket) {
	// Closing alone would leave it in the set while a forked child has a copy.
	_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, s.fd, nil)
	_ = unix.Close(s.fd)
	delete(p.sockets, s.fd)
}

func (p *socketPool) trim() {
	for _, s := range slices.Concat(p.cooling, p.idle[ipv4], p.idle[ipv6]) {
		p.discard(s)
	}
	p.cooling, p.idle = nil, [2][]*socket{}
}

func (p *socketPool) shutdown() func() {
	for _, s := range p.sockets {
		p.discard(s)
	}
	poller := p.poller
	p.poller, p.cooling, p.idle = nil, nil, [2][]*socket{}
	// Close waits for a poll under way, which needs the mutex.
	return func() { _ = poller.Close() }
}

// start makes the epoll set, for which Go's own poller then waits.
func (p *socketPool) start() error {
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
	p.f.workers.Go(func() { p.read(conn) })
	return nil
}

func (p *socketPool) read(conn syscall.RawConn) {
	pollLocked := func() bool {
		p.f.mu.Lock()
		defer p.f.mu.Unlock()
		return p.poll() > 0
	}
	_ = conn.Read(func(uintptr) bool { // until the poller is closed
		for pollLocked() {
		}
		return false
	})
}

func (p *socketPool) catchUp() {
	for range maxSockets / pollBatch {
		if p.poll() < pollBatch {
			return
		}
	}
}

// poll reads one datagram from each socket that has any, so that a flood at one
// port holds up no other. It returns how many sockets that was.
func (p *socketPool) poll() int {
	if p.poller == nil {
		return 0
	}
	f, events, buf := p.f, p.events, p.buf
	n, err := pollNow(p.epoll, events)
	if err != nil {
		return 0 // a call that does not wait is never interrupted
	}
	for _, event := range events[:n] {
		if s := p.sockets[int(event.Fd)]; s != nil && s.try == nil {
			f.drops.Late++
			p.dropUnused(s)
		}
	}
	if n < len(events) {
		for _, s := range p.cooling {
			p.idle[s.family] = append(p.idle[s.family], s)
		}
		p.cooling = p.cooling[:0]
	}
	now := f.now()
	for _, event := range events[:n] {
		s := p.sockets[int(event.Fd)]
		if s == nil || s.try == nil {
			continue
		}
		if size, err := read(s.fd, buf); err == nil {
			s.try.onMessage(buf[:size], now)
		} else if !errors.Is(err, unix.EAGAIN) {
			s.try.onError(err, now)
		}
	}
	return n
}

func (p *socketPool) dropUnused(s *socket) {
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
