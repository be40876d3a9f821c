package llmnr

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/link"
)

// system adds the TCP that LLMNR needs.
type system interface {
	link.System
	listenTCP(ctx context.Context, family inet.Families) (net.Listener, error)
	dialTCP(ctx context.Context, local, remote netip.AddrPort) (net.Conn, error)
}

type kernel struct{ link.Kernel }

func (kernel) listenTCP(ctx context.Context, family inet.Families) (net.Listener, error) {
	config := net.ListenConfig{Control: stayOnLink}
	config.SetMultipathTCP(false) // its subflows would not keep the IP TTL
	return config.Listen(ctx, tcpNetwork(family), fmt.Sprint(":", port))
}

func (kernel) dialTCP(ctx context.Context, local, remote netip.AddrPort) (net.Conn, error) {
	dialer := net.Dialer{Control: stayOnLink}
	conn, err := dialer.DialTCP(ctx, tcpNetwork(inet.FamilyOf(remote.Addr())), local, remote)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func tcpNetwork(family inet.Families) string {
	if family == inet.IPv4 {
		return "tcp4"
	}
	return "tcp6"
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
