package link

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/socket"
)

// System is what a protocol needs of the machine that it runs on.
type System interface {
	// Now reads a clock that runs during suspend, as clock.Now does.
	Now() time.Time
	// NewRand returns a source of delays and IDs, for one state machine.
	NewRand() *rand.Rand
	// NewRoutes returns a view of the routes, with a budget of lookups to itself.
	NewRoutes() inet.Routes
	// Join and Unicast are as in package socket.
	Join(index int, group netip.AddrPort) (Conn, error)
	Unicast(like netip.Addr, port uint16) (Conn, error)
}

// Conn is a UDP socket, with the methods of socket.Conn.
type Conn interface {
	Serve(handle func(inet.Datagram))
	Send(index int, from netip.Addr, to netip.AddrPort, data []byte) error
	Close()
}

// Kernel is the real System.
type Kernel struct{}

// Now implements System.
func (Kernel) Now() time.Time { return clock.Now() }

// NewRand implements System.
func (Kernel) NewRand() *rand.Rand { return rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())) }

// NewRoutes implements System.
func (Kernel) NewRoutes() inet.Routes { return new(netlink.Routes) }

// Join implements System.
func (Kernel) Join(index int, group netip.AddrPort) (Conn, error) {
	return asConn(socket.Join(index, group))
}

// Unicast implements System.
func (Kernel) Unicast(like netip.Addr, port uint16) (Conn, error) {
	return asConn(socket.Unicast(like, port))
}

// asConn keeps a nil pointer out of the interface.
func asConn(conn *socket.Conn, err error) (Conn, error) {
	if err != nil {
		return nil, err
	}
	return conn, nil
}
