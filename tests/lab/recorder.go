package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// A Packet is a UDP datagram seen on a link. Of a fragmented IPv4 datagram only
// the first piece is recorded, and of an IPv6 one nothing.
type Packet struct {
	// At is when the kernel saw it, however late the recorder ran.
	At       time.Time
	From, To netip.AddrPort
	HopLimit int
	Payload  []byte
	// Msg is nil unless the payload is a DNS message.
	Msg *dns.Msg
}

// Packets is a recording, oldest first.
type Packets []Packet

// Where returns the packets for which keep is true.
func (ps Packets) Where(keep func(Packet) bool) Packets {
	return slices.DeleteFunc(slices.Clone(ps), func(p Packet) bool { return !keep(p) })
}

// From returns the packets that came from the addresses h was given.
func (ps Packets) From(h *Host) Packets {
	return ps.Where(func(p Packet) bool {
		return slices.ContainsFunc(h.NICs, func(n *NIC) bool {
			return slices.Contains([]netip.Addr{n.V4, n.V6, n.LinkLocal}, p.From.Addr())
		})
	})
}

// Multicast returns the packets that were sent to any group.
func (ps Packets) Multicast() Packets {
	return ps.Where(func(p Packet) bool { return p.To.Addr().IsMulticast() })
}

// Asking returns the queries about domain or a name below it.
func (ps Packets) Asking(domain string) Packets {
	return ps.Where(func(p Packet) bool {
		return p.Msg != nil && !p.Msg.Response &&
			slices.ContainsFunc(p.Msg.Question, func(q dns.Question) bool { return below(domain, q.Name) })
	})
}

// String describes the packet for a failure message.
func (p Packet) String() string {
	return p.At.Format("15:04:05.000 ") + p.From.String() + " > " + p.To.String() + "\n" + p.Msg.String()
}

// A Recorder sees every UDP packet on a link, unicast included.
type Recorder struct {
	t      T
	socket syscall.RawConn

	mu      sync.Mutex
	buf     [1 << 16]byte
	packets Packets
}

// Record starts recording the link.
func (l *Link) Record() *Recorder {
	l.t.Helper()
	var fd int
	must(l.t, "record the link", l.ns.do(func() (err error) {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20) != nil { // Takes real root.
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 16<<20)
		}
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
			unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP,
				&unix.PacketMreq{Ifindex: bridgeIndex, Type: unix.PACKET_MR_PROMISC}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: bridgeIndex}),
		)
	}))
	file := os.NewFile(uintptr(fd), "recorder")
	socket, err := file.SyscallConn()
	must(l.t, "record the link", err)
	r := &Recorder{t: l.t, socket: socket}
	var reader sync.WaitGroup
	reader.Go(func() {
		_ = socket.Read(func(fd uintptr) bool { // Until the file is closed.
			r.drain(fd)
			return false
		})
	})
	l.t.Cleanup(func() {
		_ = file.Close()
		reader.Wait()
	})
	return r
}

// Packets returns all that has crossed the link so far.
func (r *Recorder) Packets() Packets {
	_ = r.socket.Control(r.drain)
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.packets)
}

// AwaitPause waits for a responder to have spoken and then paused for longer
// than the second in which it will not repeat a record (RFC 6762 section 6).
func (r *Recorder) AwaitPause(responder *Host) {
	r.t.Helper()
	Eventually(r.t, responder.Name+" to pause", func() bool {
		sent := r.Packets().From(responder)
		return len(sent) > 0 && time.Since(sent[len(sent)-1].At) > 1100*time.Millisecond
	})
}

func (r *Recorder) drain(fd uintptr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	const timespecSize = 16
	control := make([]byte, unix.CmsgSpace(timespecSize))
	for {
		n, _, _, _, err := unix.Recvmsg(int(fd), r.buf[:], control, 0)
		if err != nil {
			return
		}
		if len(r.packets) == maxRecorded {
			continue
		}
		if p, ok := parseDatagram(r.buf[:n]); ok {
			stamp := control[unix.CmsgLen(0):]
			p.At = time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:])))
			r.packets = append(r.packets, p)
		}
	}
}

// parseDatagram reads an IP packet that holds UDP.
func parseDatagram(ip []byte) (p Packet, ok bool) {
	const udpHeaderLen = 8
	var source, destination, udp []byte
	if h, err := ipv4.ParseHeader(ip); err == nil && h.Version == 4 && h.Protocol == unix.IPPROTO_UDP && h.FragOff == 0 {
		source, destination, udp, p.HopLimit = h.Src.To4(), h.Dst.To4(), ip[h.Len:], h.TTL
	} else if h, err := ipv6.ParseHeader(ip); err == nil && h.Version == 6 && h.NextHeader == unix.IPPROTO_UDP {
		source, destination, udp, p.HopLimit = h.Src, h.Dst, ip[ipv6.HeaderLen:], h.HopLimit
	}
	if len(udp) < udpHeaderLen {
		return p, false
	}
	from, _ := netip.AddrFromSlice(source)
	to, _ := netip.AddrFromSlice(destination)
	p.From = netip.AddrPortFrom(from, binary.BigEndian.Uint16(udp))
	p.To = netip.AddrPortFrom(to, binary.BigEndian.Uint16(udp[2:]))
	p.Payload = bytes.Clone(udp[udpHeaderLen:])
	if m := new(dns.Msg); m.Unpack(p.Payload) == nil {
		p.Msg = m
	}
	return p, true
}
