package stub

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/host/portowner"
)

// longAgo, as a deadline, interrupts a goroutine that waits on a socket.
var longAgo = time.Unix(1, 0)

// listener is the pair of sockets for one address.
type listener struct {
	addr netip.AddrPort
	udp  *udpSocket
	tcp  *tcpSocket
}

// discard closes a listener that was never served.
func (l *listener) discard() {
	_ = l.udp.conn.Close()
	_ = l.tcp.listener.Close()
}

// CanListen returns the error with which Configure would fail to bind addr now.
// It reads nothing from the sockets, and closes them at once.
func (s *Server) CanListen(addr netip.AddrPort) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, err := s.listen(netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port()), nil)
	if err == nil {
		l.discard()
	}
	return err
}

// listen opens the sockets for addr. added are listeners not yet in s.listeners.
func (s *Server) listen(addr netip.AddrPort, added []*listener) (*listener, error) {
	if !addr.IsValid() || addr.Port() == 0 || addr.Addr().IsMulticast() {
		return nil, fmt.Errorf("cannot listen on %v: it is not a unicast address with a port", addr)
	}
	udpRivals, tcpRivals := s.rivalsLocked(addr, added)
	udp, err := s.listenUDP(addr, udpRivals)
	if err != nil {
		return nil, explain(portowner.UDP, addr, err)
	}
	tcp, err := s.listenTCP(addr, tcpRivals)
	if err != nil {
		_ = udp.conn.Close()
		return nil, explain(portowner.TCP, addr, err)
	}
	return &listener{addr, udp, tcp}, nil
}

// rivalsLocked returns our own sockets that stand in the way of binding addr: a
// wildcard beside one of its addresses, or a socket that still owes replies.
func (s *Server) rivalsLocked(addr netip.AddrPort, added []*listener) (udp, tcp []syscall.Conn) {
	for _, l := range slices.Concat(s.listeners, added) {
		if portowner.Overlap(l.addr, addr) {
			udp, tcp = append(udp, l.udp.conn), append(tcp, l.tcp.listener)
		}
	}
	for _, u := range s.retired {
		if portowner.Overlap(u.addr, addr) {
			udp = append(udp, u.conn)
		}
	}
	return udp, tcp
}

// binder returns the way to bind beside rivals, and a function to call with the
// new socket, or nil, afterwards. SO_REUSEPORT is on only for that moment: left
// on, it would let a second daemon take half the queries without an error.
func binder(rivals []syscall.Conn) (config accept.FreeBind, done func(syscall.Conn)) {
	share := func(conns []syscall.Conn, on int) {
		for _, c := range conns {
			_ = setOption(c, unix.SOL_SOCKET, unix.SO_REUSEPORT, on) // if it fails, so will the bind
		}
	}
	share(rivals, 1)
	config = accept.FreeBind{
		KeepAlive: -1, // the idle timeout is shorter
		Options:   []accept.Option{{Level: unix.SOL_SOCKET, Name: unix.SO_REUSEPORT, Value: min(len(rivals), 1)}},
	}
	return config, func(bound syscall.Conn) {
		share(rivals, 0)
		if bound != nil {
			share([]syscall.Conn{bound}, 0)
		}
	}
}

func (s *Server) listenUDP(addr netip.AddrPort, rivals []syscall.Conn) (*udpSocket, error) {
	if f := s.inherited(addr, unix.SOCK_DGRAM); f != nil {
		c, err := net.FilePacketConn(f)
		if err != nil {
			return nil, err
		}
		return newUDPSocket(s, addr, c.(*net.UDPConn), inherited)
	}
	config, done := binder(rivals)
	c, err := config.ListenUDP(context.Background(), addr)
	if err != nil {
		done(nil)
		return nil, err
	}
	conn := c.(*net.UDPConn)
	done(conn)
	return newUDPSocket(s, addr, conn, owned)
}

func (s *Server) listenTCP(addr netip.AddrPort, rivals []syscall.Conn) (*tcpSocket, error) {
	if f := s.inherited(addr, unix.SOCK_STREAM); f != nil {
		l, err := net.FileListener(f)
		if err != nil {
			return nil, err
		}
		return newTCPSocket(s, l.(*net.TCPListener), inherited), nil
	}
	config, done := binder(rivals)
	l, err := config.ListenTCP(context.Background(), addr)
	if err != nil {
		done(nil)
		return nil, err
	}
	listener := l.(*net.TCPListener)
	done(listener)
	return newTCPSocket(s, listener, owned), nil
}

// ownership says whether a socket ends with us, or goes on to the next process.
type ownership bool

const (
	owned     ownership = false
	inherited ownership = true
)

// inherited returns the inherited socket of that address and type, or nil.
func (s *Server) inherited(addr netip.AddrPort, socketType int) *os.File {
	for _, f := range s.options.Inherited {
		var match bool
		_ = accept.Control(f, func(fd int) error { // what is no socket is no match
			t, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
			match = t == socketType && boundTo(fd, addr)
			return err
		})
		if match {
			return f
		}
	}
	return nil
}

func boundTo(fd int, addr netip.AddrPort) bool {
	switch name, _ := unix.Getsockname(fd); name := name.(type) {
	case *unix.SockaddrInet4:
		return name.Port == int(addr.Port()) && netip.AddrFrom4(name.Addr) == addr.Addr()
	case *unix.SockaddrInet6:
		return name.Port == int(addr.Port()) && netip.AddrFrom16(name.Addr) == addr.Addr().WithZone("")
	}
	return false
}

func setOption(c syscall.Conn, level, option, value int) error {
	return accept.Control(c, func(fd int) error { return unix.SetsockoptInt(fd, level, option, value) })
}

// explain words a failure to listen so that the reader knows what to do.
func explain(protocol portowner.Protocol, addr netip.AddrPort, err error) error {
	var errno syscall.Errno
	if errors.As(err, &errno) {
		err = errno
	}
	hint := ""
	switch {
	case errno == unix.EADDRINUSE:
		if owner, ok := portowner.Find(protocol, addr); ok {
			hint = fmt.Sprintf(": %v; %s", owner, owner.Advice())
		}
	case errno == unix.EACCES:
		hint = ": a low port needs root or CAP_NET_BIND_SERVICE"
	case errno == unix.EAFNOSUPPORT:
		hint = ": this kernel has no IPv6"
	case lookup.NeedsScope(addr.Addr()):
		hint = ": a link-local address needs an interface that exists, as in [fe80::1%eth0]:53"
	}
	return fmt.Errorf("cannot listen on %v (%s): %w%s", addr, protocol, err, hint)
}
