package netlink

import (
	"errors"

	"golang.org/x/sys/unix"
)

// MayExist is false if the kernel says that no interface has the index. It costs one
// ioctl, however many interfaces there are.
func MayExist(index int) bool {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true
	}
	defer func() { _ = unix.Close(fd) }()
	var request unix.Ifreq
	request.SetUint32(uint32(index))
	return !errors.Is(unix.IoctlIfreq(fd, unix.SIOCGIFNAME, &request), unix.ENODEV)
}
