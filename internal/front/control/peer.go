package control

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/host/privilege"
)

// peer is the user and the primary group of a client.
type peer struct{ uid, gid uint32 }

func peerOf(conn net.Conn) (p peer, err error) {
	sc, ok := conn.(syscall.Conn)
	if !ok {
		return p, errors.ErrUnsupported
	}
	err = accept.Control(sc, func(fd int) error {
		cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			p = peer{cred.Uid, cred.Gid}
		}
		return err
	})
	return p, err
}

// mayRun goes by the group that was made for the daemon, and not by the one that it was
// started with, which people may have too.
func (p peer) mayRun(h handler) bool {
	return !h.root || p.uid == 0 || h.daemonGroup && int(p.gid) == privilege.DaemonUser().GID
}
