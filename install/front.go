package install

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
)

// managers write resolv.conf from sources that the daemon follows or that
// outlive them, and name themselves in a comment.
var managers = []string{"networkmanager", "resolvconf", "dhcpcd", "dhclient", "systemd-resolved", "netconfig", "connection manager", "dotlocal"}

// findFront notes a resolver that keeps the machine's resolv.conf under another
// name. That file is then the one to change: the resolver forwards to its
// servers, and puts it back when it stops.
func (in *installer) findFront() {
	text, _ := in.readText(resolvfile.System)
	if front, ok := resolvfile.FrontOf(text); ok {
		if moved, err := in.get(front.Aside); err == nil && moved.Kind != absent {
			in.front = &front
		}
	}
}

// place returns where path is for now.
func (in *installer) place(path string) string {
	if path == resolvfile.System && in.front != nil {
		return in.front.Aside
	}
	return path
}

// noteFront is for when the servers behind the front have changed.
func (in *installer) noteFront(what string) {
	if in.front != nil && in.live {
		in.notef("%s has moved resolv.conf to %s, and %s until it reads that again; now is best: %s", in.front.Name, in.front.Aside, what, in.front.Restart)
	}
}

// checkVPN refuses to take resolv.conf from a VPN client. Its names would be
// lost, or else its server would be kept after it has gone.
func (in *installer) checkVPN(ctx context.Context) error {
	text, _ := resolvfile.Read(in.Root, in.place(resolvfile.System))
	file := resolvfile.Parse(text)
	managed := in.system().Load()
	if !in.live || len(file.Servers) == 0 || isStub(file.Servers[0]) || slices.Contains(managed.Servers, file.Servers[0]) {
		return nil
	}
	first := file.Servers[0]
	byStranger := file.Generated && !slices.ContainsFunc(managers, func(name string) bool { return strings.Contains(strings.ToLower(text), name) })
	known := len(managed.Servers) > 0
	_, isFront := resolvfile.FrontOf(text)
	switch {
	case isFront:
	case byStranger && known && (managed.Source != resolvfile.Original || first.Addr().IsLoopback()):
	case (byStranger || in.record.has(componentStub)) && isInTunnel(first):
	default:
		return nil
	}
	if resolves(ctx, first) != nil {
		return nil //nolint:nilerr // A server that is gone has no names to lose.
	}
	return fmt.Errorf(`a VPN client or a local resolver seems to have put %s in resolv.conf, and the names that only it knows would be lost. Either
  stop it, run "dotlocal install", and start it again; or
  to use that server for good, name it in %s, and run "dotlocal install"`, first.Addr(), resolvfile.Static)
}

// isInTunnel reports whether server is reached over a point-to-point link other
// than PPP, or has an address of this machine, as some VPN clients' resolvers do.
func isInTunnel(server netip.AddrPort) bool {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(server)) // nothing is sent
	if err != nil {
		return false
	}
	defer conn.Close()
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
	if local == server.Addr() {
		return !local.IsLoopback()
	}
	links, _ := netlink.List()
	return slices.ContainsFunc(links, func(link netlink.Interface) bool {
		return link.PointToPoint && !strings.HasPrefix(link.Name, "ppp") &&
			slices.ContainsFunc(link.Addrs, func(prefix netip.Prefix) bool { return prefix.Addr() == local })
	})
}

// mendBackups gives the original to a program that has replaced our resolv.conf
// and kept a backup in /etc, which it would restore when the stub is long gone.
func (in *installer) mendBackups(c change) error {
	if in.namesStub() || c.Before.Kind == absent {
		return nil
	}
	for _, path := range in.glob("/etc", "*resolv*") {
		if in.record.find(path) != nil {
			continue
		}
		if backup, _ := in.get(path); backup.sameContent(c.After) || isGenerated(backup) {
			if err := in.put(path, c.Before); err != nil {
				return err
			}
		}
	}
	return nil
}
