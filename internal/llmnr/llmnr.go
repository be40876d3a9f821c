// Package llmnr is Link-Local Multicast Name Resolution (RFC 4795), by which
// Windows machines find each other's single-label names.
package llmnr

import (
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/mdns"
	"dotlocal/internal/netlinks"
	"dotlocal/internal/wire"
)

const (
	port = 5355
	// LLMNR gives two of DNS's flags new meanings (section 2.1.1).
	flagConflict, flagTentative = wire.AA, wire.RD
	// A query is sent at most three times (section 2.7).
	transmissions = 3
	// recordTTL is the default of section 2.8.
	recordTTL = 30
	// maxTCPMessage holds a few hundred addresses.
	maxTCPMessage = 8 << 10
	tcpTimeout    = 2 * time.Second
)

func group(family mdns.Families) netip.AddrPort {
	if family == mdns.IPv4 {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{224, 0, 0, 252}), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 13: 1, 15: 3}), port)
}

func linksOf(interfaces []netlinks.Interface) []mdns.Link {
	var links []mdns.Link
	for _, i := range interfaces {
		l := mdns.Link{Index: i.Index, Name: i.Name, MTU: i.MTU, Addrs: i.Addrs, Epoch: i.Epoch}
		for _, p := range i.Addrs {
			l.Families |= mdns.FamilyOf(p.Addr())
		}
		links = append(links, l)
	}
	return links
}

func hasAddr(l *mdns.Link, addr netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
}

// parse drops what section 2.1.1 says to discard.
func parse(data []byte) (wire.Message, bool) {
	m, err := wire.Parse(data)
	if err != nil || m.Opcode != wire.OpcodeQuery || m.Rcode != wire.NoError || len(m.Questions) != 1 {
		return m, false
	}
	return m, m.Flags.Has(wire.QR) || len(m.Answers)+len(m.Authority) == 0
}

func isReplyTo(m *wire.Message, id uint16, q wire.Question) bool {
	got := m.Questions[0]
	return m.Flags.Has(wire.QR) && m.ID == id && got.Type == q.Type && got.Class == q.Class && got.Name.Equal(q.Name)
}

func packQuery(id uint16, flags wire.Flags, q wire.Question, additional ...wire.Record) []byte {
	const smallestLimit = 512
	m := wire.Message{Header: wire.Header{ID: id, Flags: flags}, Questions: []wire.Question{q}, Additional: additional}
	return m.Pack(nil, smallestLimit)
}

// stayOnLink gives a TCP socket an IP TTL of 1, so that no connection can be made
// across a router (section 2.5).
func stayOnLink(network, _ string, c syscall.RawConn) error {
	level, option := unix.IPPROTO_IP, unix.IP_TTL
	if strings.HasSuffix(network, "6") {
		level, option = unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS
	}
	var err error
	if closed := c.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, 1) }); closed != nil {
		return closed
	}
	return err
}

func writeTCP(w io.Writer, message []byte) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...))
	return err
}

func readTCP(r io.Reader) (wire.Message, bool) {
	var size uint16
	if err := binary.Read(r, binary.BigEndian, &size); err != nil || size > maxTCPMessage {
		return wire.Message{}, false
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(r, data); err != nil {
		return wire.Message{}, false
	}
	return parse(data)
}
