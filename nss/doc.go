// Package nss is the Go side of the NSS modules: the socket protocol that they
// speak (docs/nss-protocol.md), its server, a server for Avahi's simple
// protocol, and the same answers for a module that finds no daemon.
//
// Which names go to the link is decided by the resolver, not here.
package nss

const (
	// SocketPath is where the modules look for the daemon.
	SocketPath = "/run/dotlocal/nss.sock"
	// AvahiSocketPath is where stock nss-mdns looks for Avahi, and where our
	// modules turn when SocketPath is denied to them.
	AvahiSocketPath = "/run/avahi-daemon/socket"
)
