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

	"dotlocal/internal/clock"
	"dotlocal/internal/guard"
	"dotlocal/internal/linksock"
	"dotlocal/internal/mdns"
	"dotlocal/internal/netlinks"
	"dotlocal/internal/responder"
	"dotlocal/internal/wire"
)

const (
	maxConnections = 16
	// acceptPause follows a failed accept, such as one for lack of descriptors.
	acceptPause = 100 * time.Millisecond
)

// Responder answers for one name. It is safe for concurrent use.
type Responder struct {
	ctx         context.Context
	cancel      func()
	tasks       sync.WaitGroup
	connections chan struct{}

	mu      sync.Mutex
	machine machine
	alarm   clock.Alarm
	logged  responder.State
	groups  map[groupKey]*linksock.Conn
	// askers send the uniqueness checks, whose replies come by unicast.
	askers    map[mdns.Families]*linksock.Conn
	listening mdns.Families
}

type groupKey struct {
	link   int
	epoch  uint64
	family mdns.Families
}

// NewResponder returns a responder that has no sockets yet.
func NewResponder() *Responder {
	r := &Responder{
		machine:     machine{rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))},
		connections: make(chan struct{}, maxConnections),
		askers:      map[mdns.Families]*linksock.Conn{},
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Configure answers for name on exactly these interfaces. The error tells of
// sockets that could not be had; the others work, and the next call tries again.
func (r *Responder) Configure(name wire.Name, interfaces []netlinks.Interface) error {
	var errs []error
	r.do(func(now time.Time) {
		links, old := linksOf(interfaces), r.groups
		r.groups = map[groupKey]*linksock.Conn{}
		var families mdns.Families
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
		r.machine.configure(now, name, links)
	})
	return errors.Join(errs...)
}

// Status returns the name and its state.
func (r *Responder) Status() (wire.Name, responder.State) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.machine.name, r.machine.state()
}

// Close closes every socket, and waits for the readers.
func (r *Responder) Close() {
	_ = r.Configure(wire.Name{}, nil) // it opens nothing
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
	queries, next := r.machine.advance(now)
	for _, q := range queries {
		if conn := r.askers[mdns.FamilyOf(q.To.Addr())]; conn != nil {
			_ = conn.Send(q.Link, netip.Addr{}, q.To, q.Data) // as good as lost on the way
		}
	}
	r.alarm.Set(now, next, r.wake)
	state := r.machine.state()
	if state == responder.StateEstablished && state != r.logged {
		slog.Info("answering by LLMNR", "name", r.machine.name.Short())
	} else if state == responder.StateTaken && state != r.logged {
		slog.Warn("another machine has this name in LLMNR; not answering until it is free", "name", r.machine.name.Short())
	}
	r.logged = state
}

func (r *Responder) wake() {
	defer guard.Recover("LLMNR timer")
	r.do(func(time.Time) { r.alarm.Rang() })
}

func (r *Responder) serve(conn *linksock.Conn, handle func(now time.Time, d linksock.Datagram, m *wire.Message)) {
	r.tasks.Go(func() {
		conn.Serve(func(d linksock.Datagram) {
			defer guard.Recover("LLMNR packet")
			if m, ok := parse(d.Data); ok {
				r.do(func(now time.Time) { handle(now, d, &m) })
			}
		})
	})
}

// join binds to the group, so a query sent by unicast UDP never arrives (section 2.4).
func (r *Responder) join(key groupKey) error {
	conn, err := linksock.Join(key.link, group(key.family))
	if err != nil {
		return err
	}
	r.groups[key] = conn
	r.serve(conn, func(now time.Time, d linksock.Datagram, m *wire.Message) {
		if reply := r.machine.answer(now, d.Link, d.Source.Addr(), m, false); reply != nil {
			_ = conn.Send(d.Link, netip.Addr{}, d.Source, reply) // the asker tries again
		}
	})
	return nil
}

func (r *Responder) openAsker(family mdns.Families) error {
	if r.askers[family] != nil {
		return nil
	}
	conn, err := linksock.Unicast(group(family).Addr(), 0)
	if err != nil {
		return err
	}
	r.askers[family] = conn
	r.serve(conn, func(now time.Time, d linksock.Datagram, m *wire.Message) {
		r.machine.hear(now, d.Link, d.Source.Addr(), d.Dest, m)
	})
	return nil
}

func tcpNetwork(family mdns.Families) string {
	if family == mdns.IPv4 {
		return "tcp4"
	}
	return "tcp6"
}

func (r *Responder) listenTCP(family mdns.Families) error {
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
	context.AfterFunc(r.ctx, func() { _ = ln.Close() })
	r.tasks.Go(func() {
		for r.ctx.Err() == nil {
			conn, err := ln.Accept()
			if err != nil {
				time.Sleep(acceptPause)
				continue
			}
			select {
			case r.connections <- struct{}{}:
				r.tasks.Go(func() { r.serveTCP(conn) })
			default:
				_ = conn.Close()
			}
		}
	})
	return nil
}

// serveTCP answers one query.
func (r *Responder) serveTCP(conn net.Conn) {
	defer func() { <-r.connections }()
	defer conn.Close()
	defer guard.Recover("LLMNR connection")
	_ = conn.SetDeadline(time.Now().Add(tcpTimeout))
	query, ok := readTCP(conn)
	if !ok {
		return
	}
	local, remote := addrOf(conn.LocalAddr()), addrOf(conn.RemoteAddr())
	var reply []byte
	r.do(func(now time.Time) {
		for _, s := range r.machine.stakes {
			if reply == nil && hasAddr(&s.Link, local) {
				reply = r.machine.answer(now, s.Index, remote, &query, true)
			}
		}
	})
	if reply != nil {
		_ = writeTCP(conn, reply)
	}
}

func addrOf(addr net.Addr) netip.Addr {
	tcp, _ := addr.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap().WithZone("")
}
