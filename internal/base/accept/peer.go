package accept

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// Peer is the user and the primary group that opened the other end of a Unix socket.
type Peer struct{ UID, GID uint32 }

// PeerOf asks the kernel for conn's peer.
func PeerOf(conn net.Conn) (p Peer, err error) {
	sc, ok := conn.(syscall.Conn)
	if !ok {
		return p, errors.ErrUnsupported
	}
	err = Control(sc, func(fd int) (err error) {
		p, err = SocketPeer(fd)
		return err
	})
	return p, err
}

// SocketPeer is PeerOf for a bare descriptor.
func SocketPeer(fd int) (Peer, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return Peer{}, err
	}
	return Peer{cred.Uid, cred.Gid}, nil
}

// Control calls f with c's descriptor, which is valid only during the call.
func Control(c syscall.Conn, f func(fd int) error) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = f(int(fd)) }); err != nil {
		return err
	}
	return inner
}
