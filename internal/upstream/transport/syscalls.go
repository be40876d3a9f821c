package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// None of the calls made for each query can block, so they are raw: the
// scheduler is not told, and never hands the processor to another thread.

func result(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func rawConnect(fd int, addr unsafe.Pointer, size uintptr) error {
	_, err := result(unix.RawSyscall(unix.SYS_CONNECT, uintptr(fd), uintptr(addr), size))
	return err
}

// bind ties a socket that has no interface yet to d's. That takes no privilege
// from Linux 5.7 on. An older kernel refuses, and its routing table then decides.
func (d Destination) bind(fd int) error {
	if d.Link == 0 {
		return nil
	}
	err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, d.Link)
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOPROTOOPT) {
		return nil
	}
	return err
}

func (d Destination) connect(fd int) error {
	if err := d.bind(fd); err != nil {
		return err
	}
	to := d.Addr
	scope, err := scopeOf(fd, to.Addr())
	if err != nil {
		return err
	}
	var port [2]byte
	be.PutUint16(port[:], to.Port())
	if to.Addr().Is4() {
		sa := unix.RawSockaddrInet4{Family: unix.AF_INET, Port: binary.NativeEndian.Uint16(port[:]), Addr: to.Addr().As4()}
		return rawConnect(fd, unsafe.Pointer(&sa), unix.SizeofSockaddrInet4)
	}
	sa := unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: binary.NativeEndian.Uint16(port[:]), Addr: to.Addr().As16(), Scope_id: scope}
	return rawConnect(fd, unsafe.Pointer(&sa), unix.SizeofSockaddrInet6)
}

// disconnect makes a socket forget its peer, its own address, its port and its
// interface.
func disconnect(fd int) error {
	sa := unix.RawSockaddrInet4{Family: unix.AF_UNSPEC}
	return rawConnect(fd, unsafe.Pointer(&sa), unix.SizeofSockaddrInet4)
}

func write(fd int, msg []byte) error {
	_, err := result(unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&msg[0])), uintptr(len(msg)), 0, 0, 0))
	return err
}

func read(fd int, buf []byte) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)), 0, 0, 0))
}

func pollNow(epoll int, events []unix.EpollEvent) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0))
}

// scopeOf returns the index of the interface in addr's zone, asking through any
// socket fd. It is looked up each time, since the interface may have been made
// anew; package net would remember the old index for a minute.
func scopeOf(fd int, addr netip.Addr) (uint32, error) {
	zone := addr.Zone()
	if zone == "" || !addr.IsLinkLocalUnicast() {
		return 0, nil
	}
	req, err := unix.NewIfreq(zone)
	if err == nil {
		if err = unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, req); err == nil {
			return req.Uint32(), nil
		}
	}
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil {
		return uint32(index), nil
	}
	return 0, fmt.Errorf("interface %s: %w", zone, err)
}

// dialAddress returns to in the form for net.Dial, with its zone as a number.
func dialAddress(to netip.AddrPort) (string, error) {
	if to.Addr().Zone() == "" {
		return to.String(), nil
	}
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", fmt.Errorf("socket: %w", err)
	}
	defer func() { _ = unix.Close(fd) }()
	scope, err := scopeOf(fd, to.Addr())
	return netip.AddrPortFrom(to.Addr().WithZone(strconv.FormatUint(uint64(scope), 10)), to.Port()).String(), err
}
