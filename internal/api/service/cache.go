package service

import (
	"context"
	"slices"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream"
)

// cacheBatch keeps each reply of a dump small.
const cacheBatch = 256

// onLink returns the name under which the link's cache holds name.
func (s *Service) onLink(name wire.Name) wire.Name {
	return s.daemon.Plan().Policy.Decide(name, wire.TypeANY).Name
}

// Flush implements [api.Caches].
func (s *Service) Flush(_ context.Context, args api.NameArgs) (api.FlushReply, error) {
	reply := api.FlushReply{LinkRecords: s.parts.Links.Flush(s.onLink(args.Name))}
	if args.Name.IsRoot() {
		reply.UpstreamAnswers = s.parts.Forwarder.Flush()
		s.parts.Resolver.ForgetFailures()
	} else {
		reply.UpstreamAnswers = s.parts.Forwarder.FlushName(args.Name)
	}
	return reply, nil
}

// Cache implements [api.Caches].
func (s *Service) Cache(_ context.Context, args api.NameArgs, send func(api.CacheReply) error) error {
	s.dumping.Lock()
	defer s.dumping.Unlock()
	link := slices.DeleteFunc(s.parts.Links.Dump(), func(f mdns.Found) bool { return !f.Name.Under(args.Name) })
	for batch := range slices.Chunk(link, cacheBatch) {
		var reply api.CacheReply
		for _, f := range batch {
			reply.Link = append(reply.Link, api.NewRecord(f.Record, s.linkName(f.Link)))
		}
		if err := send(reply); err != nil {
			return err
		}
	}
	upstream := slices.DeleteFunc(s.parts.Forwarder.Dump(), func(e upstream.CacheEntry) bool { return !e.Name.Under(args.Name) })
	for batch := range slices.Chunk(upstream, cacheBatch) {
		var reply api.CacheReply
		for _, e := range batch {
			reply.Upstream = append(reply.Upstream, api.CachedAnswer{
				Name: e.Name, Type: e.Type, DNSSECOK: e.DNSSECOK, CheckingDisabled: e.CheckingDisabled,
				Rcode: e.Rcode, Server: e.Server, TTL: e.TTL, Stale: e.Stale, Answers: api.NewRecords(e.Answers),
			})
		}
		if err := send(reply); err != nil {
			return err
		}
	}
	return nil
}
