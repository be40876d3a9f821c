package accept

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// PeerUID returns the user who opened the other end of a Unix socket.
func PeerUID(conn net.Conn) (uid uint32, err error) {
	sc, ok := conn.(syscall.Conn)
	if !ok {
		return 0, errors.ErrUnsupported
	}
	err = Control(sc, func(fd int) (err error) {
		uid, err = SocketPeerUID(fd)
		return err
	})
	return uid, err
}

// SocketPeerUID is PeerUID for a bare descriptor.
func SocketPeerUID(fd int) (uint32, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return cred.Uid, nil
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
