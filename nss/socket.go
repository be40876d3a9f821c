package nss

import (
	"fmt"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A socket is a non-blocking descriptor outside the runtime's poller. Its
// calls cannot block, so they are made raw: an ordinary system call would wake
// the runtime's monitor thread, which costs more than the whole lookup.
type socket uintptr

func (s socket) accept() (socket, unix.Errno) {
	fd, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, uintptr(s), 0, 0, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
	return socket(fd), errno
}

// receive returns what has arrived, which may be nothing yet.
func (s socket) receive(b []byte) (n int, open bool) {
	got, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(s), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	if errno != 0 {
		return 0, errno == unix.EAGAIN
	}
	return int(got), got > 0
}

// send ignores errors: every reply fits the socket's buffer, so the only
// failure is a client that has gone.
func (s socket) send(b []byte) {
	if len(b) > 0 {
		_, _, _ = unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_NOSIGNAL, 0, 0)
	}
}

func (s socket) close() { _, _, _ = unix.RawSyscall(unix.SYS_CLOSE, uintptr(s), 0, 0) }

func (s socket) peerUser() (uid uint32, err error) {
	cred, err := unix.GetsockoptUcred(int(s), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return cred.Uid, nil
}

// pollable returns a copy of the listener's descriptor on which one can wait
// without accepting; a net.Listener allows no such thing.
func pollable(ln net.Listener) (*os.File, error) {
	conn, ok := ln.(syscall.Conn)
	if !ok || ln.Addr().Network() != "unix" {
		return nil, fmt.Errorf("%s is not a Unix stream socket", ln.Addr())
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var dup int
	var dupErr error
	if err := raw.Control(func(fd uintptr) { dup, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }); err != nil {
		return nil, err
	}
	if dupErr != nil {
		return nil, os.NewSyscallError("fcntl", dupErr)
	}
	return os.NewFile(uintptr(dup), ln.Addr().String()), nil
}
