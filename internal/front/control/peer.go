package control

import (
	"dotlocal/internal/base/accept"
	"dotlocal/internal/host/privilege"
)

// mayRun goes by the group that was made for the daemon, and not by the one that it was
// started with, which people may have too.
func mayRun(p accept.Peer, h handler) bool {
	return !h.root || p.UID == 0 || h.daemonGroup && int(p.GID) == privilege.DaemonUser().GID
}
