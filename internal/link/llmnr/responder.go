package llmnr

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
)

const (
	maxConnections = 16
	// logGap keeps a neighbour from filling the log with conflicts.
	logGap = 10 * time.Second
)

// Responder answers for one name. It is safe for concurrent use.
type Responder struct {
	system      system
	ctx         context.Context
	cancel      func()
	connections accept.Limit
	routes      inet.Routes

	// loop guards the rest.
	loop    *link.Loop
	sockets *link.Sockets
	machine machine
	logged  link.State
	// quietUntil is when each message about a conflict may be logged again.
	quietUntil map[conflictKind]time.Time
	// listening has the families that have a TCP listener.
	listening inet.Families
}

// NewResponder returns a responder that has no sockets yet.
func NewResponder() *Responder { return newResponder(kernel{}) }

func newResponder(system system) *Responder {
	r := &Responder{
		system:      system,
		routes:      system.NewRoutes(),
		machine:     machine{rand: system.NewRand()},
		connections: make(accept.Limit, maxConnections),
		quietUntil:  map[conflictKind]time.Time{},
	}
	r.loop = link.NewLoop(system, link.Protocol{Name: "LLMNR", Advance: r.advance})
	r.sockets = link.NewSockets(r.loop, group, r.receive)
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Configure answers for name on exactly these interfaces, of all that the machine
// has. The error tells of sockets that could not be had; the others work, and the
// next call tries again.
func (r *Responder) Configure(name wire.Name, interfaces, all []netlink.Interface) error {
	var errs []error
	r.loop.Do(func(now time.Time) {
		links := link.FromInterfaces(interfaces, r.routes)
		closeOld := r.sockets.Join(links, func(_ int, _ inet.Families, err error) {
			if !errors.Is(err, unix.ENODEV) { // the interface has gone since it was listed
				errs = append(errs, err)
			}
		})
		closeOld()
		var families inet.Families
		for _, l := range links {
			families |= l.Families
		}
		for _, family := range families.Each() {
			errs = append(errs, r.sockets.OpenEphemeral(family), r.listenTCP(family))
		}
		r.machine.configure(now, name, links, link.FromInterfaces(all, r.routes))
	})
	return errors.Join(errs...)
}

// Status returns the name and its state.
func (r *Responder) Status() (name wire.Name, state link.State) {
	r.loop.Locked(func() { name, state = r.machine.name, r.machine.state() })
	return name, state
}

// Close closes every socket, and waits for the readers.
func (r *Responder) Close() {
	r.loop.Stop(func(now time.Time) {
		r.machine.configure(now, wire.Name{}, nil, nil)
		r.sockets.Close()
		r.cancel()
	})
}

func (r *Responder) advance(now time.Time) (next time.Time) {
	out := r.machine.advance(now)
	for _, p := range slices.Concat(out.queries, out.replies) {
		_ = r.sockets.Send(p) // as if lost on the way: one bad link must not spoil the others
	}
	for _, c := range out.conflicts {
		if !now.Before(r.quietUntil[c.kind]) {
			r.quietUntil[c.kind] = now.Add(logGap)
			slog.Info(string(c.kind), "name", r.machine.name.Short(), "link", c.linkName, "from", c.from, "addresses", c.addrs)
		}
	}
	state := r.machine.state()
	if state == link.StateEstablished && state != r.logged {
		slog.Info("answering by LLMNR", "name", r.machine.name.Short())
	} else if state == link.StateTaken && state != r.logged {
		slog.Warn("another machine has this name in LLMNR; not answering until it is free", "name", r.machine.name.Short())
	}
	r.logged = state
	return out.next
}

// receive takes replies to the uniqueness checks on the ephemeral port, and queries
// on the group's. Nothing listens for a query by unicast UDP (section 2.4).
func (r *Responder) receive(d inet.Datagram) {
	p, ok := parseDatagram(d)
	if !ok {
		return
	}
	r.loop.Do(func(now time.Time) {
		if d.Ephemeral {
			r.machine.receiveReply(now, p)
		} else {
			r.machine.receiveQuery(now, p)
		}
	})
}

func (r *Responder) listenTCP(family inet.Families) error {
	if r.listening&family != 0 {
		return nil
	}
	ln, err := r.system.listenTCP(r.ctx, family)
	if err != nil {
		return err
	}
	r.listening |= family
	r.loop.Go(func() { accept.Serve(r.ctx, ln, r.connections, r.serveTCP) })
	return nil
}

// serveTCP answers queries until one gets no reply, or the connection's time is up.
func (r *Responder) serveTCP(conn net.Conn) {
	defer guard.Recover("LLMNR connection")
	_ = conn.SetDeadline(time.Now().Add(tcpTimeout))
	local, remote := addrOf(conn.LocalAddr()), addrOf(conn.RemoteAddr())
	for {
		var reply []byte
		if query, ok := readTCP(conn); ok {
			r.loop.Do(func(now time.Time) { reply = r.machine.answerTCP(now, local, remote, &query) })
		}
		if reply == nil || writeTCP(conn, reply) != nil {
			return
		}
	}
}

func addrOf(addr net.Addr) netip.Addr {
	tcp, _ := addr.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap()
}
