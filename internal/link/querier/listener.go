package querier

import (
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
)

// Listener is a responder on the service's sockets. Its methods are called
// without the service's lock, so they may call Send.
type Listener interface {
	// LinksChanged gives all the links in use. Calls come one at a time.
	LinksChanged([]inet.Link)
	// Received is called from several goroutines at once.
	Received(*mdns.Packet)
}

// SetListener attaches l and tells it the links; nil detaches.
func (s *Service) SetListener(l Listener) {
	s.linkChanges.Lock()
	defer s.linkChanges.Unlock()
	s.loop.Locked(func() { s.listener = l })
	if l != nil {
		l.LinksChanged(s.Links())
	}
}

// Send transmits the listener's packets. They are outside the query rate limit.
func (s *Service) Send(packets ...inet.Outgoing) {
	s.loop.Do(func(now time.Time) {
		for _, p := range packets {
			if p.WantsUnicast {
				s.querier.ExpectUnicast(now, p.Link)
			}
			s.send(p)
		}
	})
}

// ListenUnicast starts or stops receiving what is sent to port 5353 of this
// machine's own addresses. Only one program on a machine can (RFC 6762 section
// 15.1), so this takes it away from any other responder.
func (s *Service) ListenUnicast(on bool) (err error) {
	s.loop.Do(func(time.Time) {
		if on {
			err = s.sockets.OpenUnicast()
		} else {
			s.sockets.CloseUnicast()
		}
	})
	return err
}
