package querier

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/socket"
)

type openLink struct {
	inet.Link
	groups     map[inet.Families]*socket.Conn
	sendErrors uint64
	lastError  error
}

// SetLinks runs multicast DNS on exactly these interfaces, in each family in
// which one has an address. It also tries again any socket that had failed.
func (s *Service) SetLinks(interfaces []netlink.Interface) {
	s.linkChanges.Lock()
	defer s.linkChanges.Unlock()
	var links []inet.Link
	var listener Listener
	var spent []*socket.Conn
	s.do(func(now time.Time) {
		old := s.links
		s.links = make(map[int]*openLink, len(interfaces))
		for _, i := range interfaces {
			s.links[i.Index] = s.open(i, old[i.Index])
		}
		for _, l := range old {
			for _, conn := range l.groups {
				spent = append(spent, conn)
			}
		}
		links, listener = s.workingLinks(), s.listener
		s.querier.SetLinks(now, links)
	})
	// Closed only now, so that a link that stays never leaves the group.
	for _, conn := range spent {
		conn.Close()
	}
	if listener != nil {
		listener.LinksChanged(links)
	}
}

// open takes from old, which may be nil, the sockets that are still good.
func (s *Service) open(i netlink.Interface, old *openLink) *openLink {
	l := &openLink{
		Link: inet.Link{
			Index: i.Index, Name: i.Name, MTU: i.MTU, Addrs: i.Addrs, Deprecated: i.Deprecated, Routes: &s.routes, Epoch: i.Epoch,
		},
		groups: map[inet.Families]*socket.Conn{},
	}
	if old == nil {
		old = &openLink{}
	}
	l.sendErrors = old.sendErrors
	var families inet.Families
	for _, p := range i.Addrs {
		families |= inet.FamilyOf(p.Addr())
	}
	if s.oneShot {
		l.Families, l.OneShot = families, families
		return l
	}
	for _, family := range families.Each() {
		// A membership may not outlast a flap, so each epoch joins anew.
		if conn := old.groups[family]; conn != nil && old.Epoch == l.Epoch {
			delete(old.groups, family)
			l.groups[family], l.Families = conn, l.Families|family
			continue
		}
		switch conn, err := socket.Join(i.Index, mdns.Group(family)); {
		case err == nil:
			l.groups[family], l.Families = conn, l.Families|family
			s.serve(conn, false)
		case errors.Is(err, unix.EADDRINUSE):
			l.Families, l.OneShot = l.Families|family, l.OneShot|family
		default:
			l.lastError = err
		}
	}
	if l.OneShot&^old.OneShot != 0 {
		slog.Warn("another program does not share port 5353; using one-shot queries", "link", l.Name)
	}
	// ENODEV: the interface has gone since it was listed.
	if l.lastError != nil && old.lastError == nil && !errors.Is(l.lastError, unix.ENODEV) {
		slog.Warn("cannot join the multicast group", "link", l.Name, "error", l.lastError)
	}
	return l
}

func (s *Service) workingLinks() []inet.Link {
	var links []inet.Link
	for _, l := range s.links {
		if l.Families != 0 {
			links = append(links, l.Link)
		}
	}
	slices.SortFunc(links, func(a, b inet.Link) int { return cmp.Compare(a.Index, b.Index) })
	return links
}

// Links returns the links in use, by index.
func (s *Service) Links() []inet.Link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.workingLinks()
}

func (s *Service) serve(conn *socket.Conn, oneShot bool) {
	s.readers.Go(func() {
		conn.Serve(func(d inet.Datagram) {
			s.receive(inet.Datagram{Link: d.Link, Source: d.Source, Dest: d.Dest, HopLimit: d.HopLimit, OneShot: oneShot, Data: d.Data})
		})
	})
}

func (s *Service) receive(d inet.Datagram) {
	defer guard.Recover("mDNS packet")
	var p *mdns.Packet
	var listener Listener
	s.do(func(now time.Time) { p, listener = s.querier.Receive(now, d), s.listener })
	if p != nil && listener != nil && !d.OneShot {
		listener.Received(p)
	}
}

// send counts a failure and goes on: one bad link must not spoil the others.
func (s *Service) send(p inet.Outgoing) {
	l := s.links[p.Link]
	if l == nil {
		return
	}
	family := inet.FamilyOf(p.To.Addr())
	conn := l.groups[family]
	var err error
	if p.OneShot {
		conn, err = s.ephemeralSocket(family)
	}
	if conn != nil {
		err = conn.Send(l.Index, p.From, p.To, p.Data)
	}
	if err != nil {
		l.sendErrors++
		l.lastError = err
	}
}

// ephemeralSocket opens the socket, which lasts only while replies are awaited.
func (s *Service) ephemeralSocket(family inet.Families) (*socket.Conn, error) {
	if s.ephemeral[family] == nil {
		conn, err := socket.Unicast(mdns.Group(family).Addr(), 0)
		if err != nil {
			return nil, err
		}
		s.ephemeral[family] = conn
		s.serve(conn, true)
	}
	return s.ephemeral[family], nil
}

func closeAll(conns map[inet.Families]*socket.Conn) {
	for _, conn := range conns {
		conn.Close()
	}
	clear(conns)
}
