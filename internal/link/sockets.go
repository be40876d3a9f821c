package link

import (
	"errors"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
)

// Sockets are the UDP sockets of one protocol: one in its group for each link and
// family, and for each family one on an ephemeral port and one for unicast to the
// group's port. Each is open only once asked for, and has a reader that is a task
// of the loop. The loop's lock guards the methods.
type Sockets struct {
	loop    *Loop
	group   func(inet.Families) netip.AddrPort
	receive func(inet.Datagram)

	members            map[memberKey]member
	ephemeral, unicast byFamily
}

type memberKey struct {
	link   int
	family inet.Families
}

type member struct {
	conn Conn
	link inet.Link
}

type byFamily [inet.IPv6 + 1]Conn

// NewSockets opens nothing yet. receive is called from several goroutines at
// once, without the loop's lock; a panic in it costs only the datagram.
func NewSockets(loop *Loop, group func(inet.Families) netip.AddrPort, receive func(inet.Datagram)) *Sockets {
	return &Sockets{loop: loop, group: group, receive: receive}
}

// Join is in the group on exactly these links, in each of their Families. It keeps
// the sockets that are still good, and calls failed for each that cannot be had,
// which the next call tries again.
//
// The caller must call closeOld, which needs no lock. As that comes after the new
// memberships, a link that stays never leaves the group.
func (s *Sockets) Join(links []inet.Link, failed func(index int, family inet.Families, err error)) (closeOld func()) {
	old := s.members
	s.members = map[memberKey]member{}
	for _, l := range links {
		for _, family := range l.Families.Each() {
			key := memberKey{l.Index, family}
			// A membership may not outlast a flap, so each epoch joins anew.
			if m, ok := old[key]; ok && m.link.Epoch == l.Epoch {
				s.members[key] = member{m.conn, l}
				delete(old, key)
				continue
			}
			conn, err := s.loop.system.Join(l.Index, s.group(family))
			if err != nil {
				failed(l.Index, family, err)
				continue
			}
			s.members[key] = member{conn, l}
			s.serve(conn, false)
		}
	}
	return func() {
		for _, m := range old {
			m.conn.Close()
		}
	}
}

// OpenEphemeral opens a family's socket on an ephemeral port, unless it is open.
func (s *Sockets) OpenEphemeral(family inet.Families) error { return s.open(&s.ephemeral, family, 0) }

// CloseEphemeral closes the sockets on ephemeral ports.
func (s *Sockets) CloseEphemeral() { s.ephemeral.close() }

// OpenUnicast receives what is sent to the group's port of this machine's own
// addresses, in each family that the kernel has.
func (s *Sockets) OpenUnicast() error {
	var errs []error
	for _, family := range (inet.IPv4 | inet.IPv6).Each() {
		if err := s.open(&s.unicast, family, s.group(family).Port()); !errors.Is(err, unix.EAFNOSUPPORT) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// CloseUnicast undoes OpenUnicast.
func (s *Sockets) CloseUnicast() { s.unicast.close() }

// Close closes every socket, which ends the readers.
func (s *Sockets) Close() {
	s.Join(nil, nil)()
	s.CloseEphemeral()
	s.CloseUnicast()
}

// Send transmits p. Where its socket is not open it is dropped, without an error:
// that was given when the socket could not be had.
func (s *Sockets) Send(p inet.Outgoing) error {
	family := inet.FamilyOf(p.To.Addr())
	m := s.members[memberKey{p.Link, family}]
	conn := m.conn
	if p.Ephemeral {
		conn = s.ephemeral[family]
	}
	if conn == nil {
		return nil
	}
	if !p.From.IsValid() && family == inet.IPv4 {
		p.From = source(&m.link, p.To.Addr())
	}
	return conn.Send(p.Link, p.From, p.To, p.Data)
}

// source returns the IPv4 address to send from, where that cannot be left to the kernel.
func source(l *inet.Link, to netip.Addr) netip.Addr {
	if to.IsMulticast() {
		return l.Successor() // the kernel would take the link-local one, deprecated or not
	}
	if l.LinkLocalOnly() {
		// Named, it keeps the datagram from any router.
		return l.Addrs[slices.IndexFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() })].Addr()
	}
	return netip.Addr{}
}

func (s *Sockets) open(conns *byFamily, family inet.Families, port uint16) error {
	if conns[family] != nil {
		return nil
	}
	conn, err := s.loop.system.Unicast(s.group(family).Addr(), port)
	if err != nil {
		return err
	}
	conns[family] = conn
	s.serve(conn, port == 0)
	return nil
}

func (s *Sockets) serve(conn Conn, ephemeral bool) {
	where := s.loop.protocol.Name + " packet"
	s.loop.Go(func() {
		conn.Serve(func(d inet.Datagram) {
			defer guard.Recover(where)
			d.Ephemeral = ephemeral
			s.receive(d)
		})
	})
}

func (conns *byFamily) close() {
	for family, conn := range conns {
		if conn != nil {
			conn.Close()
			conns[family] = nil
		}
	}
}
