// Package socket makes the UDP sockets of link-local protocols, which need
// each datagram's interface, destination and IP TTL.
package socket

import (
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
)

const (
	// hopLimit is what RFC 6762 section 11 asks for, on unicast too.
	hopLimit = 255
	// bufferSize holds the answers of a few hundred devices to one question, or the
	// announcements of as many printers. The kernel lowers it to net.core.rmem_max or
	// wmem_max.
	bufferSize = 1 << 20
)

// Join returns a socket that receives what is sent to group on one interface,
// and sends from the group's port. It is bound to the group's address, so it
// takes no unicast from another program on that port. One socket for each
// interface keeps clear of the kernel's limit of 20 memberships.
//
// The error matches unix.EADDRINUSE when the port's holder does not share it.
func Join(index int, group netip.AddrPort) (*Conn, error) {
	return open(group, index, true, func(fd int) error {
		if addr := group.Addr(); addr.Is4() {
			return unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: addr.As4(), Ifindex: int32(index)})
		}
		return unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: group.Addr().As16(), Interface: uint32(index)})
	})
}

// Unicast returns a socket that receives no multicast, on a port of every
// address of like's family. Port 0 picks an ephemeral one; any other is shared.
func Unicast(like netip.Addr, port uint16) (*Conn, error) {
	wildcard := netip.IPv6Unspecified()
	if like.Is4() {
		wildcard = netip.IPv4Unspecified()
	}
	return open(netip.AddrPortFrom(wildcard, port), 0, port != 0, func(int) error { return nil })
}

type option struct{ level, name, value int }

func open(local netip.AddrPort, index int, shared bool, join func(fd int) error) (*Conn, error) {
	family, options := unix.AF_INET6, []option{
		{unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, hopLimit},
		{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, hopLimit},
	}
	if local.Addr().Is4() {
		family, options = unix.AF_INET, []option{
			{unix.IPPROTO_IP, unix.IP_PKTINFO, 1},
			{unix.IPPROTO_IP, unix.IP_RECVTTL, 1},
			{unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, hopLimit},
			{unix.IPPROTO_IP, unix.IP_TTL, hopLimit},
		}
	}
	options = append(options, option{unix.SOL_SOCKET, unix.SO_RCVBUF, bufferSize}, option{unix.SOL_SOCKET, unix.SO_SNDBUF, bufferSize})
	if shared {
		// Other stacks set one or the other (RFC 6762 section 15.1).
		options = append(options, option{unix.SOL_SOCKET, unix.SO_REUSEADDR, 1}, option{unix.SOL_SOCKET, unix.SO_REUSEPORT, 1})
	}
	// By hand, since package net turns a bind to a group into one to the wildcard.
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a socket for %s: %w", local, err)
	}
	file := os.NewFile(uintptr(fd), local.String())
	c := &Conn{file: file, v4: family == unix.AF_INET}
	if !refuseOthersGroups(fd, c.v4) {
		c.wants = func(d inet.Datagram) bool {
			if local.Addr().IsMulticast() {
				return d.Link == index
			}
			return !d.Dest.IsMulticast()
		}
	}
	err = setOptions(fd, options)
	if err == nil {
		err = unix.Bind(fd, sockaddr(local, index))
	}
	if err == nil {
		err = join(fd)
	}
	if err == nil {
		c.raw, err = file.SyscallConn()
	}
	if err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("listen on %s: %w", local, err)
	}
	return c, nil
}

// refuseOthersGroups tries to keep out the multicast that other sockets have joined.
// IPV6_MULTICAST_ALL came with Linux 4.20, and emulated kernels may lack both.
func refuseOthersGroups(fd int, v4 bool) bool {
	if v4 {
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0) == nil
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0) == nil
}

func setOptions(fd int, options []option) error {
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return err
		}
	}
	return nil
}

func sockaddr(ap netip.AddrPort, index int) unix.Sockaddr {
	if ap.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: ap.Addr().As4(), Port: int(ap.Port())}
	}
	return &unix.SockaddrInet6{Addr: ap.Addr().As16(), Port: int(ap.Port()), ZoneId: uint32(index)}
}
