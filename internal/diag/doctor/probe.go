package doctor

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/socket"
)

const (
	// probeWait outlasts the delay of a shared answer, up to 500 ms (RFC 6762 section 6).
	probeWait = 700 * time.Millisecond
	// settleWait is the time allowed for a packet on the wire to reach our reader.
	settleWait = 2 * time.Second
	settlePoll = 20 * time.Millisecond
	maxDevices = 4096
	// tapSize bytes of a packet reach to the end of an IPv4 source.
	tapSize = 16
)

// anyService is answered by every device that offers one (RFC 6763 section 9).
var anyService = wire.MustName("_services._dns-sd._udp.local")

// probe is one query on one link, in one family.
//
// Silence alone proves nothing, since the link may have no devices. But the
// kernel loops our own multicast back through the input chain of the firewall,
// and root can also see what arrives before that chain does.
type probe struct {
	link     netlink.Interface
	family   inet.Families
	oneShot  bool
	portHeld bool
	err      error
	// onWire says that another machine's packet reached the interface.
	onWire bool
	// unrouted is that packet's source instead, if no route leads back to it.
	unrouted netip.Addr

	mu     sync.Mutex
	echoed bool
	heard  map[netip.Addr]bool
}

func (p *probe) familyName() string {
	if p.family == inet.IPv4 {
		return "IPv4"
	}
	return "IPv6"
}

func (p *probe) blocked() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err == nil && len(p.heard) == 0 && (p.onWire || !p.oneShot && !p.echoed)
}

func probeLink(ctx context.Context, link netlink.Interface, m config.MDNS, oneShot bool) []*probe {
	var families inet.Families
	for _, prefix := range link.Addrs {
		if is4 := prefix.Addr().Is4(); is4 && m.IPv4 || !is4 && m.IPv6 {
			families |= inet.FamilyOf(prefix.Addr())
		}
	}
	var probes []*probe
	var running sync.WaitGroup
	for _, family := range families.Each() {
		p := &probe{link: link, family: family, oneShot: oneShot, heard: map[netip.Addr]bool{}}
		probes = append(probes, p)
		running.Go(func() { p.run(ctx) })
	}
	running.Wait()
	return probes
}

func (p *probe) run(ctx context.Context) {
	group := mdns.Group(p.family)
	var conn *socket.Conn
	if !p.oneShot {
		conn, p.err = socket.Join(p.link.Index, group)
		p.portHeld = errors.Is(p.err, unix.EADDRINUSE)
	}
	p.oneShot = p.oneShot || p.portHeld
	if p.oneShot {
		conn, p.err = socket.Unicast(group.Addr(), 0)
	}
	if p.err != nil {
		return
	}
	var reader sync.WaitGroup
	defer reader.Wait()
	defer conn.Close()
	reader.Go(func() { conn.Serve(p.receive) })
	tap, tapErr := p.openTap()
	if tapErr == nil {
		defer unix.Close(tap)
	}
	query := wire.NewMulticastBuilder(wire.Header{}, mdns.MaxPacket)
	query.AddQuestions(wire.NewQuestion(anyService, wire.TypePTR))
	p.err = conn.Send(p.link.Index, netip.Addr{}, group, query.Finish())
	if p.err != nil {
		return
	}
	pause(ctx, probeWait)
	if tapErr == nil {
		var header [tapSize]byte
		_, err := unix.Read(tap, header[:])
		p.onWire = err == nil && !p.noteUnrouted(header)
	}
	for end := time.Now().Add(settleWait); p.blocked() && time.Now().Before(end) && ctx.Err() == nil; {
		pause(ctx, settlePoll)
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (p *probe) receive(d inet.Datagram) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch source := d.Source.Addr(); {
	case d.Link != p.link.Index:
	case slices.ContainsFunc(p.link.Addrs, func(own netip.Prefix) bool { return own.Addr() == source }):
		p.echoed = true
	case len(p.heard) < maxDevices:
		p.heard[source] = true
	}
}

// openTap returns a packet socket that gets what the probe's socket should. It
// needs CAP_NET_RAW.
func (p *probe) openTap() (int, error) {
	// With no protocol it receives nothing until it is bound, with its filter.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	protocol := uint16(unix.ETH_P_IPV6)
	if p.family == inet.IPv4 {
		protocol = unix.ETH_P_IP
	}
	filter := p.tapFilter()
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
	if err == nil {
		networkOrder := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol))
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder, Ifindex: p.link.Index})
	}
	if err != nil {
		_ = unix.Close(fd)
	}
	return fd, err
}

// tapFilter matches UDP from port 5353, with no IP options: to the group, or for a
// one-shot query a reply to ours, which repeats its question.
func (p *probe) tapFilter() []unix.SockFilter {
	type field struct {
		size          uint16
		offset, value uint32
	}
	protocolAt, udpAt := uint32(6), uint32(40)
	if p.family == inet.IPv4 {
		protocolAt, udpAt = 9, 20
	}
	const udpHeader, questionCountAt = 8, 4
	fields := []field{{unix.BPF_B, protocolAt, unix.IPPROTO_UDP}, {unix.BPF_H, udpAt, mdns.Port}}
	bytesAt := func(offset uint32, want []byte) {
		for i, b := range want {
			fields = append(fields, field{unix.BPF_B, offset + uint32(i), uint32(b)})
		}
	}
	if group := mdns.Group(p.family).Addr().AsSlice(); p.oneShot {
		fields = append(fields, field{unix.BPF_H, udpAt + udpHeader + questionCountAt, 1})
		bytesAt(udpAt+udpHeader+wire.HeaderLen, anyService.Append(nil))
	} else {
		fields = append(fields, field{unix.BPF_H, udpAt + 2, mdns.Port})
		bytesAt(udpAt-uint32(len(group)), group)
	}
	var filter []unix.SockFilter
	for _, f := range fields {
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_LD | unix.BPF_ABS | f.size, K: f.offset},
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: f.value, Jt: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		)
	}
	return append(filter, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: tapSize})
}
