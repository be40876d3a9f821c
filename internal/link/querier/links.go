package querier

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
)

// openLink is a link with the families whose sockets work, and their failures.
type openLink struct {
	inet.Link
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
	closeOld := func() {}
	s.loop.Do(func(now time.Time) {
		closeOld = s.openLinks(link.FromInterfaces(interfaces, s.routes))
		links, listener = s.workingLinks(), s.listener
		s.querier.SetLinks(now, links)
	})
	closeOld()
	if listener != nil {
		listener.LinksChanged(links)
	}
}

func (s *Service) openLinks(links []inet.Link) (closeOld func()) {
	old := s.links
	s.links = make(map[int]*openLink, len(links))
	for i, l := range links {
		links[i].Families &^= s.querier.opts.Off
		s.links[l.Index] = &openLink{Link: links[i]}
	}
	if s.oneShot {
		links = nil
	}
	closeOld = s.sockets.Join(links, func(index int, family inet.Families, err error) {
		l := s.links[index]
		if errors.Is(err, unix.EADDRINUSE) {
			l.OneShot |= family
			return
		}
		l.Families &^= family
		l.lastError = err
	})
	for index, l := range s.links {
		before := cmp.Or(old[index], &openLink{})
		l.sendErrors = before.sendErrors
		if s.oneShot {
			l.OneShot = l.Families
		} else {
			l.logNewFailures(before)
		}
	}
	return closeOld
}

func (l *openLink) logNewFailures(before *openLink) {
	if l.OneShot&^before.OneShot != 0 {
		slog.Warn("another program does not share port 5353; using one-shot queries", "link", l.Name)
	}
	// ENODEV: the interface has gone since it was listed.
	if l.lastError != nil && before.lastError == nil && !errors.Is(l.lastError, unix.ENODEV) {
		slog.Warn("cannot join the multicast group", "link", l.Name, "error", l.lastError)
	}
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
func (s *Service) Links() (links []inet.Link) {
	s.loop.Locked(func() { links = s.workingLinks() })
	return links
}

func (s *Service) receive(d inet.Datagram) {
	var p *mdns.Packet
	var listener Listener
	s.loop.Do(func(now time.Time) { p, listener = s.querier.Receive(now, d), s.listener })
	if p != nil && listener != nil && !d.Ephemeral {
		listener.Received(p)
	}
}

// send counts a failure and goes on: one bad link must not spoil the others.
func (s *Service) send(p inet.Outgoing) {
	l := s.links[p.Link]
	if l == nil {
		return
	}
	var err error
	if p.Ephemeral {
		err = s.sockets.OpenEphemeral(inet.FamilyOf(p.To.Addr()))
	}
	if err == nil {
		err = s.sockets.Send(p)
	}
	if err != nil {
		l.sendErrors++
		l.lastError = err
	}
}
