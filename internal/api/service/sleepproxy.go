package service

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"dotlocal/internal/api"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/publish"
	"dotlocal/internal/link/responder"
)

// sleepState is the service's own part in sleeping, and in standing in for others.
type sleepState struct {
	// registering is held while this machine does.
	registering sync.Mutex

	mu sync.Mutex
	// proxies go by the names of their links.
	proxies map[string]*sleepProxy
}

type sleepProxy struct {
	offer    *publish.SleepOffer
	sleepers map[inet.MAC]api.Sleeper
}

// OfferSleepProxy implements [api.SleepProxy].
func (s *Service) OfferSleepProxy(ctx context.Context, args api.SleepOfferArgs, send func(api.SleepEvent) error) error {
	s.daemon.SyncLinks() // the proxy may have been started for an interface that has just come
	offer, err := s.parts.Publisher.OfferSleepProxy(args.Link, args.Instance, args.Port)
	if err != nil {
		return err
	}
	defer offer.Close()
	defer s.sleep.add(args.Link, offer)()
	for events := []api.SleepEvent{{Kind: api.OfferAccepted}}; ; events = lists.Map(offer.Events(), sleepEvent) {
		for _, e := range events {
			if err := send(e); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-offer.Changed():
		}
	}
}

func (s *sleepState) add(link string, offer *publish.SleepOffer) (remove func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.proxies == nil {
		s.proxies = map[string]*sleepProxy{}
	}
	s.proxies[link] = &sleepProxy{offer, map[inet.MAC]api.Sleeper{}}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.proxies, link)
	}
}

// change calls edit with a link's proxy, which cannot end meanwhile.
func (s *sleepState) change(link string, edit func(*sleepProxy) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.proxies[link]
	if p == nil {
		return fmt.Errorf("no sleep proxy is offered on %.40q", link)
	}
	return edit(p)
}

func sleepEvent(e responder.SleeperEvent) api.SleepEvent {
	kind := api.OwnerHeard
	switch e.News {
	case responder.OwnerReturned:
		kind = api.OwnerReturned
	case responder.NameLost:
		kind = api.NameLost
	}
	return api.SleepEvent{Kind: kind, MAC: e.MAC, Seq: e.Seq, Name: e.Name}
}

// HoldSleeper implements [api.SleepProxy].
func (s *Service) HoldSleeper(_ context.Context, args api.SleepHoldArgs) (reply api.SleepHoldReply, err error) {
	row, records := args.Sleeper, api.WireRecords(args.Records)
	row.State, row.Addresses, row.Ports = api.SleeperState(wire.Printable(string(row.State))), api.List(row.Addresses), lists.Map(row.Ports, wire.Printable)
	err = s.sleep.change(args.Link, func(p *sleepProxy) error {
		refused, err := p.offer.Hold(row.MAC, args.Seq, records)
		if err == nil {
			p.sleepers[row.MAC], reply.Refused = row, api.List(refused)
		}
		return err
	})
	return reply, err
}

// ReleaseSleeper implements [api.SleepProxy].
func (s *Service) ReleaseSleeper(_ context.Context, args api.SleepReleaseArgs) error {
	return s.sleep.change(args.Link, func(p *sleepProxy) error {
		p.offer.Release(args.MAC, args.Goodbye)
		delete(p.sleepers, args.MAC)
		return nil
	})
}

// addSleepProxies gives the status its section, if a proxy runs.
func (s *Service) addSleepProxies(reply *api.StatusReply) {
	s.sleep.mu.Lock()
	defer s.sleep.mu.Unlock()
	var status api.SleepProxyStatus
	for _, link := range slices.Sorted(maps.Keys(s.sleep.proxies)) {
		p := s.sleep.proxies[link]
		sleepers := slices.SortedFunc(maps.Values(p.sleepers), func(a, b api.Sleeper) int { return bytes.Compare(a.MAC[:], b.MAC[:]) })
		status.Links = append(status.Links, api.SleepProxyLink{Link: wire.Printable(link), Service: publishedName(p.offer.Name()), Sleepers: api.List(sleepers)})
	}
	if status.Links != nil {
		api.SleepProxySection.Set(reply, status)
	}
}
