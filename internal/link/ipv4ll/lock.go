package ipv4ll

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"

	"dotlocal/internal/base/accept"
)

// lock keeps a second process off the link. It is an abstract socket, because that
// belongs to the network namespace as the link does, and leaves no file.
func lock(ctx context.Context, link string) (unlock func(), err error) {
	name := "@dotlocal/ipv4ll/" + link
	ln, err := net.Listen("unix", name)
	if err == nil {
		var serving sync.WaitGroup
		// It must outlast the cleaning up that follows ctx's end.
		serving.Go(func() { accept.Loop(context.WithoutCancel(ctx), ln, func(c net.Conn) { _ = c.Close() }) })
		return func() { _ = ln.Close(); serving.Wait() }, nil
	}
	if isHeldByOurs(name) {
		return nil, fmt.Errorf("dotlocal ipv4ll already runs on %s", link)
	}
	// Any user can take such a name, and must not keep the link without an address.
	slog.Warn("cannot keep a second dotlocal ipv4ll off the link", "error", err)
	return func() {}, nil
}

func isHeldByOurs(name string) bool {
	conn, err := net.Dial("unix", name)
	if err != nil {
		return false
	}
	defer conn.Close()
	const firstDynamic, lastDynamic = 61184, 65519 // what systemd gives the unit
	peer, err := accept.PeerOf(conn)
	return err == nil && (peer.UID == 0 || int(peer.UID) == os.Geteuid() || firstDynamic <= peer.UID && peer.UID <= lastDynamic)
}
