package proxy

import (
	"context"
	"maps"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/config"
	"dotlocal/internal/proxy/llq"
	"dotlocal/stub"
)

// shutdownGrace is how long a listener that goes waits for its queries' answers, and
// for its subscribers to leave.
const shutdownGrace = time.Second

// Service runs the proxies of a configuration. Its methods are for one
// goroutine at a time.
type Service struct {
	querier   Querier
	inherited []*os.File
	load      load

	// config is what is in force; nil after a failure, when only a part may be.
	config    *config.Config
	proxies   []*linkProxy
	listeners map[netip.AddrPort]*listener
	topics    topics
	push      *pushService
	llq       *llq.Server
	certs     certificates
	keys      signingKeys
}

// listener serves one address. Each has a server to itself, so that it answers
// only for the entries that name it.
type listener struct {
	*resolver
	server *stub.Server
	topics *topics
	// llq is nil unless one of the address's entries offers Long-Lived Queries.
	llq atomic.Pointer[llq.Server]
}

// listenerScope is what one address serves, and to whom at most.
type listenerScope struct {
	zones   zoneTable
	allow   []netip.Prefix
	proxies []int
}

func listenerScopes(proxies []*linkProxy, addrsOf func(*linkProxy) []netip.AddrPort) map[netip.AddrPort]*listenerScope {
	byAddr := map[netip.AddrPort]*listenerScope{}
	for i, p := range proxies {
		for _, addr := range addrsOf(p) {
			if byAddr[addr] == nil {
				byAddr[addr] = &listenerScope{zones: zoneTable{}}
			}
			a := byAddr[addr]
			a.zones.add(p)
			a.allow, a.proxies = append(a.allow, p.allow...), append(a.proxies, i)
		}
	}
	for _, a := range byAddr {
		slices.SortFunc(a.allow, netip.Prefix.Compare)
		a.allow = slices.Compact(a.allow)
	}
	return byAddr
}

// New returns a service with no proxies. inherited is as for stub.Options.
func New(querier Querier, inherited []*os.File) *Service {
	return &Service{querier: querier, inherited: inherited, listeners: map[netip.AddrPort]*listener{}}
}

// ReadKeys reads the certificates and keys of c ahead of Apply, for a caller that
// is about to lose the right to. Apply reports what is wrong with them.
func (s *Service) ReadKeys(c *config.Config) {
	_ = s.certs.load(c)
	s.keys, _ = s.keys.reread(c)
}

// Apply puts the proxies of c in force on links, and reads their certificates and
// keys again if c is new. Unless the entries differ, no client notices. After an
// error, call it again with the configuration to go back to.
func (s *Service) Apply(c *config.Config, links []inet.Link) error {
	if c != s.config {
		if err := s.configure(c, links); err != nil {
			return err
		}
	}
	changed := false
	for _, p := range s.proxies {
		changed = p.follow(links) || changed
	}
	if changed {
		s.topics.linksChanged()
	}
	return nil
}

func (s *Service) configure(c *config.Config, links []inet.Link) error {
	keys, err := s.keys.reread(c)
	if err == nil {
		err = s.certs.load(c)
	}
	if err != nil {
		return err
	}
	if s.config != nil && reflect.DeepEqual(s.config.Proxies, c.Proxies) {
		keys.giveTo(s.proxies...)
		s.config, s.keys = c, keys
		return nil
	}
	s.config, s.proxies = nil, nil
	for i := range c.Proxies {
		p := newLinkProxy(&c.Proxies[i], s.querier)
		p.follow(links)
		keys.giveTo(p)
		s.proxies = append(s.proxies, p)
	}
	wanted := listenerScopes(s.proxies, func(p *linkProxy) []netip.AddrPort { return config.AddrPorts(p.Listen) })
	s.stopAllBut(wanted)
	for _, addr := range slices.SortedFunc(maps.Keys(wanted), netip.AddrPort.Compare) {
		a := wanted[addr]
		if s.listeners[addr] == nil {
			s.listeners[addr] = s.newListener()
		}
		if err := s.listeners[addr].serve(a, addr); err != nil {
			return c.Errorf(config.Key("proxy", a.proxies[0], "listen"), "%w", err)
		}
	}
	if err := s.startPush(c); err != nil {
		return err
	}
	s.configureLLQ(wanted)
	s.config, s.keys = c, keys
	return nil
}

func (s *Service) newListener() *listener {
	l := &listener{resolver: &resolver{load: &s.load}, topics: &s.topics}
	l.server = stub.New(l.resolver, stub.Options{Authoritative: true, Inherited: s.inherited, Intercept: l.intercept})
	return l
}

func (l *listener) serve(a *listenerScope, addrs ...netip.AddrPort) error {
	l.zones.Store(&a.zones)
	return l.server.Configure(stub.Config{Listen: addrs, Allow: a.allow})
}

// stopAllBut also ends DNS Push, whose clients are told to subscribe again.
func (s *Service) stopAllBut(wanted map[netip.AddrPort]*listenerScope) {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	var stopping sync.WaitGroup
	for addr, l := range s.listeners {
		if wanted[addr] == nil {
			delete(s.listeners, addr)
			stopping.Go(func() {
				l.server.Shutdown(ctx)
				l.zones.Store(new(zoneTable)) // which ends its Long-Lived Queries
			})
		}
	}
	if s.push != nil {
		s.push.stop(ctx)
		s.push = nil
	}
	stopping.Wait()
}

// Close stops every listener.
func (s *Service) Close() {
	s.stopAllBut(nil)
	s.configureLLQ(nil)
	s.config, s.proxies = nil, nil
}
