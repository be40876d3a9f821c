package stub

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ReturnPath leads back to a UDP client, from the address that it asked. It may be
// kept, and works for as long as the server listens on that address.
type ReturnPath struct {
	socket *udpSocket
	peer   peer
}

// AddrPort returns the client's address, without a zone, and its port.
func (p ReturnPath) AddrPort() netip.AddrPort {
	port := (*[2]byte)(unsafe.Pointer(&p.peer.name.Port)) // in network order, at the same place in both families
	return netip.AddrPortFrom(p.peer.addr(), be.Uint16(port[:]))
}

// Send sends a datagram that is not empty, or drops it. It never waits.
func (p ReturnPath) Send(msg []byte) {
	data := iovec(msg)
	h := p.peer.header(&data)
	_ = p.socket.raw.Control(func(fd uintptr) {
		if _, _, errno := unix.Syscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&h)), unix.MSG_DONTWAIT); errno != 0 {
			p.socket.server.count.unsent.Add(1)
		}
	})
}

// intercepted reports whether Options.Intercept has taken msg.
func (u *udpSocket) intercepted(msg []byte, from *peer) bool {
	s := u.server
	return s.options.Intercept != nil && s.Allows(from.addr()) && s.options.Intercept(msg, ReturnPath{u, *from})
}
