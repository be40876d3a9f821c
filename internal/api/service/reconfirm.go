package service

import (
	"cmp"
	"context"
	"slices"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// doubtTTL is the most that a record in doubt has left (RFC 6762 section 10.4).
	doubtTTL    = 10
	verdictWait = (doubtTTL + 1) * time.Second
	verdictPoll = 100 * time.Millisecond
)

// Reconfirm implements [api.Caches].
func (s *Service) Reconfirm(ctx context.Context, args api.ReconfirmArgs) (api.ReconfirmReply, error) {
	name, t := s.onLink(args.Name), cmp.Or(args.Type, wire.TypeANY)
	reply := api.ReconfirmReply{Name: args.Name, Records: []api.Reconfirmed{}}
	doubted := s.parts.Links.Peek(name, t, mdns.AllLinks)
	for _, f := range doubted {
		reply.Records = append(reply.Records, api.Reconfirmed{Record: api.NewRecord(f.Record, s.linkName(f.Link)), Verdict: api.Pending})
	}
	s.parts.Links.Reconfirm(mdns.Dispute{Name: name, Type: t, Link: mdns.AllLinks})

	// A record was heard again if its TTL goes up, or if it outlives the doubt.
	identity := func(f mdns.Found) mdns.Found {
		return mdns.Found{Record: wire.Record{Type: f.Type, Data: f.FoldedData()}, Link: f.Link}
	}
	least := slices.Repeat([]uint32{doubtTTL}, len(doubted))
	for began, pending := time.Now(), len(doubted); args.Wait && pending > 0; {
		left := map[mdns.Found]uint32{}
		outlived := time.Since(began) > verdictWait
		for _, f := range s.parts.Links.Peek(name, t, mdns.AllLinks) {
			left[identity(f)] = f.TTL
		}
		for i, f := range doubted {
			r := &reply.Records[i]
			switch ttl, cached := left[identity(f)]; {
			case r.Verdict != api.Pending:
			case !cached:
				r.Verdict, r.TTL, pending = api.Dropped, 0, pending-1
			case ttl > least[i] || outlived:
				r.Verdict, r.TTL, pending = api.Confirmed, ttl, pending-1
			default:
				least[i] = ttl
			}
		}
		select {
		case <-ctx.Done():
			return reply, ctx.Err()
		case <-time.After(verdictPoll):
		}
	}
	return reply, nil
}
