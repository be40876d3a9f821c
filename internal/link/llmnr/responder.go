package llmnr

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
	"dotlocal/internal/link/socket"
)

const (
	maxConnections = 16
	// logGap keeps a neighbour from filling the log with conflicts.
	logGap = 10 * time.Second
)

// Responder answers for one name. It is safe for concurrent use.
type Responder struct {
	ctx         context.Context
	cancel      func()
	tasks       sync.WaitGroup
	connections accept.Limit
	routes      netlink.Routes

	mu      sync.Mutex
	machine machine
	alarm   clock.Alarm
	logged  link.State
	// quietUntil is when each message about a conflict may be logged again.
	quietUntil map[conflictKind]time.Time
	groups     map[groupKey]*socket.Conn
	// askers send the uniqueness checks, whose replies come by unicast.
	askers    map[inet.Families]*socket.Conn
	listening inet.Families
}

type groupKey struct {
	link   int
	epoch  uint64
	family inet.Families
}

// NewResponder returns a responder that has no sockets yet.
func NewResponder() *Responder {
	r := &Responder{
		machine:     machine{rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))},
		connections: make(accept.Limit, maxConnections),
		quietUntil:  map[conflictKind]time.Time{},
		askers:      map[inet.Families]*socket.Conn{},
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Configure answers for name on exactly these interfaces, of all that the machine
// has. The error tells of sockets that could not be had; the others work, and the
// next call tries again.
func (r *Responder) Configure(name wire.Name, interfaces, all []netlink.Interface) error {
	var errs []error
	r.do(func(now time.Time) {
		links, old := linksOf(interfaces, &r.routes), r.groups
		r.groups = map[groupKey]*socket.Conn{}
		var families inet.Families
		for _, l := range links {
			families |= l.Families
			for _, family := range l.Families.Each() {
				key := groupKey{l.Index, l.Epoch, family}
				if conn := old[key]; conn != nil {
					r.groups[key] = conn
					delete(old, key)
				} else if err := r.join(key); !errors.Is(err, unix.ENODEV) {
					errs = append(errs, err)
				}
			}
		}
		for _, conn := range old {
			conn.Close()
		}
		for _, family := range families.Each() {
			errs = append(errs, r.openAsker(family), r.listenTCP(family))
		}
		r.machine.configure(now, name, links, linksOf(all, &r.routes))
	})
	return errors.Join(errs...)
}

// Status returns the name and its state.
func (r *Responder) Status() (wire.Name, link.State) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.machine.name, r.machine.state()
}

// Close closes every socket, and waits for the readers.
func (r *Responder) Close() {
	_ = r.Configure(wire.Name{}, nil, nil) // it opens nothing
	for _, conn := range r.askers {
		conn.Close()
	}
	r.cancel()
	r.tasks.Wait()
}

func (r *Responder) do(event func(now time.Time)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := clock.Now()
	event(now)
	out := r.machine.advance(now)
	for _, p := range out.queries {
		send(r.askers[inet.FamilyOf(p.To.Addr())], p)
	}
	for _, p := range out.replies {
		send(r.groups[groupKey{p.Link, r.machine.link(p.Link).Epoch, inet.FamilyOf(p.To.Addr())}], p)
	}
	r.alarm.Set(now, out.next, r.wake)
	for _, c := range out.conflicts {
		if !now.Before(r.quietUntil[c.kind]) {
			r.quietUntil[c.kind] = now.Add(logGap)
			slog.Info(string(c.kind), "name", r.machine.name.Short(), "link", c.link, "from", c.from, "addresses", c.addrs)
		}
	}
	state := r.machine.state()
	if state == link.StateEstablished && state != r.logged {
		slog.Info("answering by LLMNR", "name", r.machine.name.Short())
	} else if state == link.StateTaken && state != r.logged {
		slog.Warn("another machine has this name in LLMNR; not answering until it is free", "name", r.machine.name.Short())
	}
	r.logged = state
}

func (r *Responder) wake() {
	defer guard.Recover("LLMNR timer")
	r.do(func(time.Time) { r.alarm.Rang() })
}

func (r *Responder) serve(conn *socket.Conn, handle func(time.Time, *packet)) {
	r.tasks.Go(func() {
		conn.Serve(func(d inet.Datagram) {
			defer guard.Recover("LLMNR packet")
			if p, ok := parseDatagram(d); ok {
				r.do(func(now time.Time) { handle(now, p) })
			}
		})
	})
}

// join binds to the group, so a query sent by unicast UDP never arrives (section 2.4).
func (r *Responder) join(key groupKey) error {
	conn, err := socket.Join(key.link, group(key.family))
	if err != nil {
		return err
	}
	r.groups[key] = conn
	r.serve(conn, r.machine.receiveQuery)
	return nil
}

func (r *Responder) openAsker(family inet.Families) error {
	if r.askers[family] != nil {
		return nil
	}
	conn, err := socket.Unicast(group(family).Addr(), 0)
	if err != nil {
		return err
	}
	r.askers[family] = conn
	r.serve(conn, r.machine.receiveReply)
	return nil
}

func tcpNetwork(family inet.Families) string {
	if family == inet.IPv4 {
		return "tcp4"
	}
	return "tcp6"
}

func (r *Responder) listenTCP(family inet.Families) error {
	if r.listening&family != 0 {
		return nil
	}
	config := net.ListenConfig{Control: stayOnLink}
	config.SetMultipathTCP(false) // its subflows would not keep the IP TTL
	ln, err := config.Listen(r.ctx, tcpNetwork(family), fmt.Sprint(":", port))
	if err != nil {
		return err
	}
	r.listening |= family
	r.tasks.Go(func() { accept.Serve(r.ctx, ln, r.connections, r.serveTCP) })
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
			r.do(func(now time.Time) { reply = r.machine.answerTCP(now, local, remote, &query) })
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
