package nss

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
)

// A socket is a non-blocking descriptor outside the runtime's poller. Its
// calls cannot block, so they are made raw, without telling the scheduler.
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

// letClientSend gives up the CPU once if nothing has arrived: on a single one,
// the client's connect wakes us before it can send.
func (s socket) letClientSend() {
	var b byte
	if _, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s), uintptr(unsafe.Pointer(&b)), 1, unix.MSG_PEEK, 0, 0); errno == unix.EAGAIN {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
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
	peer, err := accept.SocketPeer(int(s))
	return peer.UID, err
}
