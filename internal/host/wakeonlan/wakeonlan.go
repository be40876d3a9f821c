// Package wakeonlan reads whether an interface will wake the machine, as ethtool does.
package wakeonlan

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Settings concern the magic packet. The other ways to wake are of no use to a proxy.
type Settings struct {
	Supported, Enabled bool
	// Password is the SecureOn one, if the interface asks for that.
	Password []byte
}

// wakeMagicSecure is WAKE_MAGICSECURE, which package unix lacks.
const wakeMagicSecure = 1 << 6

// wolInfo is struct ethtool_wolinfo.
type wolInfo struct {
	cmd, supported, enabled uint32
	password                [6]byte
}

// request is struct ifreq with a pointer, and at least its size.
type request struct {
	name [unix.IFNAMSIZ]byte
	data *wolInfo
	_    [16]byte
}

// Read needs CAP_NET_ADMIN.
func Read(name string) (Settings, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return Settings{}, fmt.Errorf("open a socket: %w", err)
	}
	defer unix.Close(fd)
	req := request{data: &wolInfo{cmd: unix.ETHTOOL_GWOL}}
	copy(req.name[:unix.IFNAMSIZ-1], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&req)))
	if errno != 0 && !errors.Is(errno, unix.EOPNOTSUPP) {
		return Settings{}, errno
	}
	return req.data.settings(), nil
}

func (w *wolInfo) settings() Settings {
	const magic = unix.WAKE_MAGIC | wakeMagicSecure
	s := Settings{Supported: w.supported&magic != 0, Enabled: w.enabled&magic != 0}
	if w.enabled&wakeMagicSecure != 0 {
		s.Password = w.password[:]
	}
	return s
}
