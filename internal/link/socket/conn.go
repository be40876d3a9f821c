package socket

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
)

// Conn is a UDP socket of one family.
type Conn struct {
	file *os.File
	raw  syscall.RawConn
	v4   bool
	// wants, if not nil, does the filtering that the kernel would not.
	wants func(inet.Datagram) bool
}

type buffer struct {
	data    [9216]byte
	control [128]byte
}

// buffers are shared, so that an idle socket holds none.
var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Serve calls handle for each datagram until c is closed.
func (c *Conn) Serve(handle func(inet.Datagram)) {
	var buf *buffer
	var d inet.Datagram
	receive := func(fd uintptr) bool {
		buf, _ = buffers.Get().(*buffer)
		n, controlLen, _, from, err := unix.Recvmsg(int(fd), buf.data[:], buf.control[:], 0)
		if err != nil {
			buffers.Put(buf)
			buf = nil
			return !errors.Is(err, unix.EAGAIN)
		}
		d = describe(from, buf.control[:controlLen])
		d.Data = buf.data[:n]
		return true
	}
	// handle runs outside Read, so that Close does not wait for it.
	for c.raw.Read(receive) == nil {
		if buf != nil {
			if c.wants == nil || c.wants(d) {
				handle(d)
			}
			buffers.Put(buf)
			buf, d = nil, inet.Datagram{}
		}
	}
}

// describe leaves Link 0, which no interface has, if the kernel's data is unreadable.
func describe(from unix.Sockaddr, control []byte) (d inet.Datagram) {
	switch from := from.(type) {
	case *unix.SockaddrInet4:
		var m ipv4.ControlMessage
		_ = m.Parse(control)
		d.Source, d.Link, d.HopLimit = netip.AddrPortFrom(netip.AddrFrom4(from.Addr), uint16(from.Port)), m.IfIndex, m.TTL
		d.Dest, _ = netip.AddrFromSlice(m.Dst.To4())
	case *unix.SockaddrInet6:
		var m ipv6.ControlMessage
		_ = m.Parse(control)
		d.Source, d.Link, d.HopLimit = netip.AddrPortFrom(netip.AddrFrom16(from.Addr), uint16(from.Port)), m.IfIndex, m.HopLimit
		d.Dest, _ = netip.AddrFromSlice(m.Dst)
	}
	return d
}

// Send transmits data on an interface, from the kernel's choice of address
// unless from is valid. It never waits: a full queue is an error.
func (c *Conn) Send(index int, from netip.Addr, to netip.AddrPort, data []byte) error {
	var control []byte
	if source := net.IP(from.AsSlice()); c.v4 {
		control = (&ipv4.ControlMessage{IfIndex: index, Src: source}).Marshal()
	} else {
		control = (&ipv6.ControlMessage{IfIndex: index, Src: source}).Marshal()
	}
	flags := 0
	if inet.IsLinkLocal4(from) || inet.IsLinkLocal4(to.Addr()) {
		flags = unix.MSG_DONTROUTE // never to a router (RFC 3927 section 2.7)
	}
	var err error
	if closed := c.raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), data, control, sockaddr(to, index), flags) }); closed != nil {
		return closed
	}
	return err
}

// Close ends Serve.
func (c *Conn) Close() { _ = c.file.Close() }
