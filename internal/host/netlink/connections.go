package netlink

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Connection is a TCP connection, or a UDP socket that has a peer.
type Connection struct {
	family, protocol uint8
	id               [48]byte // a struct inet_diag_sockid
}

// ConnectionsFrom returns the connections whose local end is an IPv4 address.
func ConnectionsFrom(addr netip.Addr) ([]Connection, error) {
	conn, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return nil, fmt.Errorf("list connections: %w", err)
	}
	defer conn.Close()
	var found []Connection
	for _, c := range []Connection{
		{family: unix.AF_INET, protocol: unix.IPPROTO_TCP}, {family: unix.AF_INET6, protocol: unix.IPPROTO_TCP},
		{family: unix.AF_INET, protocol: unix.IPPROTO_UDP}, {family: unix.AF_INET6, protocol: unix.IPPROTO_UDP},
	} {
		messages, err := conn.Execute(c.request(unix.SOCK_DIAG_BY_FAMILY, netlink.Dump))
		// Some kernels are built to list TCP alone.
		if err != nil && (c.protocol == unix.IPPROTO_TCP || !errors.Is(err, unix.ENOENT)) {
			return nil, fmt.Errorf("list connections: %w", err)
		}
		for _, m := range messages {
			const idAt = 4 // in a struct inet_diag_msg
			if len(m.Data) > idAt && copy(c.id[:], m.Data[idAt:]) == len(c.id) && c.local() == addr {
				found = append(found, c)
			}
		}
	}
	return found, nil
}

func (c Connection) local() netip.Addr {
	const at = 4 // after the ports
	if c.family == unix.AF_INET {
		return addrOf(c.id[at : at+4])
	}
	return addrOf(c.id[at : at+16])
}

// request makes a struct inet_diag_req_v2.
func (c Connection) request(kind netlink.HeaderType, flags netlink.HeaderFlags) netlink.Message {
	const connected = ^uint32(1<<unix.BPF_TCP_LISTEN | 1<<unix.BPF_TCP_TIME_WAIT | 1<<unix.BPF_TCP_CLOSE)
	header := binary.NativeEndian.AppendUint32([]byte{c.family, c.protocol, 0, 0}, connected)
	return request(kind, flags, append(header, c.id[:]...), func(*netlink.AttributeEncoder) {})
}

// Reset aborts c, and tells a TCP peer. It takes CAP_NET_ADMIN, and a kernel
// with CONFIG_INET_DIAG_DESTROY.
func (c Connection) Reset() error {
	conn, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Execute(c.request(unix.SOCK_DESTROY, netlink.Acknowledge))
	return unless(err, unix.ENOENT)
}
