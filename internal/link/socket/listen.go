package socket

import (
	"io"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

// Listen returns a socket of like's family that has a port to itself, on one interface
// only, and that port. Port 0 picks an ephemeral one.
func Listen(device string, like netip.Addr, port uint16) (*Conn, uint16, error) {
	wildcard := netip.IPv6Unspecified()
	if like.Is4() {
		wildcard = netip.IPv4Unspecified()
	}
	conn, err := open(netip.AddrPortFrom(wildcard, port), 0, false, func(fd int) error {
		local, err := unix.Getsockname(fd)
		if err != nil {
			return err
		}
		port = describe(local, nil).Source.Port()
		return unix.BindToDevice(fd, device)
	})
	return conn, port, err
}

// Membership keeps an interface in an IPv6 group until it is closed. Its socket has no
// port, and so receives nothing.
func Membership(index int, group netip.Addr) (io.Closer, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), group.String())
	if err := unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(index)}); err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}
