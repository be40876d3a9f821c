package stub

import (
	"context"
	"net"
	"net/netip"
	"runtime"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/wire"
)

const (
	// receiveBuffer holds a burst of about 2,500 queries. It is a limit, and
	// costs nothing while the queue is empty.
	receiveBuffer = 1 << 20
	// maxDrainBatches is more than a full receive buffer.
	maxDrainBatches = 256
	// batchesPerTurn take about 3 ms.
	batchesPerTurn = 16
)

// udpSocket reads queries in batches, and sends the replies that are ready in
// batches too.
type udpSocket struct {
	server    *Server
	addr      netip.AddrPort
	conn      *net.UDPConn
	raw       syscall.RawConn
	ownership ownership
	stopping  atomic.Bool
	workers   workerPool
}

func newUDPSocket(s *Server, addr netip.AddrPort, conn *net.UDPConn, t ownership) (*udpSocket, error) {
	raw, err := conn.SyscallConn()
	if err == nil && addr.Addr().IsUnspecified() {
		// A client accepts a reply only from the address that it asked.
		if addr.Addr().Is4() {
			err = setOption(conn, unix.SOL_IP, unix.IP_PKTINFO, 1)
		} else {
			err = setOption(conn, unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1)
		}
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	if setOption(conn, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		_ = conn.SetReadBuffer(receiveBuffer) // as much of it as rmem_max allows
	}
	u := &udpSocket{server: s, addr: addr, conn: conn, raw: raw, ownership: t}
	u.workers.socket = u
	return u, nil
}

// serve runs until stop, then finishes what it has and closes the socket.
func (u *udpSocket) serve() {
	b := newBatch(u.addr.Addr().IsUnspecified())
	// The poller is edge-triggered, and a short batch has emptied the queue, so
	// waiting needs no further read to fail first. Only stop ends this call.
	_ = u.raw.Read(func(fd uintptr) bool {
		for batches := 1; !u.stopping.Load(); batches++ {
			if !u.serveBatch(fd, b) {
				return false
			}
			if batches%batchesPerTurn == 0 {
				yield()
			}
		}
		return true
	})
	if u.ownership == owned {
		_ = u.raw.Control(func(fd uintptr) { u.drain(fd, b) })
	}
	u.workers.close()
	u.server.release(u)
}

// yield lets the rest of the process run under a load that leaves no pause. An
// ordinary system call wakes the runtime's monitor, which polls the other sockets.
func yield() {
	_, _, _ = unix.Syscall(unix.SYS_GETPID, 0, 0, 0)
	runtime.Gosched()
}

// stop makes serve finish. A socket of our own is first connected to itself: it
// can still send, but the kernel gives new queries to its successor, or refuses
// them, instead of queueing them where nobody reads.
func (u *udpSocket) stop() {
	if u.ownership == owned {
		_ = accept.Control(u.conn, func(fd int) error { // fails if the address never came to exist
			self, err := unix.Getsockname(fd)
			if err != nil {
				return err
			}
			return unix.Connect(fd, self)
		})
	}
	u.stopping.Store(true)
	_ = u.conn.SetReadDeadline(longAgo)
}

func (u *udpSocket) drain(fd uintptr, b *batch) {
	for range maxDrainBatches {
		if !u.serveBatch(fd, b) {
			return
		}
	}
}

// serveBatch answers one batch, and reports whether more may be queued.
func (u *udpSocket) serveBatch(fd uintptr, b *batch) (more bool) {
	n, errno := b.receive(fd)
	if errno != 0 {
		// These are reported once, in place of a datagram that may be there.
		return errno == unix.EINTR || errno == unix.ECONNREFUSED
	}
	s, now := u.server, clock.Now()
	s.count.udp.Add(uint64(n))
	for i := range n {
		msg, cut, from := b.datagram(i)
		if cut {
			msg = msg[:wire.HeaderLen] // which earns FORMERR
		} else if u.intercepted(msg, from) {
			continue
		}
		reply, q := s.answerNow(msg[:0], msg, origin{from.addr(), overUDP}, now)
		if q != nil {
			if s.pending.add(context.Background(), q) {
				u.workers.submit(job{q, *from})
				continue
			}
			reply = s.lateReply(msg[:0], q, &overloaded)
		}
		if reply != nil {
			b.queue(i, reply)
		}
	}
	u.send(fd, b)
	return n == batchSize
}

func (u *udpSocket) send(fd uintptr, b *batch) {
	if unsent := b.send(fd); unsent > 0 {
		u.server.count.unsent.Add(uint64(unsent))
	}
}
