package proxy

import (
	"net/netip"
	"slices"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/llq"
	"dotlocal/stub"
)

// llqSource serves the zones of one listener to Long-Lived Queries. It outlasts a
// reload, as they do: their clients cannot be told to come back.
type llqSource struct {
	resolver *resolver
	topics   *topics
}

// Check implements llq.Source.
func (s llqSource) Check(client netip.Addr, q wire.Question) llq.Verdict {
	z := s.resolver.zones.Load().find(q.Name)
	switch {
	case z == nil || !contains(z.allow, client):
		return llq.Refused
	case !z.LLQ:
		return llq.NotOffered
	case q.Class != wire.ClassIN:
		return llq.Refused
	}
	_, immediate := z.immediate(q.Name, q.Type)
	if _, fits := z.toLink(q.Name); immediate || !fits {
		return llq.Static
	}
	return llq.Live
}

// Open implements llq.Source, with the feeds of DNS Push.
func (s llqSource) Open(client netip.Addr, q wire.Question, changed func()) llq.Feed {
	feed, _ := (&source{zones: *s.resolver.zones.Load(), topics: s.topics}).Subscribe(client, q, changed)
	return feed
}

// intercept takes the datagrams that are for Long-Lived Queries.
func (l *listener) intercept(msg []byte, from stub.ReturnPath) bool {
	server := l.llq.Load()
	return server != nil && server.Receive(msg, llqSource{l.resolver, l.topics}, from)
}

// configureLLQ follows a change of the listeners and their zones.
func (s *Service) configureLLQ(scopes map[netip.AddrPort]*listenerScope) {
	offered := false
	for addr, l := range s.listeners {
		if !slices.ContainsFunc(scopes[addr].proxies, func(i int) bool { return s.proxies[i].LLQ }) {
			l.llq.Store(nil)
			continue
		}
		if s.llq == nil {
			s.llq = llq.NewServer(clock.Now)
		}
		l.llq.Store(s.llq)
		offered = true
	}
	if offered {
		s.llq.Reopen()
	} else if s.llq != nil {
		s.llq.Close()
		s.llq = nil
	}
}
