package stub

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batchSize is where a larger batch stops saving time.
const batchSize = 32

// peer is the way back to a UDP client, in the kernel's own forms.
type peer struct {
	name    unix.RawSockaddrInet6 // or a RawSockaddrInet4
	nameLen uint32
	// control has the address that was asked, on a wildcard socket.
	control struct {
		unix.Cmsghdr
		info unix.Inet6Pktinfo // or an Inet4Pktinfo
	}
}

func (p *peer) addr() netip.Addr {
	if p.name.Family == unix.AF_INET {
		return netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&p.name)).Addr)
	}
	return netip.AddrFrom16(p.name.Addr).Unmap()
}

// prepareReply makes the destination of a query the source of its reply, and
// leaves the interface to routing. The kernel refuses a broadcast or multicast
// source, so such queries get no reply.
func (p *peer) prepareReply() {
	switch {
	case p.control.Level == unix.SOL_IP && p.control.Type == unix.IP_PKTINFO:
		info := (*unix.Inet4Pktinfo)(unsafe.Pointer(&p.control.info))
		*info = unix.Inet4Pktinfo{Spec_dst: info.Addr}
	case p.control.Level == unix.SOL_IPV6 && p.control.Type == unix.IPV6_PKTINFO:
		if !netip.AddrFrom16(p.control.info.Addr).IsLinkLocalUnicast() {
			p.control.info.Ifindex = 0
		}
	default:
		p.control.Len = 0
	}
}

// header returns the header that sends data to p.
func (p *peer) header(data *unix.Iovec) unix.Msghdr {
	h := unix.Msghdr{Name: (*byte)(unsafe.Pointer(&p.name)), Namelen: p.nameLen, Iov: data, Iovlen: 1}
	if p.control.Len != 0 {
		h.Control = (*byte)(unsafe.Pointer(&p.control))
		h.SetControllen(int(p.control.Len))
	}
	return h
}

func iovec(b []byte) unix.Iovec {
	v := unix.Iovec{Base: &b[0]}
	v.SetLen(len(b))
	return v
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	n uint32
}

// batch is the memory for recvmmsg and sendmmsg. A reply is written over its
// query. x/net's batches would allocate an address for each datagram. The
// calls never block, so they are raw: the scheduler need not hear of them.
type batch struct {
	wildcard        bool
	received        int
	queued          int
	in, out         [batchSize]mmsghdr
	inData, outData [batchSize]unix.Iovec
	peers           [batchSize]peer
	buffers         *[batchSize][ednsSize]byte
}

func newBatch(wildcard bool) *batch {
	b := &batch{wildcard: wildcard, buffers: new([batchSize][ednsSize]byte)}
	for i := range b.in {
		b.inData[i] = iovec(b.buffers[i][:])
		b.in[i].Msghdr = b.peers[i].header(&b.inData[i])
		if wildcard {
			b.in[i].Control = (*byte)(unsafe.Pointer(&b.peers[i].control))
		}
		b.reset(i)
	}
	return b
}

// reset restores the sizes that the kernel overwrites.
func (b *batch) reset(i int) {
	b.in[i].Namelen = unix.SizeofSockaddrInet6
	if b.wildcard {
		b.in[i].SetControllen(int(unsafe.Sizeof(b.peers[i].control)))
	}
}

// receive reads the datagrams that are queued, up to batchSize.
func (b *batch) receive(fd uintptr) (int, unix.Errno) {
	for i := range b.received {
		b.reset(i)
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&b.in)), batchSize, unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		n = 0
	}
	b.received = int(n)
	return b.received, errno
}

// datagram returns what was received at i, and whether it was too long to fit.
func (b *batch) datagram(i int) (msg []byte, cut bool, from *peer) {
	h, from := &b.in[i], &b.peers[i]
	from.nameLen = h.Namelen
	if h.Controllen == 0 {
		from.control.Len = 0
	} else {
		from.prepareReply()
	}
	return b.buffers[i][:h.n], h.Flags&unix.MSG_TRUNC != 0, from
}

// queue adds the reply to datagram i to those that send will send.
func (b *batch) queue(i int, reply []byte) {
	b.outData[b.queued] = iovec(reply)
	b.out[b.queued].Msghdr = b.peers[i].header(&b.outData[b.queued])
	b.queued++
}

// send sends the queued replies, and returns how many the kernel refused. One
// that fails, for want of a route or of room, does not hold up the others.
func (b *batch) send(fd uintptr) (unsent int) {
	for next := 0; next < b.queued; {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&b.out[next])), uintptr(b.queued-next), unix.MSG_DONTWAIT, 0, 0)
		if errno != 0 {
			n = 1
			unsent++
		}
		next += int(n)
	}
	b.queued = 0
	return unsent
}
